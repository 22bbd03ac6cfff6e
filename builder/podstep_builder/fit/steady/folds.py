"""Which runs of a steady sweep measure its error."""

from itertools import chain, zip_longest

import numpy as np

from podstep.arrays import Array
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.fit.split import Fold, Split, outer_groups, spare_groups

FOLDS = 10
ENOUGH_HELD_OUT = 48
"""So many runs tell the mean error to about a sixth, and no further fold is fitted."""


def sweep_split(ensemble: Ensemble, seed: int) -> Split:
    """Return test runs, or else folds. The regression itself needs no runs to choose by."""
    every = range(len(ensemble.runs))
    fitted = tuple(i for i in every if ensemble.runs[i].role != "test")
    if 0 < len(fitted) < len(every):
        return Split(fitted, (), tuple(i for i in every if ensemble.runs[i].role == "test"))
    groups = spare_groups(ensemble, list(every), seed)
    parts = _inner_levels(np.array([run.parameters for run in ensemble.runs]))
    wanted = len(every) if parts else ENOUGH_HELD_OUT
    folds: list[Fold] = []
    groups += [group for group in outer_groups(ensemble, list(every)) if group not in groups]
    for held in parts[:FOLDS] or [sorted(chain(*groups[k::FOLDS])) for k in range(FOLDS)]:
        if 0 < len(held) < len(every) - 1 and sum(len(fold.held) for fold in folds) < wanted:
            folds.append(Fold(tuple(sorted({*every} - {*held})), tuple(held)))
    return Split(tuple(every), tuple(folds), ())


def _inner_levels(points: Array) -> list[list[int]]:
    """Return the runs at each inner level of a grid, for one parameter after the other.

    One run of a grid is easy to predict from those that share its levels. That says nothing of the
    error between the levels, where the model will be used.
    """
    points = points[:, np.ptp(points, axis=0) > 0]
    distinct, by_parameter = len(np.unique(points, axis=0)), []
    for column in points.T:
        levels = np.unique(column)
        if 2 * len(levels) > distinct:
            return []
        # From the middle outwards, in case not all are used.
        inner = sorted(range(1, len(levels) - 1), key=lambda k: abs(2 * k + 1 - len(levels)))
        by_parameter.append([np.flatnonzero(column == levels[k]).tolist() for k in inner])
    return [runs for runs in chain(*zip_longest(*by_parameter)) if runs]
