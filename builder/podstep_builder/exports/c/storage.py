"""Where a program's values lie in C: in tables, in arrays that are handed in, or on the stack."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.program.operations import Affine, MatMul, Operation, Port
from podstep.program.program import Program, in_order
from podstep_builder.exports.c.literals import CArray

VECTOR_BYTES = 64
"""Of the widest vec. The layout of a simulation suits it, whatever the compiler's flags."""
_MOST_PADDING = 0.25
"""Of a matrix in a simulation, since a microcontroller pays for it too."""


@dataclass(frozen=True)
class Address:
    """The address of a value. One that is `laned` has a vec for each entry."""

    array: str
    offset: int = 0
    laned: bool = False
    pitch: str = ""
    """The entries from one row of a matrix to the next, if there is a gap between them."""
    columns: int = 0
    """Of such a matrix, if it is computed."""

    def __add__(self, entries: int) -> "Address":
        return replace(self, offset=self.offset + entries)

    def __str__(self) -> str:
        return f"{self.array} + {self.numbers(self.offset)}" if self.offset else self.array

    def numbers(self, entries: int) -> str:
        return f"{entries} * LANES" if self.laned else str(entries)

    def entry(self, index: str = "") -> str:
        return f"{self.array}[{' + '.join(filter(None, [str(self.offset or ''), index])) or 0}]"


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The places of the values that share an array."""

    places: Mapping[Operation, Address]
    length: int
    matrices: int
    """Where those with padded rows begin, or 0 if there are none. A simulation may lie at any
    address, so it shifts these until they are aligned, and entry 0 says by how much."""


def lay_out(
    array: str,
    values: Iterable[Operation],
    columns: Mapping[Operation, int] | None = None,
    precision: str = "float64",
) -> Arrangement:
    """Lay values end to end in the order in which they are written, with ports last.

    The last vec of each then spills only on to values that are yet to be written. Wide matrices
    follow, with rows of whole vecs: loads that straddle two cache lines are slow.
    """
    wanted, lanes = dict.fromkeys(values), VECTOR_BYTES // np.dtype(precision).itemsize
    widths = {
        x: w for x, w in (columns or {}).items() if x in wanted and x.operands and w > 2 * lanes
    }
    pitches = {x: w + -w % lanes for x, w in widths.items() if -w % lanes <= _MOST_PADDING * w}
    places, end = {}, Address(array, int(bool(pitches)))
    for x in sorted(in_order(wanted), key=lambda x: isinstance(x, Port)):
        if x in wanted and x not in pitches:
            places[x], end = end, end + x.width
    if not pitches:
        return Arrangement(places, max(end.offset, 1), 0)
    first = end = end + lanes + -end.offset % lanes
    for x, pitch in pitches.items():
        places[x] = replace(end, columns=widths[x], pitch=str(pitch))
        end += x.width // widths[x] * pitch
    return Arrangement(places, end.offset, first.offset)


def columns_read(program: Program) -> dict[Operation, int]:
    """Return the values that serve only as weights, always with the same number of columns."""
    uses = defaultdict(set, {x: {0} for x in program.results.values()})
    for x in program.operations:
        for position, operand in enumerate(x.operands):
            if isinstance(x, MatMul):
                uses[operand].add(position * operand.width // x.inner)
            else:
                weighs = isinstance(x, Affine) and position > 0 == position % 2
                uses[operand].add(x.width * weighs)
    return {x: max(widths) for x, widths in uses.items() if len(widths) == 1}


@dataclass
class Tables:
    """The constants of all functions. Equal ones are stored once."""

    arrays: dict[object, CArray] = field(default_factory=dict)

    def place(self, kind: str, values: NDArray[Any], user: str) -> Address:
        name, meaning = f"{kind}_{len(self.arrays) + 1}", f"{kind.capitalize()} of {user}()"
        table = CArray(name, meaning, values, values.dtype.kind == "f", padded=kind == "weights")
        name = self.arrays.setdefault((kind, values.shape, values.tobytes()), table).name
        if table.padded:
            return Address(f"(const real *){name}", pitch=f"ROOM({values.shape[1]})")
        return Address(name)

    def indices(self, values: NDArray[Any], user: str) -> Address:
        return self.place("indices", values.astype(np.min_scalar_type(values.max())), user)


@dataclass
class Scratch:
    """A function's own arrays. One whose value is dead takes another of about its size."""

    suffix: str = ""
    widths: dict[Address, int] = field(default_factory=dict)
    free: list[Address] = field(default_factory=list)

    def take(self, width: int, laned: bool) -> Address:
        for place in reversed(self.free):
            if place.laned == laned and width / 2 <= self.widths[place] <= 2 * width:
                self.free.remove(place)
                break
        else:
            place = Address(f"v{len(self.widths)}{self.suffix}", laned=laned)
        self.widths[place] = max(width, self.widths.get(place, 0))
        return place

    def release(self, places: Iterable[Address]) -> None:
        self.free += [x for x in dict.fromkeys(places) if x in self.widths and x not in self.free]
