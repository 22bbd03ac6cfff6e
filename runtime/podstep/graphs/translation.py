"""Operations as ONNX nodes, in forms that old and small runtimes have in both precisions."""

from collections.abc import Callable, Collection

import numpy as np

from podstep.arrays import Array
from podstep.graphs.graph import OnnxGraph
from podstep.program.operations import (
    Add,
    Affine,
    Constant,
    Function,
    Lookup,
    Map,
    MatMul,
    Maximum,
    Multiply,
    Operation,
    Take,
    Wave,
)
from podstep.program.program import in_order

Supply = Callable[[Operation, int | None], str]
"""Names a given value: as (batch, width), or else as a matrix with so many rows."""

_BASE = 16.0
_PLACES = _BASE ** np.arange(13)


class Translation:
    """Adds nodes to a graph as values are asked for. Each has the axes (batch, width).

    `anchor` names any such value. With `single` the batch is one, and a matrix has no axis for it.
    The port "step" is float64 whatever the precision.
    """

    def __init__(
        self,
        graph: OnnxGraph,
        given: Collection[Operation],
        supply: Supply,
        anchor: str,
        *,
        single: bool = False,
    ) -> None:
        self._graph, self._given, self._supply = graph, set(given), supply
        self._anchor, self._single = anchor, single
        self._rows: dict[Operation, str] = {}
        self._constants: dict[tuple[Operation, int], str] = {}

    def value(self, wanted: Operation) -> str:
        """Return the name of this value."""
        for x in in_order([wanted], [*self._given, *self._rows]):
            if not isinstance(x, Constant):
                self._rows[x] = self._translated(x)
        return self._batched(wanted)

    def _row(self, x: Operation) -> str:
        """Name a value where a constant may broadcast."""
        if isinstance(x, Constant):
            return self._constant(x, 1)
        return self._supply(x, None) if x in self._given else self._rows[x]

    def _batched(self, x: Operation) -> str:
        graph = self._graph
        if self._single or not isinstance(x, Constant):
            return self._row(x)
        column = graph.node("Gather", self._anchor, graph.constant([0], "int64"), axis=1)
        return graph.node("Add", graph.node("Mul", column, 0.0), self._row(x))

    def _constant(self, x: Constant, rows: int) -> str:
        if (x, rows) not in self._constants:
            self._constants[x, rows] = self._graph.constant(x.values.reshape(rows, -1))
        return self._constants[x, rows]

    def _matrix(self, x: Operation, rows: int) -> str:
        if isinstance(x, Constant):
            return self._constant(x, rows)
        if x in self._given:
            return self._supply(x, rows)
        shape = [x.width // rows] if self._single else [rows, x.width // rows]
        return self._graph.reshape(self._rows[x], *shape)

    def _translated(self, x: Operation) -> str:
        graph, first = self._graph, x.operands[0]
        match x:
            case Affine():
                return self._affine(x)
            case MatMul():
                left = self._matrix(first, first.width // x.inner)
                product = graph.node("MatMul", left, self._matrix(x.operands[1], x.inner))
                return graph.reshape(product, x.width)
            case Add() | Multiply():
                operator = "Add" if isinstance(x, Add) else "Mul"
                return graph.node(operator, *map(self._row, x.operands))
            case Map():
                return _mapped(graph, x.function, self._row(first))
            case Take():
                parts = [self._batched(operand) for operand in x.operands]
                whole = graph.node("Concat", *parts, axis=1) if parts[1:] else parts[0]
                if x.only_joins:
                    return whole
                return graph.node("Gather", whole, graph.constant(x.indices, "int64"), axis=1)
            case Maximum():
                return graph.node("ReduceMax", self._row(first), axes=[1])
            case Wave():
                return _waves(graph, x, self._row(first))
            case Lookup():
                row = _exact(
                    graph, "Min", _exact(graph, "Max", self._row(first), 0.0), len(x.table) - 1.0
                )
                return graph.node(
                    "Gather", x.table, graph.reshape(graph.cast(row, "int64")), axis=0
                )
        raise ValueError(f"{x} was not given")

    def _affine(self, x: Affine) -> str:
        graph, bias = self._graph, x.operands[0]
        total = [] if isinstance(bias, Constant) and not bias.values.any() else [self._row(bias)]
        for source, weights in x.products:
            row, matrix = self._batched(source), self._matrix(weights, source.width)
            shared = isinstance(weights, Constant)
            if self._single or (shared and graph.precision == "float32"):
                total = [graph.node("Gemm", row, matrix, *total)]
            elif shared:
                # tract cannot add within a Gemm in float64.
                own = graph.node("Gemm", row, matrix)
                total = [graph.node("Add", own, *total) if total else own]
            else:
                own = graph.node("MatMul", graph.reshape(row, 1, source.width), matrix)
                own = graph.reshape(own, x.width)
                total = [graph.node("Add", own, *total) if total else own]
        return total[0]


def truncated(graph: OnnxGraph, value: str) -> str:
    """Round float64 towards zero. Some runtimes have no Floor in float64, and others no Round."""
    return graph.cast(graph.cast(value, "int64"), "float64")


def _exact(graph: OnnxGraph, operator: str, value: str, operand: Array | float) -> str:
    return graph.node(operator, value, graph.constant(operand, "float64"))


def _waves(graph: OnnxGraph, x: Wave, step: str) -> str:
    # The count is taken digit by digit, each with its own part of a turn. No product is then large,
    # and so the phase holds even in a host that computes float64 in float32.
    upper, lower = (truncated(graph, _exact(graph, "Div", step, _PLACES * k)) for k in (_BASE, 1))
    digits = graph.node("Sub", lower, _exact(graph, "Mul", upper, _BASE))
    turns = _exact(graph, "MatMul", digits, np.outer(_PLACES, x.frequencies) % 1)
    turns = _exact(graph, "Add", turns, x.phases)
    angles = _exact(graph, "Mul", graph.node("Sub", turns, truncated(graph, turns)), 2 * np.pi)
    return graph.node("Sin", graph.cast(angles, graph.precision))


def _mapped(graph: OnnxGraph, function: Function, value: str) -> str:
    if function == "clip":
        return graph.node("Clip", value, -1.0, 1.0)
    if function == "heaviside":
        return graph.node("Sub", 1.0, graph.cast(graph.node("Less", value, 0.0), graph.precision))
    if function == "tanh" and graph.precision == "float64":
        # The cap changes no result. It keeps old versions of onnxruntime from fusing the product
        # with the tanh, into a kernel that they do not have in float64.
        return graph.node("Tanh", graph.node("Min", value, 40.0))
    if function == "relu" and graph.precision == "float64":
        return graph.node("Max", value, 0.0)
    if function == "elu" and graph.precision == "float64":
        below = graph.node("Sub", graph.node("Exp", graph.node("Min", value, 0.0)), 1.0)
        return graph.node("Add", graph.node("Max", value, 0.0), below)
    return graph.node(function.capitalize(), value)
