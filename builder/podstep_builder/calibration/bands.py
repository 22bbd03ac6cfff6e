"""The half-width of a 95% interval for each output's error.

It is a quantile of the errors of unseen runs, as in split conformal prediction, times a widening
that is about 1 among those runs and grows away from the training data.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import stdtrit

from podstep.arrays import Array
from podstep.program import Expression, concatenate, constant, port
from podstep.program.expressions import Rows
from podstep.surrogate import Description

LEVEL = 0.95
FEWEST_RUNS = 3
"""With fewer unseen runs there are no bands."""
AMPLE_RUNS = 8
"""With fewer they are called rough."""
STRETCH = 80
"""So many steps under changing inputs count as a run, as in one long record."""
DWELL = 10
"""Steps between the switches that a model of step responses is calibrated for."""
MOST_TIMES = 500
NEGLIGIBLE = 0.1
"""Of the mean error. A run with less, as one in which nothing moves, counts as having that."""
CONSTANT_SHARES = (1.0, 0.5, 0.2)
"""Of the squared error, the share that is there however small the state is."""
LINEAR_GROWTH, NONLINEAR_GROWTH = 4.0, 40.0
"""Of the band, as the state goes past the fitted runs' extremes by their widest span. A linear
model's error grows with the state. A nonlinear one's is far larger where it has not been."""


@dataclass(frozen=True, eq=False)
class Misses:
    """How one run's outputs erred."""

    parameters: Array
    errors: Array
    """(times, outputs)"""
    coefficients: Array
    """(times, rank)"""


@dataclass(frozen=True, eq=False)
class Activity:
    """The squared widening by the state's size, with all its directions counted alike.

    What stirs the last modes also stirs those that the basis leaves out.
    """

    whitening: Array
    constant_share: float

    def __call__(self, coefficients: Rows) -> Rows:
        white, count = coefficients @ self.whitening, self.whitening.shape[1]
        weights = np.full((count, 1), (1 - self.constant_share) / count)
        squares: Rows = (white * white) @ weights + self.constant_share
        return squares


def activity_of(fitted: Sequence[Misses], error: float) -> Activity:
    """Return the one under which these errors are likeliest, if they follow Laplace's law."""
    rows = _pooled([run.coefficients for run in fitted])
    sizes = np.abs(_pooled([run.errors for run in fitted]))
    _, spreads, directions = np.linalg.svd(rows / np.sqrt(len(rows)), full_matrices=False)
    whitening = directions.T / (np.hypot(spreads, error * spreads[0]) + 1e-300)

    def surprise(activity: Activity) -> float:
        widening = np.sqrt(activity(rows))
        scales = (sizes / widening).mean(axis=0)
        return float(np.log(scales + 1e-300).mean() + np.log(widening).mean())

    # Steady runs, which have one time each, are interpolated, and their errors show nothing.
    shares = CONSTANT_SHARES if len(rows) > len(fitted) else (1.0,)
    return min((Activity(whitening, share) for share in shares), key=surprise)


def band_scales(unseen: Sequence[Array], fitted: Sequence[Array]) -> Array:
    """Return the bands at a widening of 1, from each run's errors (times, outputs) over its own.

    A few unseen runs tell the size of the error better than its tail. So the fitted runs add their
    errors too, raised to that size.
    """
    new, known = np.abs(_pooled(unseen)), np.abs(_pooled(fitted))
    raised = known * np.maximum(_typical(unseen) / _typical(fitted), 1.0)
    scales: Array = np.quantile(np.vstack([new, raised]), LEVEL, axis=0)
    if len(new) * (1 - LEVEL) < 1:
        # So few values, as a steady sweep gives, have no 95th percentile. Student's t has.
        spread = np.sqrt(np.mean(new**2, axis=0))
        scales = np.maximum(scales, stdtrit(len(new), (1 + LEVEL) / 2) * spread)
    return scales


def switched(runs: Sequence[Misses], sources: int) -> list[Misses]:
    """Return how a linear model errs as its sources switch at random, given its step responses.

    Errors add up as responses do. Those of one step pass quickly, but switching renews them.
    """
    rng, mixtures = np.random.default_rng(0), []
    times, outputs = min(MOST_TIMES, *(len(run.errors) for run in runs)), runs[0].errors.shape[1]
    for k, run in enumerate(runs):
        total = np.zeros((times, outputs + run.coefficients.shape[1]))
        for source in (runs[(k + i) % len(runs)] for i in range(sources)):
            response = np.hstack([source.errors, source.coefficients])[:times]
            levels = rng.random(times + 1)[np.cumsum(rng.random(times) < 1 / DWELL)]
            jumps = np.diff(levels, prepend=0)[:, None]
            total += fftconvolve(jumps, response - response[0], axes=0)[:times]
        mixtures.append(Misses(run.parameters, total[:, :outputs], total[:, outputs:]))
    return mixtures


def worth_in_runs(unseen: Sequence[Misses], *, driven: bool) -> int:
    """Return how many runs these count as."""
    return max(len(unseen), driven * sum(len(run.errors) for run in unseen) // STRETCH)


def band_notes(unseen: int) -> tuple[str, ...]:
    """Return what to say of bands that rest on so many unseen runs."""
    if unseen < FEWEST_RUNS:
        return (
            f"The outputs have no bands: calibrating them takes {FEWEST_RUNS} unseen runs, and "
            f"{unseen or 'none'} could be held out. Add runs.",
        )
    rough = f"The bands are rough: only {unseen} unseen runs, or stretches of one, calibrate them."
    return (rough,) if unseen < AMPLE_RUNS else ()


def by_state(
    coefficients: Expression, activity: Activity, extremes: Array, linear: bool
) -> Expression:
    """Return the widening for coefficients that may lie outside the (2, rank) extremes."""
    low, high = extremes
    beyond = concatenate([coefficients - high, -coefficients + low]).maximum().map("relu")
    growth = (LINEAR_GROWTH if linear else NONLINEAR_GROWTH) / ((high - low).max() or 1.0)
    widening: Expression = beyond * growth + 1.0
    if activity.constant_share == 1:
        return widening
    stirred = activity(coefficients).map("sqrt")
    return stirred if linear else stirred * widening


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


def _typical(runs: Sequence[Array]) -> Array:
    """Return the geometric mean over the runs of each output's error, which no one run sways."""
    sizes = np.array([np.abs(errors).mean(axis=0) for errors in runs])
    typical: Array = np.exp(
        np.log(np.maximum(sizes, NEGLIGIBLE * sizes.mean(axis=0) + 1e-100)).mean(axis=0)
    )
    return typical


def _pooled(runs: Sequence[Array]) -> Array:
    """Stack as many rows from each run."""
    count = min(MOST_TIMES * max(1, AMPLE_RUNS // len(runs)), max(map(len, runs)))
    return np.vstack([run[np.linspace(0, len(run) - 1, count).round().astype(int)] for run in runs])
