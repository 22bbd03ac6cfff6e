"""Whether runs start from states of their own, or from ones that their parameters decide."""

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.features import regress, too_few_to_leave_out
from podstep_builder.fit.task import Task

UNEXPLAINED = 0.03
"""The share of the starts' spread that the parameters may leave unexplained."""
UNEXPLAINED_BY_FEW = 0.25
"""The same among few runs, where a plain law is all that can be tested. Chance leaves about 1."""


def fit_start(
    features: Array, degrees: Indices, starts: Array, enough: float
) -> tuple[Array, bool]:
    """Return the polynomial's terms for starts (runs, rank), and whether it clearly misses them."""
    regression = regress(features, degrees, starts, enough)
    spread = float(np.linalg.norm(starts.std(axis=0)))
    return regression.operator @ starts, regression.miss > max(10 * enough, UNEXPLAINED * spread)


def starts_are_free(task: Task) -> bool:
    """Tell whether a run's start cannot be predicted from those of the others."""
    starts, scaled = task.data.coefficients[0], task.parameter_scaling(task.data.parameters)
    spread = float(np.linalg.norm(starts.std(axis=0)))
    features = chebyshev_features(scaled, task.degrees)
    if fit_start(features, task.degrees, starts, task.enough)[1]:
        return True
    if spread <= 10 * task.enough or not too_few_to_leave_out(len(starts), task.degrees):
        return False
    # The regression has passed through them all, as it would through any.
    laws = [scaled, *(np.vander(x, n)[:, :-1] for x in scaled.T for n in (2, 3, 4))]
    return min(_miss(law, starts) for law in laws) > UNEXPLAINED_BY_FEW * spread


def _miss(features: Array, starts: Array) -> float:
    """Return the median error of a least-squares fit at a run that is left out of it."""
    features = np.column_stack([np.ones(len(features)), features])
    hat = features @ np.linalg.pinv(features, rcond=1e-9)
    freedom = 1 - hat.diagonal()
    misses = np.linalg.norm(starts - hat @ starts, axis=1) / np.maximum(freedom, 1e-9)
    tested = misses[freedom > 1e-9]
    return float(np.median(tested)) if len(tested) else np.inf
