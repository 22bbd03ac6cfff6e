"""How far a smooth function may err at a point, given that it is known at the sampled ones.

This is the predictive variance of Bayesian regression on polynomials, which the design of
experiments calls prediction variance. It is large wherever some polynomial of low degree is, though
it vanishes on all samples: off a line or a curved sheet, and between clusters or levels.
"""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.program.expressions import Rows
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.features import HIGHEST_DEGREE, graded_degrees

MOST_FEATURES = 300
"""Enough for all squares and products of 20 parameters."""
SKETCHED = 12
"""Functions drawn from the posterior. Their mean square gives its deviation within about 20%."""
MOST_BEND = 0.6
"""Past this a function is too rough for its Chebyshev series to say anything."""


@dataclass(frozen=True, eq=False)
class Novelty:
    """Maps scaled points (..., variables) to squared errors (..., 1), in units of the noise."""

    degrees: Indices
    factor: Array
    """(features, any): `factor @ factor.T` is the posterior covariance of the terms."""
    left_out: Array
    """(samples,): the novelty of each sample, were it not known."""

    def __call__(self, points: Rows) -> Rows:
        errors = chebyshev_features(points, self.degrees) @ self.factor
        squares: Rows = (errors * errors) @ np.ones((self.factor.shape[1], 1)) + 1.0
        return squares

    def sketched(self) -> "Novelty":
        """Return nearly the same function at a fraction of the cost."""
        left, values, _ = np.linalg.svd(self.factor, full_matrices=False)
        factor = (left * values)[:, : max(1, np.count_nonzero(values > 0.1))]
        if factor.shape[1] > SKETCHED:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (factor.shape[1], SKETCHED))
            factor = factor @ signs / np.sqrt(SKETCHED)
        return Novelty(self.degrees, factor, self.left_out)

    def knowing(self, point: Array) -> "Novelty":
        """Return the novelty once this point is sampled too, by Potter's update of the factor."""
        errors = chebyshev_features(point, self.degrees) @ self.factor
        total = 1 + errors @ errors
        change = np.outer(self.factor @ errors, errors) / (total + np.sqrt(total))
        return Novelty(self.degrees, self.factor - change, self.left_out)


def novelty_of(points: Array, varies: Mask, slope: float, bend: float, noise: float) -> Novelty:
    """Return the novelty around samples (count, variables) in [-1, 1].

    The function changes by about `slope` across the range, and each further degree adds `bend`
    times as much as the last. `noise` is its error at the samples. Squares and products are
    expected whatever the bend, since samples on a line or at two levels would not have shown them.
    """
    pairs = (varies.sum() + 1) * (varies.sum() + 2) // 2
    count = min(pairs + 2 * len(np.unique(points, axis=0)) + 1, MOST_FEATURES)
    degrees = graded_degrees(np.where(varies, HIGHEST_DEGREE, 0), np.ones(len(varies)), count)
    order, bend = degrees.sum(axis=1), min(bend, MOST_BEND)
    sizes = slope * bend ** np.maximum(order - 1, 0)
    sizes[order == 2] = slope * max(bend, slope / 2)
    kept = (order <= 2) | (sizes > 0.1 * noise)
    degrees, sizes = degrees[kept], sizes[kept] / noise
    features = chebyshev_features(points, degrees) * sizes
    left, values, right = np.linalg.svd(
        np.vstack([features, np.eye(len(sizes))]), full_matrices=False
    )
    leverage = np.square(left[: len(points)]).sum(axis=1)
    return Novelty(degrees, sizes[:, None] * right.T / values, 1 / np.maximum(1 - leverage, 1e-15))
