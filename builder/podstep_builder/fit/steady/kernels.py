"""Covariance functions, and the space in which they measure the distance between parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program import Expression, Program, port, program_of
from podstep.program.expressions import Rows
from podstep.program.operations import FUNCTIONS, Function
from podstep.program.tangent import tangent
from podstep.stepper import Scaling

_NEAREST_ZERO = 1e-3
"""A logarithm is taken no further than this share of the least trained value."""


def _matern(squares: Expression) -> Expression:
    # The root has no slope at zero, though the kernel has one.
    distances = (squares + 1e-14).map("sqrt")
    return (1 + distances + squares * (1 / 3)) * (-distances).map("exp")


KERNELS: Mapping[str, Callable[[Expression], Expression]] = {
    "gaussian": lambda squares: (-squares).map("exp"),
    "inverse multiquadric": lambda squares: (1 + squares).map("sqrt").map("reciprocal"),
    "rational quadratic": lambda squares: (-0.05 * (1 + squares).map("log")).map("exp"),
    "matern 5/2": _matern,
}
"""Of the squared distance, from the smoothest to the one that best bears a kink."""


def kernel_and_slope(kernel: str, squares: Array) -> tuple[Array, Array]:
    """Return the kernel at these squared distances, and its derivative by them."""
    results = _with_slope(kernel)(squares=squares[..., None], d_squares=np.ones(1))
    return results["kernel"][..., 0], results["d_kernel"][..., 0]


@cache
def _with_slope(kernel: str) -> Program:
    return tangent(program_of(kernel=KERNELS[kernel](port("squares", 1))), ["squares"])


def mapped(values: Rows, function: Function) -> Rows:
    if isinstance(values, Expression):
        return values.map(function)
    return FUNCTIONS[function](values)


@dataclass(frozen=True, eq=False)
class Logarithms:
    """Takes scaled parameters to [-1, 1] again, but evenly in the logarithm of those that have one.

    There, products and powers of parameters, which physics is full of, are straight lines.
    """

    spreads: Array
    """A parameter is in proportion to `1 + spread * scaled`. Zero where it is left as it is."""

    @staticmethod
    def of(scaling: Scaling, chosen: Indices) -> "Logarithms":
        middles = (scaling.centre * scaling.gain * ~scaling.logarithmic)[chosen]
        # Beyond the upper bound the logarithm is as good as straight, and costs digits.
        signed = (np.abs(middles) > 1 + 1e-6) & (np.abs(middles) < 20)
        return Logarithms(signed / np.where(signed, middles, 1))

    @property
    def undoing_bends(self) -> Array:
        """The `Metric.bends` that bring back the scaled parameters."""
        return np.arctanh(self.spreads)

    def __call__(self, scaled: Rows) -> Rows:
        taken = self.spreads != 0
        if not taken.any():
            return scaled
        least = _NEAREST_ZERO * (1 - np.abs(self.spreads))
        ratios = mapped(scaled * self.spreads + (1 - least), "relu") + least
        logs = mapped(ratios, "log") - np.log1p(-(self.spreads**2)) / 2
        gains: Array = taken / np.where(taken, self.undoing_bends, 1)
        points: Rows = logs * gains + scaled * (1.0 * ~taken)
        return points


@dataclass(frozen=True, eq=False)
class Metric:
    """The hyperparameters: `covariance(s, t) = size(s) size(t) kernel(|place(s) - place(t)|^2)`."""

    gains: Array
    """The logarithm of each parameter's inverse length scale."""
    bends: Array
    """Each parameter is warped to `exp(bend * t)`. Of a logarithm, that is Box and Cox's power."""
    growths: Array
    """`size(t) = exp(growths @ t)`, as where a load multiplies the whole field."""
    mixing: Array
    """(d, d): how the axes turn, as where only a ratio of parameters matters."""
    nugget: float
    """The logarithm of the variance of noise."""

    @property
    def vector(self) -> Array:
        return np.hstack([self.gains, self.bends, self.growths, self.mixing.ravel(), self.nugget])

    def with_vector(self, vector: Array) -> "Metric":
        d = len(self.gains)
        gains, bends, growths = vector[: 3 * d].reshape(3, d)
        return Metric(gains, bends, growths, vector[3 * d : -1].reshape(d, d), float(vector[-1]))

    @property
    def matrix(self) -> Array:
        matrix: Array = np.exp(self.gains)[:, None] * (np.eye(len(self.gains)) + self.mixing)
        return matrix

    def warped(self, points: Rows) -> Rows:
        """Return points in [-1, 1] again."""
        bent = self.bends != 0
        factors = bent / np.sinh(np.where(bent, self.bends, 1))
        curved = (mapped(points * self.bends, "exp") - np.cosh(self.bends)) * factors
        warped: Rows = curved + points * (1.0 * ~bent)
        return warped

    def warp_slopes(self, points: Array) -> Array:
        """Return the derivative of each warped value by its bend."""
        straight = np.abs(self.bends) < 1e-4
        a = np.where(straight, 1, self.bends)
        exact = (points * np.exp(a * points) - self.warped(points) * np.cosh(a)) / np.sinh(a) - 1
        return np.where(straight, (points**2 - 1) / 2, exact)

    def sizes(self, points: Rows) -> Rows:
        return mapped(points @ self.growths[:, None], "exp")


def squared_distances(places: Rows, centres: Array) -> Rows:
    own = (places * places) @ np.ones((centres.shape[1], len(centres)))
    squares: Rows = own + places @ (-2 * centres.T) + (centres**2).sum(axis=1)
    return mapped(squares, "relu")
