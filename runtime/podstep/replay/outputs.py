"""The outputs of a run or a simulation, by name."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from podstep.arrays import Array
from podstep.replay.arguments import unknown_name


class Outputs(Mapping[str, Any]):
    """Maps each name to its values. `numpy.asarray` gives them all, with the outputs last."""

    __slots__ = ("_columns", "_rows")

    def __init__(self, columns: Mapping[str, int], rows: Array) -> None:
        """`rows` has the outputs on its first axis."""
        self._columns = columns
        self._rows = rows

    def __getitem__(self, name: str | int) -> Any:
        try:
            return self._rows[self._columns[name]]  # type: ignore[index]
        except (KeyError, TypeError):
            if not isinstance(name, int | np.integer) or not -len(self) <= name < len(self):
                raise unknown_name("output", name, list(self)) from None
        return self._rows[name]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping) or self.keys() != other.keys():
            return False
        return all(np.array_equal(self[name], other[name]) for name in self)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.moveaxis(self._rows, 0, -1).astype(dtype, copy=bool(copy))

    def __repr__(self) -> str:
        return repr({name: self[name] if self[name].ndim else float(self[name]) for name in self})


class LatestOutputs(Outputs):
    """Those in a buffer that is overwritten. A copy for each reading would cost half a step.

    So the buffer's owner calls `detached` first, if anything else still refers to this object.
    """

    __slots__ = ()

    def detached(self) -> "LatestOutputs":
        """Keep the present values for good, and return a successor that follows the buffer."""
        successor, self._rows = LatestOutputs(self._columns, self._rows), self._rows.copy()
        return successor

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._rows, dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return Outputs, (self._columns, self._rows.copy())
