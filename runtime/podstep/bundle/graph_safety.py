"""Make sure that an ONNX graph is harmless. A fault is raised as `ValueError`.

ONNX is a programming language, in which a graph can read files, loop for ever or fill the memory.
So a graph may hold only what podstep itself writes. The numbers below are those of `onnx.proto`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from podstep import limits
from podstep.bundle.protobuf import Message

_ELEMENTWISE = {"Add", "Elu", "Exp", "Identity", "Min", "Relu", "Sub", "Tanh"}
_OPERATORS = _ELEMENTWISE | {"Abs", "Cast", "Concat", "Div", "Gather", "Gemm", "Log", "MatMul"}
_OPERATORS |= {"Max", "Mul", "Reshape", "Round", "Sin"}
_MINUS_ONE = 2**64 - 1
T = TypeVar("T")


@dataclass(frozen=True)
class Node:
    """One operation, with its integer attributes, and its body if it is a scan."""

    operator: str
    inputs: list[str]
    outputs: list[str]
    attributes: Mapping[str, int]
    body: "Graph | None"


@dataclass(frozen=True)
class Graph:
    """What of a graph bears on its safety."""

    constants: Mapping[str, tuple[int, ...]]
    nodes: list[Node]
    inputs: list[str]


def read_graph(graph: Message, *, may_scan: bool) -> Graph:
    """Return the graph, unless it names files, loops, or uses an operator that podstep does not."""
    if 15 in graph.fields:
        raise ValueError("it has sparse constants, which could name external files")
    constants = _unique([_constant(tensor) for tensor in graph.messages(5)])
    nodes = [_node(node, may_scan) for node in graph.messages(1)]
    return Graph(constants, nodes, [port.text(1) for port in graph.messages(11)])


def check_sizes(
    graph: Graph, rows: Mapping[str, int], weights: Mapping[str, tuple[int, ...]]
) -> int:
    """Refuse a graph that could compute more than a few rows of numbers for each step and run.

    `rows` gives the width of each value that has such a row, and `weights` the shape of the others.
    Return the sum of the widths of all that the graph computes.
    """
    known = _unique([*weights.items(), *graph.constants.items(), *((name, ()) for name in rows)])
    weights, rows, total = {**weights, **graph.constants}, dict(rows), 0
    for node in graph.nodes:
        first, *others = node.inputs
        if first not in rows or any(name in known for name in node.outputs):
            raise ValueError(f"its {node.operator} does not work on rows")
        if node.body is not None:
            if first != "state" or node.attributes != {"num_scan_inputs": len(others)}:
                raise ValueError("it scans over something other than the steps")
            widths = [rows.get(name, limits.GRAPH_WIDTH + 1) for name in node.inputs]
            inner = dict(zip(node.body.inputs, widths, strict=True))
            total += sum(widths) + check_sizes(node.body, inner, weights)
        else:
            (output,) = node.outputs
            rows[output] = _width(node, rows, weights)
            total += rows[output]
        known |= dict.fromkeys(node.outputs, ())
        if total > limits.GRAPH_WIDTH:
            raise ValueError(f"a step computes more numbers than the limit, {limits.GRAPH_WIDTH:,}")
    return total


def _width(node: Node, rows: Mapping[str, int], weights: Mapping[str, tuple[int, ...]]) -> int:
    def width(name: str) -> int:
        if name not in rows and len(weights.get(name, (0, 0))) > 1:
            raise ValueError(f"its {node.operator} would broadcast a matrix")
        return rows[name] if name in rows else math.prod(weights[name])

    if node.operator == "Concat" and node.attributes == {"axis": _MINUS_ONE}:
        return sum(map(width, node.inputs))
    if node.operator in _ELEMENTWISE:
        return max(map(width, node.inputs))
    if node.operator in ("Gemm", "MatMul") and not node.attributes:
        _, weight, *bias = node.inputs
        if len(weights.get(weight, ())) == 2:
            return max([weights[weight][1], *map(width, bias)])
    raise ValueError(f"its {node.operator} could make a value of any size")


def _node(node: Message, may_scan: bool) -> Node:
    operator, body = node.text(4), None
    attributes = _unique([(attribute.text(1), attribute) for attribute in node.messages(5)])
    for attribute in attributes.values():
        for tensor in (*attribute.messages(5), *attribute.messages(10)):
            _constant(tensor)
    if may_scan and operator == "Scan" and "body" in attributes:
        holder = attributes.pop("body")
        body = read_graph(holder.message(6), may_scan=False)
        _check_plain(holder, operator, 6)
    if node.text(7) or (operator not in _OPERATORS and body is None):
        raise ValueError(f"it uses the operator {operator[:40]!r}, which is not allowed")
    for attribute in attributes.values():
        _check_plain(attribute, operator, 3)
    integers = {name: [0, *attribute.integers(3)][-1] for name, attribute in attributes.items()}
    return Node(operator, node.texts(1), node.texts(2), integers, body)


def _check_plain(attribute: Message, operator: str, value_field: int) -> None:
    if attribute.fields.keys() - {1, 20, value_field}:
        raise ValueError(f"its {operator} has an attribute that is not allowed")


def _constant(tensor: Message) -> tuple[str, tuple[int, ...]]:
    if 13 in tensor.fields or any(tensor.integers(14)):
        raise ValueError("it names external files, which podstep never reads")
    shape = tuple(tensor.integers(1))
    if len(shape) > 2 or 4 * math.prod(shape) > tensor.size(9):
        raise ValueError("it has a constant that is larger than its data")
    return tensor.text(8), shape


def _unique(pairs: list[tuple[str, T]]) -> dict[str, T]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("it uses a name twice")
    return dict(pairs)
