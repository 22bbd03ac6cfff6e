"""The named quantities of a model."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Parameter:
    """A number that is constant during a run, and the range that training covered."""

    name: str
    unit: str
    minimum: float
    maximum: float
    levels: tuple[str, ...] = ()
    """The names of the values 0, 1, 2, ..., if it is a choice such as a material."""


@dataclass(frozen=True)
class Input:
    """A signal that changes during a run, and the range that training covered."""

    name: str
    unit: str
    minimum: float
    maximum: float
    interpolation: Literal["hold", "linear"] = "hold"


@dataclass(frozen=True)
class Output:
    """A number computed from the fields, and the range that it took in training."""

    name: str
    unit: str
    minimum: float
    maximum: float


@dataclass(frozen=True)
class Field:
    """A quantity on the mesh: entries `start` to `stop` of a snapshot, node after node."""

    name: str
    unit: str
    start: int
    stop: int
    components: int = 1
    location: Literal["point", "cell"] = "point"

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def nodes(self) -> int:
        return (self.stop - self.start) // self.components
