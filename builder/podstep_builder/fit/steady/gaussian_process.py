"""Gaussian-process regression with a polynomial trend, or universal kriging.

All coefficients share one covariance, whose hyperparameters maximise the restricted likelihood
(Rasmussen and Williams, Gaussian Processes for Machine Learning, 2006, sections 2.7 and 5.4).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul

import numpy as np
from scipy.linalg import cholesky, qr, solve_triangular
from scipy.optimize import minimize

from podstep.arrays import Array, Indices, Mask
from podstep.program import Expression
from podstep.program.expressions import Rows
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.features import highest_degrees
from podstep_builder.fit.steady.kernels import (
    KERNELS,
    Logarithms,
    Metric,
    kernel_and_slope,
    squared_distances,
)

_PRIOR = 0.25
"""One over the variance of each hyperparameter about its plain value, so that few runs are safe."""
_FAILED = 1e3
"""The loss where the covariance cannot be factorised: above any real one."""


@dataclass(frozen=True, eq=False)
class Observations:
    """What is regressed."""

    scaled: Array
    """(runs, d): the parameters that vary."""
    values: Array
    """(runs, rank)"""
    logarithms: Logarithms
    least_nugget: float
    """Below it, rounding would swamp the weights."""

    @cached_property
    def points(self) -> Array:
        return self.logarithms(self.scaled)

    @cached_property
    def two_levels(self) -> Mask:
        """Nothing tells what happens between a parameter's only two levels, so it is straight."""
        return highest_degrees(self.scaled) <= 1

    def some(self, count: int) -> "Observations":
        rows = np.sort(np.random.default_rng(0).permutation(len(self.scaled))[:count])
        return replace(self, scaled=self.scaled[rows], values=self.values[rows])


@dataclass(frozen=True, eq=False)
class Process:
    """A covariance and a trend, which between them decide a regression."""

    kernel: str
    metric: Metric
    degrees: Indices
    """Of the trend's Chebyshev polynomials."""


class Posterior:
    """A process, given the observations. It raises `LinAlgError` if that is ill-posed."""

    def __init__(self, process: Process, seen: Observations) -> None:
        self.process, self.seen, metric = process, seen, process.metric
        self._warped = metric.warped(seen.points)
        self._matrix = metric.matrix * ~seen.two_levels
        self._places = self._warped @ self._matrix
        self._sizes = metric.sizes(seen.points)
        squares = squared_distances(self._places, self._places)
        self._kernel, self._slope = kernel_and_slope(process.kernel, squares)
        for link in self._links(seen.scaled):
            self._kernel, self._slope = self._kernel * link, self._slope * link
        self._kernel[np.diag_indices(len(squares))] += np.exp(metric.nugget)
        # With the sizes divided out of the values and the trend, the covariance is the kernel's.
        lower = cholesky(self._kernel, lower=True, check_finite=False)
        inverse = solve_triangular(lower, np.diag(1 / self._sizes[:, 0]), lower=True)
        self._trend = chebyshev_features(seen.scaled, process.degrees)
        span, triangle = qr(inverse @ self._trend, mode="economic")
        along = span.T @ inverse
        self._root = inverse - span @ along
        self._whitened = self._root @ seen.values
        self.terms: Array = solve_triangular(triangle, along @ seen.values)
        self.weights: Array = self._root.T @ self._whitened
        factors = np.r_[lower.diagonal(), self._sizes[:, 0], np.abs(triangle.diagonal())]
        self._free = len(squares) - len(process.degrees)
        self._energy = float(np.square(self._whitened).sum()) + np.finfo(float).tiny
        self.loss = float(np.log(self._energy) / 2 + np.log(factors).sum() / self._free)
        """The negative logarithm of the likelihood, for each value."""

    @cached_property
    def misses(self) -> Array:
        """(runs, rank): the error at each run when it is left out, by Rippa's formula."""
        misses: Array = self.weights / np.square(self._root).sum(axis=0)[:, None]
        return misses

    def gradient(self) -> Metric:
        """Return the derivative of `loss` by each hyperparameter."""
        metric, points, places = self.process.metric, self.seen.points, self._places
        root, weights = self._root * self._sizes.T, self.weights * self._sizes
        by_kernel = (root.T @ root / self._free - weights @ weights.T / self._energy) / 2
        pulls = by_kernel * self._slope
        by_places = 4 * (pulls.sum(axis=1)[:, None] * places - pulls @ places)
        by_warped = by_places @ self._matrix.T
        gains, shares = (by_warped * self._warped).sum(axis=0), by_kernel * self._kernel
        for i in np.flatnonzero(self.seen.two_levels):
            gains[i] -= (
                8 * np.exp(2 * metric.gains[i]) * shares[points[:, [i]] != points[:, i]].sum()
            )
        return Metric(
            gains=gains,
            bends=(by_warped * metric.warp_slopes(points)).sum(axis=0),
            growths=2 * shares.sum(axis=1) @ points,
            mixing=(self._warped * np.exp(metric.gains)).T @ by_places,
            nugget=float(np.trace(by_kernel) * np.exp(metric.nugget)),
        )

    def mean(self, scaled: Expression, rank: int) -> Expression:
        """Return the regression of the leading coefficients, as a part of a program."""
        metric, points = self.process.metric, self.seen.logarithms(scaled)
        places = (metric.warped(points) @ self._matrix).computed()
        nearness = KERNELS[self.process.kernel](squared_distances(places, self._places))
        nearness = reduce(mul, self._links(scaled), nearness)
        trend = chebyshev_features(scaled, self.process.degrees) @ self.terms[:, :rank]
        return (nearness @ (self.weights[:, :rank] * self._sizes)) * metric.sizes(points) + trend

    def _links(self, scaled: Rows) -> Iterator[Rows]:
        """Yield a factor for each parameter of two levels: 1 at a run's own, less at the other."""
        for i in np.flatnonzero(self.seen.two_levels):
            own, fall = (
                self.seen.scaled[:, i],
                -np.expm1(-4 * np.exp(2 * self.process.metric.gains[i])),
            )
            slopes = fall * np.where(own > own.mean(), 1, -1) / (np.ptp(own) or np.inf)
            yield scaled[..., i : i + 1] @ slopes[None] + (1 - own * slopes)


def first_guess(kernel: str, degrees: Indices, seen: Observations) -> Process:
    """Return the likeliest of a few plain processes."""
    d, (low, high) = seen.scaled.shape[1], _bounds(seen, turning=False)
    guesses = []
    for gain in (0.15, 0.5, 1.5):
        for bends in np.unique([np.zeros(d), seen.logarithms.undoing_bends], axis=0):
            for nugget in (1e-10, 1e-4):
                gains = np.full(d, np.log(gain / d**0.5))
                metric = Metric(gains, bends, np.zeros(d), np.zeros((d, d)), np.log(nugget))
                metric = metric.with_vector(np.clip(metric.vector, low, high))
                guesses.append(Process(kernel, metric, degrees))
    return min(guesses, key=lambda process: getattr(_tried(process, seen), "loss", _FAILED))


def tuned(process: Process, seen: Observations, evaluations: int, *, turning: bool) -> Process:
    """Return the process with likelier hyperparameters. The axes turn only if `turning`."""
    metric, (low, high) = process.metric, _bounds(seen, turning=turning)
    d, runs = len(metric.gains), len(seen.scaled)
    plain = Metric(
        np.full(d, -1.0), seen.logarithms.undoing_bends / 2, np.zeros(d), np.zeros((d, d)), 0
    )
    firmness = Metric(np.full(d, 0.05), np.ones(d), np.ones(d), np.ones((d, d)), 0).vector
    firmness *= _PRIOR / runs

    def loss(vector: Array) -> tuple[float, Array]:
        posterior = _tried(replace(process, metric=metric.with_vector(vector)), seen)
        if posterior is None:
            return _FAILED, np.zeros(len(vector))
        strain = firmness * (vector - plain.vector)
        prior = float(strain @ (vector - plain.vector)) / 2
        return posterior.loss + prior, posterior.gradient().vector + strain

    options = {"maxfun": evaluations, "ftol": 1e-6}
    start, bounds = np.clip(metric.vector, low, high), np.column_stack([low, high])
    best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    metric = metric.with_vector(best)
    # A slight bend is the difference of two nearly equal numbers.
    bends = np.where(np.abs(metric.bends) < 1e-2, 0, metric.bends)
    return replace(process, metric=replace(metric, bends=bends))


def _tried(process: Process, seen: Observations) -> Posterior | None:
    try:
        posterior = Posterior(process, seen)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return posterior if np.isfinite(posterior.loss) else None


def _bounds(seen: Observations, *, turning: bool) -> tuple[Array, Array]:
    """Return bounds that are wide, but allow no length scale far below the gaps between runs."""
    gaps = highest_degrees(seen.scaled)
    free = ~seen.two_levels
    mixing = 30.0 * turning * np.outer(free, free) * (1 - np.eye(len(gaps)))
    low = Metric(
        np.full(len(gaps), -9.0),
        -8.0 * free,
        -4.0 * free,
        -mixing,
        np.log(seen.least_nugget),
    )
    high = Metric(np.log(2 * gaps + 1), 8.0 * free, 4.0 * free, mixing, 0.0)
    return low.vector, high.vector
