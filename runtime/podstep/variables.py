"""The named quantities of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from podstep.arrays import Array


@dataclass(frozen=True)
class Parameter:
    """A number that is constant during a run, and the range that training covered."""

    name: str
    """As in the study or the data."""
    unit: str
    """A label, which may be empty."""
    minimum: float
    """The least value of training."""
    maximum: float
    """The greatest."""
    levels: tuple[str, ...] = ()
    """The names of the values 0, 1, 2, ..., if it is a choice such as a material."""


@dataclass(frozen=True)
class Input:
    """A signal that changes during a run, and the range that training covered."""

    name: str
    """As in the study or the data."""
    unit: str
    """A label, which may be empty."""
    minimum: float
    """The least value of training."""
    maximum: float
    """The greatest."""
    interpolation: Literal["hold", "linear"] = "hold"
    """`"hold"` keeps a value over a step, and `"linear"` ramps it to the next."""


@dataclass(frozen=True)
class Output:
    """A number computed from the fields, and the range that it took in training."""

    name: str
    """As in the study or the data."""
    unit: str
    """A label, which may be empty."""
    minimum: float
    """The least value of training."""
    maximum: float
    """The greatest."""


@dataclass(frozen=True)
class Field:
    """A quantity on the mesh. A snapshot holds the fields end to end, each node after node."""

    name: str
    """As in the study or the data."""
    unit: str
    """A label, which may be empty."""
    start: int
    """Its first entry in a snapshot."""
    stop: int
    """The entry after its last."""
    components: int = 1
    """How many values each node has."""
    location: Literal["point", "cell"] = "point"
    """Whether its nodes are the mesh's points (`"point"`) or its cells (`"cell"`)."""

    @property
    def rows(self) -> slice:
        """The slice from `start` to `stop`."""
        return slice(self.start, self.stop)

    @property
    def nodes(self) -> int:
        """How many points or cells it has."""
        return (self.stop - self.start) // self.components


def ranges_of(variables: Sequence[Parameter | Input]) -> Array:
    """Return (2, variables): the least values of training, and the greatest."""
    return np.reshape([(v.minimum, v.maximum) for v in variables], (-1, 2)).T
