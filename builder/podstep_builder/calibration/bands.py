"""The half-width of a 95% interval for each output's error.

It is a quantile of the errors of unseen runs, as in split conformal prediction, times a widening
that is 1 among those runs and grows away from the training data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from podstep.arrays import Array
from podstep.program import Expression, concatenate, constant, port
from podstep.surrogate import Description
from podstep_builder.calibration.bounds import LEAST_MARGIN

LEVEL = 0.95
FEWEST_RUNS = 3
"""With fewer unseen runs there are no bands."""
AMPLE_RUNS = 8
"""With fewer they are called rough."""
STRETCH = 80
"""So many steps under changing inputs count as a run, as in one long record."""
MOST_TIMES = 500
LINEAR_GROWTH, NONLINEAR_GROWTH = 2.0, 20.0
"""Of the band, as the state goes past the fitted runs' extremes by half of their span. A linear
model's error grows with the state. A nonlinear one's is far larger where it has not been."""


@dataclass(frozen=True, eq=False)
class Misses:
    """The errors of one run's outputs, (times, outputs), and the widening at its parameters."""

    errors: Array
    widening: float


def band_scales(unseen: Sequence[Misses], fitted: Sequence[Misses]) -> Array | None:
    """Return the bands where the widening is 1, or None if a replay diverged.

    A few unseen runs tell the size of the error better than its tail. So the fitted runs add their
    errors too, raised to that size.
    """
    new, known = _pooled(unseen), _pooled(fitted)
    if not (np.isfinite(new).all() and np.isfinite(known).all()):
        return None
    ratio = _typical(unseen) / _typical(fitted)
    scales: Array = np.quantile(np.vstack([new, known * np.maximum(ratio, 1.0)]), LEVEL, axis=0)
    if len(new) * (1 - LEVEL) < 2:
        # So few values, as a steady sweep gives, have no 95th percentile. Student's t has.
        spread = np.sqrt(np.mean(new**2, axis=0))
        scales = np.maximum(scales, stdtrit(len(new), (1 + LEVEL) / 2) * spread)
    return scales


def worth_in_runs(unseen: Sequence[Array], *, driven: bool) -> int:
    """Return how many runs these errors (times, outputs) count as."""
    return max(len(unseen), driven * sum(map(len, unseen)) // STRETCH)


def band_notes(unseen: int) -> tuple[str, ...]:
    """Return what to say of bands that rest on so many unseen runs."""
    if unseen < FEWEST_RUNS:
        return (
            f"The outputs have no bands: calibrating them takes {FEWEST_RUNS} unseen runs, and "
            f"{unseen or 'none'} could be held out. Add runs.",
        )
    rough = f"The bands are rough: only {unseen} unseen runs, or stretches of one, calibrate them."
    return (rough,) if unseen < AMPLE_RUNS else ()


def _typical(runs: Sequence[Misses]) -> Array:
    """Return the geometric mean over the runs of each output's error, which no one run sways."""
    sizes = np.array([np.abs(run.errors).mean(axis=0) / run.widening for run in runs])
    typical: Array = np.exp(np.log(np.maximum(sizes, 1e-100)).mean(axis=0))
    return typical


def _pooled(runs: Sequence[Misses]) -> Array:
    """Return the sizes of the errors (rows, outputs), with as many rows from each run."""
    count = min(MOST_TIMES * max(1, AMPLE_RUNS // len(runs)), max(len(run.errors) for run in runs))
    rows = (np.linspace(0, len(run.errors) - 1, count).round().astype(int) for run in runs)
    return np.vstack([np.abs(r.errors[i]) / r.widening for r, i in zip(runs, rows, strict=True)])


def straying(state: Expression, extremes: Array, *, linear: bool) -> Expression:
    """Return the widening for a state whose first entries may lie outside (2, rank) extremes."""
    span = np.ptp(extremes, axis=0)
    half = span / 2 + LEAST_MARGIN * (span.max(initial=0) or 1.0)
    scaled = (state[: len(half)] - extremes.mean(axis=0)) * (1 / half)
    beyond = (concatenate([scaled, -scaled]).maximum() - 1.0).map("relu")
    return beyond * (LINEAR_GROWTH if linear else NONLINEAR_GROWTH) + 1.0


def unknown_share(about: Description, depth: Expression) -> Expression:
    """Return what a gap in the inputs, or time past the trusted steps, adds to each band.

    Nothing is known there, so the band grows to the span that the output had in training.
    """
    share = depth.map("sqrt") if depth.width else constant([0.0])
    if about.trusted_steps is not None:
        late = port("elapsed", 1) - float(about.trusted_steps)
        share = share + late.map("relu") * (1 / max(about.trusted_steps, 1))
    spans: Array = np.array([[y.maximum - y.minimum for y in about.outputs]])
    added: Expression = share.map("clip") @ spans
    return added
