"""Where a program's values lie in C: in tables, in arrays that are handed in, or on the stack."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.program.operations import Operation, Port
from podstep.program.program import in_order
from podstep_builder.exports.c.literals import CArray


@dataclass(frozen=True)
class Place:
    """The address of a value. One that is `laned` has a vec for each entry."""

    array: str
    offset: int = 0
    laned: bool = False

    def __add__(self, entries: int) -> "Place":
        return replace(self, offset=self.offset + entries)

    def __str__(self) -> str:
        return f"{self.array} + {self.numbers(self.offset)}" if self.offset else self.array

    def numbers(self, entries: int) -> str:
        return f"{entries} * LANES" if self.laned else str(entries)

    def entry(self, index: str = "") -> str:
        return f"{self.array}[{' + '.join(filter(None, [str(self.offset or ''), index])) or 0}]"


def packed(array: str, values: Iterable[Operation]) -> dict[Operation, Place]:
    """Lay values end to end in the order in which they are written, with ports last.

    The last vec of each then spills only on to values that are yet to be written.
    """
    wanted, places, end = dict.fromkeys(values), {}, Place(array)
    for x in sorted(in_order(wanted), key=lambda x: isinstance(x, Port)):
        if x in wanted:
            places[x], end = end, end + x.width
    return places


@dataclass
class Tables:
    """The constants of all functions. Equal ones are stored once."""

    arrays: dict[tuple[str, bytes], CArray] = field(default_factory=dict)

    def place(self, kind: str, values: NDArray[Any], user: str) -> Place:
        name, meaning = f"{kind}_{len(self.arrays) + 1}", f"{kind.capitalize()} of {user}()"
        table = CArray(name, meaning, values, spare=values.dtype.kind == "f")
        return Place(self.arrays.setdefault((values.dtype.char, values.tobytes()), table).name)

    def indices(self, values: NDArray[Any], user: str) -> Place:
        return self.place("indices", values.astype(np.min_scalar_type(values.max())), user)


@dataclass
class Scratch:
    """A function's own arrays. One whose value is dead takes another of about its size."""

    widths: dict[Place, int] = field(default_factory=dict)
    free: list[Place] = field(default_factory=list)

    def take(self, width: int, laned: bool) -> Place:
        for place in reversed(self.free):
            if place.laned == laned and width / 2 <= self.widths[place] <= 2 * width:
                self.free.remove(place)
                break
        else:
            place = Place(f"v{len(self.widths)}", laned=laned)
        self.widths[place] = max(width, self.widths.get(place, 0))
        return place

    def release(self, places: Iterable[Place]) -> None:
        self.free += [x for x in dict.fromkeys(places) if x in self.widths and x not in self.free]
