"""What `podstep inspect` shows of data."""

from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.variables import Field
from podstep_builder.runs.run import FullRun, Source, Variable

_EVEN = 1e-4


def describe(source: Source) -> dict[str, Any]:
    """Return plain data, fit for JSON. The times and the fields are those of the first run."""
    run = source.cases[0].load()
    mesh, gaps = run.layout.mesh, np.diff(run.times)
    values = np.array([case.parameters for case in source.cases])
    inputs = np.vstack([case.inputs for case in source.cases]) if source.inputs else run.inputs
    step = float(gaps.mean()) if gaps.size and np.ptp(gaps) <= _EVEN * gaps.mean() else None
    return {
        "name": source.name,
        "runs": len(source.cases),
        "run_names": [case.name for case in source.cases],
        "times": {
            "count": len(run.times),
            "first": float(run.times[0]),
            "last": float(run.times[-1]),
            "step": step,
            "unit": run.layout.time_unit,
        },
        "fields": [_field(field, run) for field in run.layout.fields],
        "parameters": list(map(_variable, source.parameters, values.T)),
        "inputs": list(map(_variable, source.inputs, inputs.T)),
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


def _variable(variable: Variable, values: Array) -> dict[str, Any]:
    levels = {"levels": list(variable.levels)} if variable.levels else {}
    return {"name": variable.name, "unit": variable.unit, **_range(values), **levels}


def _field(field: Field, run: FullRun) -> dict[str, Any]:
    values, missing = run.snapshots[:, field.rows], run.layout.missing[field.rows]
    values = values[:, ~missing] if missing.any() else values
    return {
        "name": field.name,
        "unit": field.unit,
        "location": field.location,
        "nodes": field.nodes,
        "components": field.components,
        **_range(values),
        "final_mean": float(values[-1].mean(dtype=np.float64)),
    }


def _range(values: Array) -> dict[str, Any]:
    return {"minimum": float(values.min()), "maximum": float(values.max())}
