"""L-BFGS with a strong Wolfe line search, at a cost that is small beside that of a tiny network.

The paper's networks need a history of hundreds of steps, and neither library can afford one.
SciPy's L-BFGS-B does work in the cube of the history at each iteration. `torch.optim.LBFGS` makes
four tensor calls for each remembered step, and stalls on absolute tolerances below a loss of 1e-7.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from podstep.arrays import Array

Objective = Callable[[Array], tuple[float, Array]]
"""Gives the value and the gradient at a point."""

SUFFICIENT_DECREASE = 1e-4
CURVATURE = 0.9
MOST_TRIALS = 25


@dataclass(frozen=True, eq=False)
class _Probe:
    length: float
    value: float
    slope: float
    gradient: Array


class _InverseHessian:
    """The latest steps and their changes of gradient, in Byrd, Nocedal and Schnabel's compact form.

    They are kept in a ring, so `order` gives the rows from the oldest to the newest.
    """

    def __init__(self, history: int, size: int) -> None:
        self.steps = np.zeros((history, size))
        self.changes = np.zeros((history, size))
        self.products = np.zeros((history, history))
        """Entry (i, j) is step i times change j, oldest first. The upper triangle is used."""
        self.order = np.arange(0)

    def remember(self, step: Array, change: Array) -> None:
        row = len(self.order)
        if row == len(self.steps):
            row, self.order = self.order[0], self.order[1:]
            self.products[:-1, :-1] = self.products[1:, 1:]
        self.order = np.append(self.order, row)
        self.steps[row], self.changes[row] = step, change
        count = len(self.order)
        self.products[:count, count - 1] = (self.steps[:count] @ change)[self.order]

    def times(self, gradient: Array) -> Array:
        order, count = self.order, len(self.order)
        steps, changes = self.steps[:count], self.changes[:count]
        products, rows = self.products[:count, :count], np.argsort(order)
        scale = products[-1, -1] / (changes[order[-1]] @ changes[order[-1]])
        first = solve_triangular(products, (steps @ gradient)[order], check_finite=False)
        middle = scale * (gradient - first[rows] @ changes)
        right = products.diagonal() * first - (changes @ middle)[order]
        second = solve_triangular(products, right, trans="T", check_finite=False)
        product: Array = middle + second[rows] @ steps
        return product


def lbfgs(
    objective: Objective, point: Array, *, history: int, learning_rate: float = 1.0
) -> Iterator[tuple[Array, float]]:
    """Yield each iterate and its value, until not even the steepest descent finds a lower one."""
    value, gradient = objective(point)
    inverse = _InverseHessian(history, len(point))
    while gradient.any():
        fresh = len(inverse.order) == 0
        direction = -gradient if fresh else -inverse.times(gradient)
        length = learning_rate / (max(1.0, float(np.abs(gradient).sum())) if fresh else 1.0)
        here = _Probe(0.0, value, float(gradient @ direction), gradient)
        found = _line_search(objective, point, direction, here, length) if here.slope < 0 else here
        if found is here:
            if fresh:
                return
            inverse = _InverseHessian(history, len(point))
            continue
        step, change = found.length * direction, found.gradient - gradient
        if step @ change > 1e-10 * np.linalg.norm(step) * np.linalg.norm(change):
            inverse.remember(step, change)
        point, value, gradient = point + step, found.value, found.gradient
        yield point, value


def _line_search(
    objective: Objective, point: Array, direction: Array, start: _Probe, length: float
) -> _Probe:
    """Return a trial that meets the strong Wolfe conditions, or else the lowest one, or `start`."""
    low, high = start, None
    for _ in range(MOST_TRIALS):
        value, gradient = objective(point + length * direction)
        trial = _Probe(length, value, float(gradient @ direction), gradient)
        enough = start.value + SUFFICIENT_DECREASE * length * start.slope
        if not (value <= enough and value < low.value and np.isfinite(trial.slope)):
            high = trial
        elif abs(trial.slope) <= -CURVATURE * start.slope:
            return trial
        else:
            if trial.slope * (length - low.length) >= 0:
                high = low
            low = trial
        length = 4 * length if high is None else _between(low, high)
        if length == low.length:
            break
    return low


def _between(a: _Probe, b: _Probe) -> float:
    """Return the minimum of the cubic through two trials, kept away from both."""
    span = b.length - a.length
    with np.errstate(all="ignore"):
        bend = a.slope + b.slope - 3 * np.divide(b.value - a.value, span)
        root = np.copysign(np.sqrt(bend**2 - a.slope * b.slope), span)
        share = 1 - (b.slope + root - bend) / (b.slope - a.slope + 2 * root)
    return a.length + span * (float(np.clip(share, 0.1, 0.9)) if np.isfinite(share) else 0.1)
