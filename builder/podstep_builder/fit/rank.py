"""How many modes to keep: enough for the tolerance on unseen runs, and none that are noise."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cache

import numpy as np

from podstep.arrays import Array
from podstep_builder.basis.pod import Basis, field_errors
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun

SHARE_OF_TOLERANCE = 0.6
"""What the basis may spend. Errors add in quadrature, so the stepper is left about as much."""
AMPLE = 0.05
"""With its own runs within this share of the tolerance, a basis lacks runs and not modes."""
MOST_RUNS = 64
ROUNDING = 3e-8
"""Of float32, as a share of the largest singular value."""
PLATEAU, FLAT = 12, 0.96
"""Noise is sought in so many modes in a row. On average each keeps this share of the last one."""
WHITE, CHANCE = 0.15, 2.5
"""A white coefficient's autocorrelation is below this, plus so many standard errors."""
MOSTLY = 0.8
"""More than this share of a plateau's modes must be white."""
MOST_NOISE = 0.5
"""Data of which this share looks like noise are unresolved in time, or chaotic."""


def projection_error(ensemble: Ensemble, basis: Basis, runs: Sequence[int]) -> float:
    """Return the mean error of the best that the basis can do for these runs."""
    sample = _sample(ensemble, runs)
    return float(
        np.mean([field_errors(ensemble, basis, r, basis.project(r)).max() for r in sample])
    )


def _sample(ensemble: Ensemble, runs: Sequence[int]) -> list[ReducedRun]:
    return [ensemble.runs[i].saved for i in runs[:: math.ceil(len(runs) / MOST_RUNS)]]


def usable_rank(basis: Basis) -> int:
    """Return how many modes stand above the rounding of the data."""
    values = basis.singular_values
    return int(np.count_nonzero(values > ROUNDING * values.max(initial=0)))


def choose_rank(
    ensemble: Ensemble,
    fitted: tuple[Basis, Sequence[int]],
    held: Sequence[tuple[Basis, Sequence[int]]],
    tolerance: float,
    most: int,
) -> int:
    """Return the fewest modes, up to `most`, that leave the stepper room to meet the tolerance."""

    @cache
    def on_fitted(rank: int) -> float:
        return projection_error(ensemble, fitted[0].truncated(rank), fitted[1])

    def enough(rank: int) -> bool:
        if on_fitted(rank) > SHARE_OF_TOLERANCE * tolerance:
            return False
        if not held or on_fitted(rank) < AMPLE * tolerance:
            return True
        unseen = [projection_error(ensemble, basis.truncated(rank), runs) for basis, runs in held]
        return bool(np.mean(unseen) <= SHARE_OF_TOLERANCE * tolerance)

    return 1 + bisect_left(range(1, most), True, key=enough)


def signal_rank(ensemble: Ensemble, basis: Basis, runs: Sequence[int]) -> int | None:
    """Return how many modes come before a plateau of noise, or None if there is no such plateau.

    Noise gives modes of nearly equal size whose coefficients are uncorrelated in time. A sharp
    front has a flat spectrum too, but each of its coefficients oscillates in an orderly way.
    """
    modes = basis.truncated(usable_rank(basis))
    series = [modes.project(run) for run in _sample(ensemble, runs)]
    series = [block for block in series if len(block) > 4]
    if not series:
        return None

    def covariance(lag: int) -> Array:
        products = [(block[lag:] * block[: len(block) - lag]).sum(axis=0) for block in series]
        total: Array = np.sum(products, axis=0)
        return total

    order = np.maximum(np.abs(covariance(1)), np.abs(covariance(2))) / (covariance(0) + 1e-300)
    white = order < WHITE + CHANCE / np.sqrt(sum(len(block) for block in series))
    values = basis.singular_values[: modes.rank]
    for rank in range(1, modes.rank - 2):
        rest = slice(rank, min(rank + PLATEAU, modes.rank))
        flat = values[rest][-1] > FLAT ** len(values[rest]) * values[rank]
        if flat and white[rank] and white[rest].mean() > MOSTLY:
            slight = np.linalg.norm(values[rank:]) < MOST_NOISE * np.linalg.norm(values)
            return rank if slight else None
    return None
