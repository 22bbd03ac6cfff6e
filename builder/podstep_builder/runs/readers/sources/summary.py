"""What `podstep inspect` shows of data."""

from typing import Any

import numpy as np

from podstep.variables import Field
from podstep_builder.runs.run import FullRun, Source

_EVEN = 1e-4


def describe(source: Source) -> dict[str, Any]:
    """Return plain data, fit for JSON. Only the first run is read: times and values are its own."""
    run = source.cases[0].load()
    mesh, gaps = run.layout.mesh, np.diff(run.times)
    values = np.array([case.parameters for case in source.cases])
    return {
        "name": source.name,
        "runs": len(source.cases),
        "run_names": [case.name for case in source.cases],
        "times": {
            "count": len(run.times),
            "first": float(run.times[0]),
            "last": float(run.times[-1]),
            "step": float(gaps.mean())
            if gaps.size and np.ptp(gaps) <= _EVEN * gaps.mean()
            else None,
            "unit": run.layout.time_unit,
        },
        "fields": [_field(field, run) for field in run.layout.fields],
        "parameters": [
            {"name": parameter.name, "unit": parameter.unit} | _range(column)
            for parameter, column in zip(source.parameters, values.T, strict=True)
        ],
        "inputs": [
            {"name": signal.name, "unit": signal.unit} | _range(column)
            for signal, column in zip(source.inputs, run.inputs.T, strict=True)
        ],
        "mesh": mesh
        and {
            "points": len(mesh.points),
            "cells": len(mesh.cell_types),
            "dimension": mesh.points.shape[1],
        },
        "inner_product": run.layout.weights_origin,
        "entries": run.snapshots.shape[1],
        "bytes_per_run": run.snapshots.nbytes,
        "notes": [*source.notes, *run.notes],
    }


def _field(field: Field, run: FullRun) -> dict[str, Any]:
    values = run.snapshots[:, field.rows]
    return {
        "name": field.name,
        "unit": field.unit,
        "location": field.location,
        "nodes": field.nodes,
        "components": field.components,
        **_range(values),
        "final_mean": float(values[-1].mean(dtype=np.float64)),
    }


def _range(values: Any) -> dict[str, Any]:
    return {"minimum": float(values.min()), "maximum": float(values.max())}
