"""A rising function of one value, which all nodes share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.optimize import least_squares

from podstep.arrays import Array
from podstep.program import Expression, constant

Shape = Literal["tanh", "clip"]
"""A smooth transition, or a straight one between a solidus and a liquidus."""
Residuals = Callable[["Law"], Array]
GAINS = 1.0, 200.0
"""A wider unit is nearly linear, and would read the change off its own result. A step could not
solve for a sharper one."""
TRIED = [(gain, c) for gain in (4, 12) for c in np.linspace(-1, 1, gain + 3)[1:-1]]
"""The gains and centres at which a new unit is tried. Neighbours overlap."""


@dataclass(frozen=True, eq=False)
class Law:
    """The sum of `share * shape(gain * (value - centre - parameters @ shifts))` over its units.

    The largest share is scaled to 1.
    """

    units: Array
    """Rows of the logarithms of the share and of the gain, the centre, and any shifts."""
    shape: Shape

    def __call__(self, values: Expression, parameters: Expression) -> Expression:
        total, values = constant(np.zeros(values.width)), values.computed()
        for unit in self.units:
            share, gain = np.exp(unit[:2] - [self.units[:, 0].max(), 0]).tolist()
            centre = constant(np.full(values.width, gain * unit[2]))
            if len(unit) > 3:
                centre += parameters @ np.outer(gain * unit[3:], np.ones(values.width))
            total += share * (gain * values - centre).map(self.shape)
        return total

    @property
    def centre(self) -> float:
        """Where it is steepest."""
        return float(self.units[self.units[:, :2].sum(axis=1).argmax(), 2])

    def grown(self, count: int, shape: Shape, residuals: Residuals) -> "Law":
        """Return the best by trial of this shape, with one unit more if it has fewer than `count`.

        One at a time, since a unit is placed well only beside others that have been fitted.
        """

        def best(laws: list[Law]) -> Law:
            return min(laws, key=lambda law: float(np.linalg.norm(residuals(law))))

        law = best(self._enlarged()) if len(self.units) < count else self
        for end in (-1, 1, -1) if shape != self.shape else ():
            law = best(replace(law, shape=shape)._stretched(end))
        return law

    def _enlarged(self) -> list["Law"]:
        """Return those with a further unit, which begins small beside the others."""
        share = self.units[:, 0].max() - 2 if len(self.units) else 0.0
        rest = np.zeros(self.units.shape[1] - 3)
        rows = (np.r_[share, np.log(gain), centre, rest] for gain, centre in TRIED)
        return [replace(self, units=np.vstack([self.units, row])) for row in rows]

    def _stretched(self, end: int) -> list["Law"]:
        """Return those with the first unit's lower (-1) or upper (1) end moved, and this one.

        The ends of a straight unit each have a narrow minimum, which no gradient would find.
        """
        laws, half = [], np.exp(-self.units[0, 1])
        for move in np.linspace(-1, 2, 13):
            units = self.units.copy()
            units[0, 1:3] += -np.log(1 + move / 2), end * half * move / 2
            laws.append(replace(self, units=units))
        return laws

    def improved(self, residuals: Residuals, iterations: int) -> "Law":
        """Lower the squared residuals. The first unit's share stays, as only the ratios count."""
        low, high = np.full((2, *self.units.shape), np.inf) * np.reshape([-1, 1], (2, 1, 1))
        low[:, 1], high[:, 1] = np.log(GAINS)
        low, high, first = low.ravel()[1:], high.ravel()[1:], self.units.ravel()

        def law(free: Array) -> "Law":
            return replace(self, units=np.r_[first[0], free].reshape(self.units.shape))

        found = least_squares(
            lambda free: residuals(law(free)),
            first[1:].clip(low + 1e-3, high - 1e-3),
            bounds=(low, high),
            x_scale="jac",
            ftol=0.02,
            gtol=None,
            max_nfev=iterations,
        )
        return law(found.x)
