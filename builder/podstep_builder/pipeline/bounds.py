"""The box of states that training covered, outside which a replay is flagged."""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array
from podstep_builder.basis.pool import Pool
from podstep_builder.fit.result import Fit
from podstep_builder.trajectories import side_by_side

MARGIN = 0.5
"""On each side, as a share of the entry's own span."""
LEAST_MARGIN = 1e-3
"""As a share of the widest span, since a small coefficient may stray far and do no harm."""


@dataclass(frozen=True, eq=False)
class Covered:
    """The states of the fitted runs."""

    extremes: Array
    """(2, n): the least and the greatest, true or replayed."""
    departures: Array
    """(states, n): each replayed state less the start that the model learned for its run."""


def covered_states(pool: Pool, fit: Fit) -> Covered:
    """Replay the fitted runs."""
    runs, stepper = [pool.runs[i] for i in fit.fitted], fit.stepper
    true = side_by_side([fit.basis.project(run) for run in runs])
    parameters = np.array([run.parameters for run in runs])
    inputs = side_by_side([run.inputs for run in runs]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        start = stepper.start(parameters, true[0] if fit.needs_initial else None)
        states = stepper.rollout(start, parameters, inputs)
    lengths = np.array([len(run.inputs) for run in runs])
    real = np.arange(len(true)) < lengths[:, None]
    departures, states = (states - stepper.start(parameters)[:, None])[real], states[real]
    # A replay that has diverged is not something that training covered.
    sane = (np.abs(states[:, : stepper.rank]) <= 2 * np.abs(true).max(initial=0)).all(axis=1)
    states = np.vstack([stepper.start(parameters, true[0]), states[sane]])
    low, high = states.min(axis=0), states.max(axis=0)
    low[: stepper.rank] = np.minimum(low[: stepper.rank], true.min(axis=(0, 1)))
    high[: stepper.rank] = np.maximum(high[: stepper.rank], true.max(axis=(0, 1)))
    return Covered(np.stack([low, high]), departures[sane])


def state_bounds(covered: Covered) -> Array:
    """Return (2, n): the extremes with a margin."""
    low, high = covered.extremes
    span = high - low
    margin = MARGIN * span + LEAST_MARGIN * (span.max(initial=0) or 1.0)
    return np.stack([low - margin, high + margin])
