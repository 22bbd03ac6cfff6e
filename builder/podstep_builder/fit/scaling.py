"""Map parameters and inputs onto [-1, 1], so that their units and offsets do not matter."""

from collections.abc import Sequence

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.stepper import Scaling
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.runs.run import Variable

SAMPLED_IN_LOG = 10.0
"""Over a narrower ratio, a sample does not show on which scale it was drawn."""
CURVED = 2.5
"""Over a narrower ratio, a logarithm is nearly straight, and not worth a trial."""


def parameter_scaling(ensemble: Ensemble, logarithmic: Mask | None = None) -> Scaling:
    """Scale the parameters, by default on a log scale where declared so or sampled so."""
    values = np.array([run.parameters for run in ensemble.runs])
    if logarithmic is None:
        declared = np.array(
            [variable.scale == "log" for variable in ensemble.parameters], dtype=bool
        )
        logarithmic = declared | (
            may_be_logarithmic(ensemble, SAMPLED_IN_LOG) & _evener_in_log(values)
        )
    return _spanning(ensemble.parameters, values, logarithmic)


def input_scaling(ensemble: Ensemble) -> Scaling:
    """Scale the inputs."""
    values = np.concatenate([run.inputs for run in ensemble.runs])
    return _spanning(ensemble.inputs, values, np.zeros(len(ensemble.inputs), dtype=bool))


def ramped_inputs(ensemble: Ensemble) -> Indices:
    """Return the indices of the inputs that vary linearly over a step."""
    return np.flatnonzero([variable.interpolation == "linear" for variable in ensemble.inputs])


def may_be_logarithmic(ensemble: Ensemble, ratio: float) -> Mask:
    """Tell which parameters have no declared scale, keep their sign and span this ratio."""
    values = np.array([run.parameters for run in ensemble.runs])
    free = np.array([variable.scale is None for variable in ensemble.parameters], dtype=bool)
    ends = [
        v.range or (value, value) for v, value in zip(ensemble.parameters, values[0], strict=True)
    ]
    values = np.vstack([values, np.reshape(ends, (-1, 2)).T])
    signed = (values > 0).all(axis=0) | (values < 0).all(axis=0)
    wide = np.abs(values).max(axis=0) >= 0.999 * ratio * np.abs(values).min(axis=0)
    allowed: Mask = free & signed & wide
    return allowed


def other_scales(ensemble: Ensemble) -> list[tuple[int, ...]]:
    """Return the sets of parameters to try on their other scale: all, and a few alone."""
    free = tuple(np.flatnonzero(may_be_logarithmic(ensemble, CURVED)).tolist())
    return [*([free] if len(free) > 1 else []), *((k,) for k in free[:3])]


def _evener_in_log(values: Array) -> Mask:
    def unevenness(column: Array) -> float:
        levels = np.unique(column)
        return float(np.abs(levels - np.linspace(levels[0], levels[-1], len(levels))).max()) / (
            float(np.ptp(levels)) or 1.0
        )

    logs = np.log(np.maximum(np.abs(values), np.finfo(float).tiny))
    pairs = zip(logs.T, values.T, strict=True)
    return np.array([unevenness(log) < unevenness(plain) for log, plain in pairs], dtype=bool)


def _spanning(variables: Sequence[Variable], values: Array, logarithmic: Mask) -> Scaling:
    """Return the scaling that maps the values, and the declared ranges, onto [-1, 1]."""
    low, high = values.min(axis=0), values.max(axis=0)
    # A spread within rounding of the value itself is no variation to learn from.
    varies = high - low > 1e-13 * np.maximum(np.abs(low), np.abs(high))
    for i, variable in enumerate(variables):
        if variable.range is not None and varies[i]:
            low[i], high[i] = min(low[i], *variable.range), max(high[i], *variable.range)
    plain = Scaling(np.zeros(len(low)), np.ones(len(low)), logarithmic)
    low, high = plain(low), plain(high)
    gain = 2 * varies / np.where(varies, np.abs(high - low), 1)
    return Scaling((low + high) / 2, gain, logarithmic)
