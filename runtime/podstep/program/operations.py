"""The operations that programs are made of, each with its definition in numpy.

Every value is a row of `width` numbers, and a matrix is stored row after row. In numpy a value may
have leading batch axes, which broadcast. An operation that is malformed raises `ValueError`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from podstep.arrays import Array, Indices

Function = Literal["tanh", "elu", "relu", "clip", "heaviside", "exp", "log", "reciprocal", "sqrt"]

FUNCTIONS: Mapping[Function, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "elu": lambda x: np.maximum(x, 0) + np.expm1(np.minimum(x, 0)),
    "relu": lambda x: np.maximum(x, 0),
    "clip": lambda x: np.clip(x, -1, 1),
    "heaviside": lambda x: (x >= 0).astype(x.dtype),
    "exp": np.exp,
    "log": np.log,
    "reciprocal": lambda x: 1 / x,
    "sqrt": np.sqrt,
}


@dataclass(frozen=True, eq=False, repr=False)
class Operation:
    """One value, computed from earlier ones."""

    operands: tuple["Operation", ...]
    width: int = field(init=False)
    ports: frozenset[str] = field(init=False)
    """The names of all the ports that it depends on."""

    def __post_init__(self) -> None:
        own = [self.name] if isinstance(self, Port) else []
        object.__setattr__(self, "ports", frozenset(own).union(*(x.ports for x in self.operands)))
        object.__setattr__(self, "width", self._width(*(x.width for x in self.operands)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of width {self.width}, from {sorted(self.ports)}>"

    @property
    def hoisted(self) -> bool:
        """Whether it depends on the parameters alone, and so is computed once for a run."""
        return self.ports <= {"parameters"}

    @property
    def multiply_adds(self) -> int:
        return 0

    def apply(self, *values: Array) -> Array:
        """Return the value, given those of the operands."""
        raise NotImplementedError

    def _width(self, *widths: int) -> int:
        """Return the width, given those of the operands."""
        raise NotImplementedError

    def _expect(self, sound: object) -> None:
        if not sound:
            widths = [x.width for x in self.operands]
            raise ValueError(f"{type(self).__name__} does not suit operands of widths {widths}")


@dataclass(frozen=True, eq=False, repr=False)
class Port(Operation):
    """A value that the caller gives."""

    name: str
    size: int

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Port) and (self.name, self.size) == (other.name, other.size)

    def __hash__(self) -> int:
        return hash(self.name)

    def _width(self, *widths: int) -> int:
        self._expect(not widths and self.size > 0)
        return self.size


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Operation):
    values: Array

    def apply(self, *values: Array) -> Array:
        return self.values

    def _width(self, *widths: int) -> int:
        self._expect(not widths and self.values.ndim == 1)
        return len(self.values)


@dataclass(frozen=True, eq=False, repr=False)
class Affine(Operation):
    """`bias + x1 @ W1 + x2 @ W2 + ...`, of the operands (bias, x1, W1, x2, W2, ...).

    The weights are values like any other, and are usually constant or hoisted.
    """

    @property
    def products(self) -> list[tuple[Operation, Operation]]:
        return list(zip(self.operands[1::2], self.operands[2::2], strict=True))

    @property
    def multiply_adds(self) -> int:
        return sum(weights.width for _, weights in self.products)

    def apply(self, *values: Array) -> Array:
        total = values[0]
        for x, flat in zip(values[1::2], values[2::2], strict=True):
            weights = flat.reshape(*flat.shape[:-1], x.shape[-1], self.width)
            shared = flat.ndim == 1
            total = total + (x @ weights if shared else (x[..., None, :] @ weights)[..., 0, :])
        return total

    def _width(self, *widths: int) -> int:
        self._expect(len(widths) > 1 and len(widths) % 2)
        self._expect(all(w.width == x.width * widths[0] for x, w in self.products))
        return widths[0]


@dataclass(frozen=True, eq=False, repr=False)
class MatMul(Operation):
    """The product of two matrices, of which the first has `inner` columns."""

    inner: int

    @property
    def multiply_adds(self) -> int:
        return self.width * self.inner

    def apply(self, *values: Array) -> Array:
        left, right = values
        left = left.reshape(*left.shape[:-1], -1, self.inner)
        product = left @ right.reshape(*right.shape[:-1], self.inner, -1)
        return product.reshape(*product.shape[:-2], self.width)

    def _width(self, *widths: int) -> int:
        self._expect(len(widths) == 2 and self.inner > 0)
        self._expect(not widths[0] % self.inner and not widths[1] % self.inner)
        return (widths[0] // self.inner) * (widths[1] // self.inner)


@dataclass(frozen=True, eq=False, repr=False)
class Add(Operation):
    def apply(self, *values: Array) -> Array:
        return values[0] + values[1]

    def _width(self, *widths: int) -> int:
        self._expect(len(widths) == 2 and widths[0] == widths[1])
        return widths[0]


@dataclass(frozen=True, eq=False, repr=False)
class Multiply(Operation):
    """The product of two values, entry by entry."""

    @property
    def multiply_adds(self) -> int:
        return self.width

    def apply(self, *values: Array) -> Array:
        return values[0] * values[1]

    def _width(self, *widths: int) -> int:
        self._expect(len(widths) == 2 and widths[0] == widths[1])
        return widths[0]


@dataclass(frozen=True, eq=False, repr=False)
class Map(Operation):
    """One of `FUNCTIONS`, applied to each entry."""

    function: Function

    def apply(self, *values: Array) -> Array:
        return FUNCTIONS[self.function](values[0])

    def _width(self, *widths: int) -> int:
        self._expect(len(widths) == 1 and self.function in FUNCTIONS)
        return widths[0]


@dataclass(frozen=True, eq=False, repr=False)
class Take(Operation):
    """Chosen entries of the operands, laid end to end. It slices, joins, repeats and transposes."""

    indices: Indices

    @cached_property
    def only_joins(self) -> bool:
        """Whether it takes all the entries, in order."""
        return np.array_equal(self.indices, np.arange(sum(x.width for x in self.operands)))

    def apply(self, *values: Array) -> Array:
        whole = joined(*values)
        return whole if self.only_joins else whole.take(self.indices, axis=-1)

    def _width(self, *widths: int) -> int:
        self._expect(self.indices.ndim == 1 and self.indices.size)
        self._expect(self.indices.min() >= 0 and self.indices.max() < sum(widths))
        return len(self.indices)


@dataclass(frozen=True, eq=False, repr=False)
class Maximum(Operation):
    """The largest entry."""

    def apply(self, *values: Array) -> Array:
        return np.asarray(values[0].max(axis=-1, keepdims=True))

    def _width(self, *widths: int) -> int:
        self._expect(len(widths) == 1)
        return 1


@dataclass(frozen=True, eq=False, repr=False)
class Wave(Operation):
    """`sin(2 pi (k * frequencies + phases))`, where the operand k is the port "step".

    k is a whole number, which a back end must not round to the model's precision.
    """

    frequencies: Array
    phases: Array

    def apply(self, *values: Array) -> Array:
        return np.sin(2 * np.pi * (values[0] * self.frequencies % 1 + self.phases))

    def _width(self, *widths: int) -> int:
        self._expect(_counts_steps(self) and self.frequencies.ndim == 1)
        self._expect(self.frequencies.shape == self.phases.shape)
        return len(self.frequencies)


@dataclass(frozen=True, eq=False, repr=False)
class Lookup(Operation):
    """Row k of a table, where the operand k is the port "step". The last row holds from then on."""

    table: Array

    def apply(self, *values: Array) -> Array:
        return self.table.take(np.clip(values[0][..., 0], 0, len(self.table) - 1).astype(int), 0)

    def _width(self, *widths: int) -> int:
        self._expect(_counts_steps(self) and self.table.ndim == 2 and len(self.table))
        return int(self.table.shape[1])


def joined(*values: Array) -> Array:
    """Lay arrays end to end along their last axis, and broadcast the others."""
    if len(values) == 1:
        return values[0]
    if len({x.shape[:-1] for x in values}) > 1:
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in values))
        values = tuple(np.broadcast_to(x, (*batch, x.shape[-1])) for x in values)
    return np.concatenate(values, axis=-1)


def _counts_steps(operation: Operation) -> bool:
    operands = [(type(x), x.ports, x.width) for x in operation.operands]
    return operands == [(Port, frozenset(["step"]), 1)]
