"""An array that stays in its file, from which one run is copied at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep_builder.runs.readers.archive import allocate
from podstep_builder.study.data import Axis

Index = tuple[int | slice, ...]
SLAB_BYTES = 2**24


@dataclass(frozen=True, eq=False)
class Stored:
    """An array with the shape that its author saw."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], NDArray[Any]]
    """Takes an index in the order of storage, and gives the part in that order."""
    column_major: bool = False
    """Whether the axes are stored in reverse, as by Fortran and MATLAB."""
    chunks: tuple[int, ...] | None = None
    """The pieces that can only be read whole, in the order of storage."""
    unit: str = ""

    @property
    def numeric(self) -> bool:
        return self.dtype.kind in "fiuc"

    @property
    def long_axes(self) -> tuple[int, ...]:
        """The shape without its ones, since MATLAB has no vectors."""
        return tuple(size for size in self.shape if size != 1)

    def whole(self, name: str) -> NDArray[Any]:
        allocate(name, self.shape, self.dtype)
        values = np.asarray(self.read(()))
        return values.T if self.column_major else values


Arrays = Mapping[str, Stored]


def in_memory(values: NDArray[Any]) -> Stored:
    return Stored(values.shape, values.dtype, values.__getitem__)


def copy_run(array: Stored, axes: tuple[Axis, ...], run: int, out: NDArray[Any]) -> None:
    """Fill `out`, (times, entries), in slabs that are small beside it, whatever the axes' order."""
    wanted = [
        axis
        for role in ("times", "nodes", "components")
        for axis in range(len(axes))
        if axes[axis] == role
    ]
    storage = list(range(len(axes)))[:: -1 if array.column_major else 1]
    kept = [axis for axis in storage if axes[axis] != "runs"]
    # Splitting an axis never copies, so this is a view of `out` with the file's order of axes.
    target = out.reshape([array.shape[axis] for axis in wanted])
    target = target.transpose([wanted.index(axis) for axis in kept])
    cut = storage.index(kept[0])
    row_bytes = array.dtype.itemsize * prod(array.shape[axis] for axis in storage[cut + 1 :])
    chunk = array.chunks[cut] if array.chunks else 1
    rows = chunk * max(1, SLAB_BYTES // max(1, row_bytes * chunk))
    index: list[int | slice] = [run if axes[axis] == "runs" else slice(None) for axis in storage]
    for start in range(0, len(target), rows):
        index[cut] = slice(start, min(start + rows, len(target)))
        target[start : start + rows] = array.read(tuple(index))
