"""How wrong an interpolation between runs is likely to be, at parameters not yet solved."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from podstep.arrays import Array

NUGGET = 1e-9
LENGTHS = (0.5, 1.0, 2.0, 4.0, 8.0)
"""Correlation lengths to try, where each parameter spans [-1, 1]."""
MOST_COMPARED = 200


@dataclass(frozen=True, eq=False)
class Kriging:
    """A Gaussian process over the parameters, whose amplitude varies from place to place."""

    points: Array
    lengths: Array
    surprises: Array
    """(points,): each run's squared leave-one-out error, over the variance expected there."""

    def covariance(self, at: Array) -> Array:
        """Return what remains of the covariance between these points once the runs are known."""
        lower = np.linalg.cholesky(_system(self.points, self.lengths))
        explained = solve_triangular(lower, _kernel(self.points, at, self.lengths), lower=True)
        remaining: Array = _kernel(at, at, self.lengths) - explained.T @ explained
        return remaining

    def amplitude(self, at: Array) -> Array:
        """Return the factor from variance to squared error, as the nearest runs show it."""
        nearness = 1 / (cdist(at, self.points, "sqeuclidean") + 0.05) ** 2
        amplitude: Array = nearness @ self.surprises / nearness.sum(axis=1)
        return amplitude


def fit_kriging(points: Array, values: Array | None) -> Kriging:
    """Choose the lengths that best predict each row of `values` from the others.

    Without values, the estimate rests on the gaps between the points alone.
    """
    lengths: Array = np.full(points.shape[1], 2.0)
    if values is None or len(points) < 2 * len(lengths) + 3 or not np.ptp(values, axis=0).any():
        return Kriging(points, lengths, np.ones(len(points)))
    centred = values - values.mean(axis=0)
    gram = centred @ centred.T
    few = slice(None, None, len(points) // MOST_COMPARED + 1)

    def miss(lengths: Array) -> float:
        return float(np.log(_left_out(points[few], gram[few, few], lengths)[0]).mean())

    lengths = min((np.full(len(lengths), length) for length in LENGTHS), key=miss)
    for axis in range(len(lengths)):
        stretch = np.arange(len(lengths)) == axis
        lengths = min((lengths * factor**stretch for factor in (1, 0.5, 2, 4)), key=miss)
    errors, variances = _left_out(points, gram, lengths)
    # It is each run's relative error that is to be small.
    sizes = np.sum(values**2, axis=1)
    return Kriging(points, lengths, errors / variances / np.maximum(sizes, 1e-2 * sizes.mean()))


def _left_out(points: Array, gram: Array, lengths: Array) -> tuple[Array, Array]:
    """Return each run's squared error and variance when it is left out, by Rippa's formula."""
    inverse = np.linalg.inv(_system(points, lengths))
    variances = 1 / inverse.diagonal()
    errors = np.sum((inverse @ gram) * inverse, axis=1) * variances**2
    return np.maximum(errors, 1e-14 * gram.diagonal().mean()), variances


def _system(points: Array, lengths: Array) -> Array:
    return _kernel(points, points, lengths) + NUGGET * np.eye(len(points))


def _kernel(here: Array, there: Array, lengths: Array) -> Array:
    """Matern's, of smoothness 5/2."""
    distances = cdist(here / lengths, there / lengths)
    kernel: Array = (1 + distances + distances**2 / 3) * np.exp(-distances)
    return kernel
