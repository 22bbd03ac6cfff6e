"""The findings as JSON values. The summary and the page show these same figures."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.program.operations import Map
from podstep.variables import Field, Output
from podstep_builder.report.findings import (
    Errors,
    Findings,
    RunScore,
    is_outputs_only,
    movement_errors,
)
from podstep_builder.report.verdict import judge

Figures = dict[str, Any]

MOST_TIMES = 400


def figures_of(findings: Findings) -> Figures:
    """Return plain values. An error that is not finite, because a replay diverged, is None."""
    description, scores = findings.surrogate.description, findings.scores
    names = [parameter.name for parameter in description.parameters]
    outputs = _table(description.outputs, [score.outputs for score in scores])
    bare = is_outputs_only(description)
    fields = [] if bare else _table(description.fields, [score.fields for score in scores])
    for index, row in enumerate(fields or outputs):
        # Without a field, new runs cannot be projected.
        if not bare or findings.training:
            row["floor"] = np.mean([score.floors[index] for score in scores])
        row["over_time"] = _over_time(scores, index)
    for index, row in enumerate(outputs):
        row |= _band(findings, index)
    moved = movement_errors(scores)
    figures = {
        "name": description.name,
        "verdict": asdict(judge(findings)),
        "method": findings.method,
        "tolerance": findings.tolerance,
        "aim": findings.tolerance,  # Its released name, which programs may read.
        "mean": findings.mean_error,
        "max": findings.max_error,
        "of_movement": moved and dict(zip(("mean", "max"), moved, strict=True)),
        "floor": findings.mean_floor,
        "gaps": [asdict(gap) for gap in description.gaps],
        "inner_product": findings.inner_product,
        "fields": fields,
        "outputs": outputs,
        "runs": [
            {
                "name": score.name,
                "parameters": dict(zip(names, score.parameters, strict=True)),
                "error": score.error,
                "floor": score.floor,
            }
            for score in scores
        ],
        "next_runs": [dict(zip(names, point, strict=True)) for point in findings.next_runs],
        "singular_values": findings.singular_values,
        "coefficients": _coefficients(scores),
        "model": _model(findings),
        "trade_off": _choices(findings).get("trade_off", []),
        "fitted": _fitted(findings),
        "long_rollout": _long_rollout(findings),
        "cost": findings.cost and asdict(findings.cost),
        "notes": findings.notes,
    }
    return {key: _plain(value) for key, value in figures.items()}


def figures_text(figures: Figures) -> str:
    """Return strict JSON, which a parser in any language reads."""
    return json.dumps(figures, indent=1, allow_nan=False) + "\n"


def _table(variables: Sequence[Field | Output], errors: list[Errors]) -> list[Figures]:
    return [
        {
            "name": variable.name,
            "unit": variable.unit,
            "mean": np.mean([run.relative[index] for run in errors]),
            "max": max(run.relative[index] for run in errors),
            "rms": math.hypot(*(run.rms[index] for run in errors)) / math.sqrt(len(errors)),
            "peak": max(run.peak[index] for run in errors),
        }
        for index, variable in enumerate(variables)
    ]


def _band(findings: Findings, output: int) -> Figures:
    """Return the median band, and in a validation the share of errors that lay within theirs."""
    banded = [(s.bands, s.output_misses) for s in findings.scores if s.bands is not None]
    if not banded:
        usual = findings.training.bands if findings.training else None
        return {"band": None if usual is None else usual[output], "within_band": None}
    bands, misses = (np.vstack(part)[:, output] for part in zip(*banded, strict=True))
    return {"band": np.median(bands), "within_band": np.mean(np.abs(misses) <= bands)}


def _over_time(scores: Sequence[RunScore], field: int) -> Figures:
    """Return the spread over runs at each time, of those runs that last so long."""
    times = np.unique(np.concatenate([score.times for score in scores]))
    times = times[np.unique(np.linspace(0, len(times) - 1, MOST_TIMES).round().astype(int))]

    def sampled(score: RunScore, history: Array) -> Array:
        return np.asarray(np.interp(times, score.times, history[:, field], np.nan, np.nan))

    errors = np.ma.masked_invalid([sampled(score, score.history) for score in scores])
    floors = np.ma.masked_invalid([sampled(score, score.floor_history) for score in scores])
    curves = {
        "mean": errors.mean(axis=0),
        "min": errors.min(axis=0),
        "max": errors.max(axis=0),
        "floor": floors.mean(axis=0),
    }
    return {"times": times, **{key: curve.filled(np.nan) for key, curve in curves.items()}}


def _coefficients(scores: Sequence[RunScore]) -> Figures:
    # The twins of a cross-validation need not share a rank.
    rank = min(len(score.coefficient_sizes) for score in scores)
    return {
        "size": np.mean([score.coefficient_sizes[:rank] for score in scores], axis=0),
        "error": np.mean([score.coefficient_errors[:rank] for score in scores], axis=0),
    }


def _choices(findings: Findings) -> Figures:
    """Return what a build's search recorded. A bundle that is only validated may hold anything."""
    record = findings.surrogate.description.provenance
    return dict(record.get("choices", {})) if findings.training else {}


def _model(findings: Findings) -> Figures:
    description, stepper = findings.surrogate.description, findings.surrogate.stepper
    return {
        "description": _choices(findings).get("description", ""),
        "rank": stepper.rank,
        "state_size": stepper.state_size,
        "hidden_widths": [
            x.width
            for x in stepper.step_program.operations
            if isinstance(x, Map) and x.function in ("tanh", "elu")
        ],
        "precision": description.precision,
        "entries": description.fields[-1].stop,
        "dt": description.dt,
        "time_unit": description.time_unit,
        "horizon": description.horizon,
        "parameters": [asdict(parameter) for parameter in description.parameters],
        "inputs": [asdict(signal) for signal in description.inputs],
    }


def _fitted(findings: Findings) -> Figures | None:
    if (training := findings.training) is None:
        return None
    return {
        "runs": training.fitted_runs,
        "mean": training.fitted_error,
        "floor": training.fitted_floor,
        "noise": training.noise,
        "modes_needed": training.modes_needed,
        "evidence": asdict(training.evidence),
    }


def _long_rollout(findings: Findings) -> Figures | None:
    if (long := findings.long_rollout) is None:
        return None
    return {
        "runs": len(long.sizes),
        "bounded": long.bounded,
        "growth": long.growth,
        "horizons": long.horizons,
        "largest_size": long.sizes.max(axis=0),
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
