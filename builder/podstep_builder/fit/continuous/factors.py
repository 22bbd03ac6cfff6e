"""The forms in which physics takes its coefficients: p, 1/p, p q, or a flow rate to the 0.8."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from math import log, prod
from operator import mul

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, concatenate, constant, port, program_of
from podstep.stepper import Scaling

Factor = tuple[tuple[int, float], ...]
"""A product of powers, as rising (variable, exponent). The parameters come before the inputs."""

EXPONENTS = (1.0, -1.0, 2.0, 0.5, 0.8)
"""The last two are those of a film coefficient in laminar and in turbulent flow."""
MARGIN = 0.1
"""How far beyond its scaled range an input that multiplies the state still acts."""
_NARROW = 1.05
_TINY = 1e-9
"""Keeps a root of zero finite."""


@dataclass(frozen=True, eq=False)
class Variables:
    """The parameters and the inputs, each as a level that is at most 1 and never negative.

    That is its size over the largest. One that changes sign or hardly varies has no meaningful
    zero, and is counted from its lowest value instead. But the square of one that changes sign, as
    a current does, is its own square.
    """

    parameters: Scaling
    inputs: Scaling
    sources: frozenset[int] = frozenset()
    """Inputs that were only on alone. Nothing shows how they would act on each other's response."""

    @property
    def first_input(self) -> int:
        return len(self.parameters.gain)

    @cached_property
    def varied(self) -> list[int]:
        gains = np.append(self.parameters.gain, self.inputs.gain)
        return [int(i) for i in np.flatnonzero(gains)]

    @property
    def plain_parameters(self) -> list[Factor]:
        return [((i, 1.0),) for i in self.varied if i < self.first_input]

    @cached_property
    def ends(self) -> Array:
        """(variables, 2): the level at the scaled values -1 and 1."""
        rows = []
        for scaling in (self.parameters, self.inputs):
            for centre, gain, logarithmic in zip(*vars(scaling).values(), strict=True):
                ends = centre + np.array([-1, 1]) / (gain or 1)
                ends = (
                    np.exp(ends - ends.max()) if logarithmic else ends / ends[np.abs(ends).argmax()]
                )
                rows.append(ends.clip(0) if -_TINY < ends.min() < 1 / _NARROW else [0.0, 1.0])
        return np.reshape(rows, (-1, 2))

    @cached_property
    def zeros(self) -> dict[int, float]:
        """For the variables that change sign, the scaled value at which they do."""
        scalings = self.parameters, self.inputs
        places = np.concatenate([np.where(x.logarithmic, 1, -x.centre * x.gain) for x in scalings])
        return {i: float(places[i]) for i in self.varied if abs(places[i]) < 1 - _TINY}

    def reach(self, variable: int) -> Array:
        """Return the scaled values between which a variable's factors must hold."""
        if variable < self.first_input:
            return np.array([-1.0, 1.0])
        # No further than halfway to zero, where a dissipation would change its sign.
        ends = self.ends[variable]
        margins = np.minimum(MARGIN, ends / np.ptp(ends))
        return np.array([-1 - margins[0], 1 + margins[1]])

    def clipped(self, chosen: Collection[int]) -> Expression:
        """Return the scaled inputs, with those among these variables kept within their reach."""
        inputs = port("inputs", len(self.inputs.gain))
        if not chosen:
            return inputs
        order = sorted(chosen)
        places = np.array(order) - self.first_input
        low, high = np.transpose([self.reach(i) for i in order])
        middle, half = (low + high) / 2, (high - low) / 2
        kept = ((inputs[places] - middle) * (1 / half)).map("clip") * half + middle
        taken = np.arange(inputs.width)
        taken[places] = inputs.width + np.arange(len(places))
        return concatenate([inputs, kept])[taken]

    def allows(self, factor: Factor, on_state: bool = False) -> bool:
        if on_state and any(i - self.first_input in self.sources for i, _ in factor):
            return False
        return all(power > 0 or self.ends[i].min() > _TINY for i, power in factor)

    def expression(self, factors: Iterable[Factor]) -> Expression:
        """Return the values of the factors, from the ports."""
        powers: dict[tuple[int, float], Expression] = {}
        parts = []
        for factor in factors:
            powers |= {pair: self._power(*pair) for pair in factor if pair not in powers}
            parts.append(reduce(mul, (powers[pair] for pair in factor)) if factor else constant(1))
        return concatenate(parts or [constant([])])

    def values(self, factors: Sequence[Factor], ports: Mapping[str, Array]) -> Array:
        """Return (runs, intervals, factors)."""
        return evaluated(self.expression(factors), ports)

    def span(self, factor: Factor) -> tuple[float, float]:
        """Return the least and the greatest value of a factor."""
        sizes: list[Array] = []
        for i, power in factor:
            ends = constant(self.reach(i))
            if power == 2 and i in self.zeros:
                sizes.append(np.array([0, np.max(self._signed(i, ends).bias ** 2)]))
            else:
                sizes.append(np.sort(self._level(i, ends).bias.clip(_TINY) ** power))
        return prod(float(x[0]) for x in sizes), prod(float(x[1]) for x in sizes)

    def split(self, factor: Factor) -> tuple[Factor, Factor]:
        """Return the part in the parameters, and the part in the inputs."""
        count = sum(i < self.first_input for i, _ in factor)
        return factor[:count], factor[count:]

    def _level(self, variable: int, scaled: Expression) -> Expression:
        low, high = map(float, self.ends[variable])
        if variable < self.first_input and self.parameters.logarithmic[variable] and low:
            return (scaled * (log(high / low) / 2) + log(high * low) / 2).map("exp")
        return scaled * ((high - low) / 2) + (high + low) / 2

    def _signed(self, variable: int, scaled: Expression) -> Expression:
        return (scaled - self.zeros[variable]) * (1 / (1 + abs(self.zeros[variable])))

    def _power(self, variable: int, power: float) -> Expression:
        count = self.first_input
        if variable < count:
            scaled = port("parameters", count)[[variable]]
        else:
            scaled = port("inputs", len(self.inputs.gain))[[variable - count]]
        signed = power == 2 and variable in self.zeros
        level = self._signed(variable, scaled) if signed else self._level(variable, scaled)
        if power != round(power):
            return (power * (level.map("relu") + _TINY).map("log")).map("exp")
        level = level.map("reciprocal") if power < 0 else level.computed()
        return reduce(mul, [level] * round(abs(power)))


def evaluated(expression: Expression, ports: Mapping[str, Array]) -> Array:
    """Return an expression's value, with all the leading axes of the ports."""
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in ports.values()))
    return np.broadcast_to(
        program_of(value=expression)(**ports)["value"], (*batch, expression.width)
    )


def product(*factors: Factor) -> Factor:
    powers: dict[int, float] = {}
    for variable, power in (pair for factor in factors for pair in factor):
        powers[variable] = round(powers.get(variable, 0) + power, 9)
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


def written(factor: Factor, names: Sequence[str]) -> str:
    """Return the factor as an engineer writes it, such as "conductivity/density"."""

    def parts(sign: int) -> list[str]:
        sizes = [(names[i], sign * power) for i, power in factor if sign * power > 0]
        return [name if size == 1 else f"{name}^{size:g}" for name, size in sizes]

    return "/".join(["*".join(parts(1)) or "1", *parts(-1)])
