"""The ONNX graphs of a bundle: their ports, and the proof that they are harmless.

ONNX is a programming language, in which a graph can read files, loop for ever or fill the memory.
So a graph may hold only what podstep itself writes. The tuned graphs, which are the only ones that
the runtime runs, must also be unable to make any value larger than a row for each batch member.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from podstep import limits
from podstep.bundle.archive import MANIFEST, REMEDY
from podstep.bundle.protobuf import Message
from podstep.errors import PodstepError
from podstep.surrogate import Surrogate

STEP, ROLLOUT = "tuned/step.onnx", "tuned/rollout.onnx"

Port = tuple[str, tuple[int | str, ...]]
"""The element type, and the size or the name of each axis."""

_TYPES = {1: "float32", 7: "int64", 11: "float64"}
_ROWWISE = {"Add", "Concat", "Elu", "Exp", "Gemm", "Identity", "MatMul", "Min", "Relu", "Slice"}
_ROWWISE |= {"Sub", "Tanh"}
_PORTABLE = _ROWWISE | {"Abs", "Cast", "Div", "Gather", "Log", "Max", "Mul", "Reshape", "Round"}
_PORTABLE |= {"Sin"}
_LAST_AXIS = 2**64 - 1


@dataclass(frozen=True)
class Ports:
    """What a graph takes and gives, in order."""

    inputs: Mapping[str, Port]
    outputs: Mapping[str, Port]


def graph_ports(surrogate: Surrogate) -> dict[str, Ports]:
    """Return the ports of each graph. One that would have no width is left out."""
    stepper, real = surrogate.stepper, surrogate.description.precision
    n, p, m = stepper.state_size, stepper.degrees.shape[1], len(surrogate.description.inputs)
    signals = stepper.drive_size + p + 1
    tables = n if len(stepper.transition) or len(stepper.forcing) else 0
    clock = int(len(stepper.frequencies) > 0 or stepper.schedule.shape[1] > 0)

    def ports(**shapes: tuple[int | str, ...]) -> dict[str, Port]:
        return {
            name: ("float64" if name == "time" else real, shape)
            for name, shape in shapes.items()
            if shape[-1]
        }

    return {
        "stepper.onnx": Ports(
            ports(
                state=("batch", n),
                parameters=("batch", p),
                inputs=("batch", m),
                next_inputs=("batch", m if len(stepper.ramped) else 0),
                time=("batch", clock),
            ),
            ports(next_state=("batch", n)),
        ),
        "start.onnx": Ports(ports(parameters=("batch", p)), ports(state=("batch", n))),
        STEP: Ports(
            ports(state=(1, n), row=(1, n + signals), matrix=(n + signals, tables)),
            ports(next_state=(1, n)),
        ),
        ROLLOUT: Ports(
            ports(
                state=("batch", 1, n),
                signals=("steps", "batch", 1, signals),
                matrix=("batch", n + signals, tables),
            ),
            ports(states=("steps", "batch", 1, n)),
        ),
    }


def check_graph(name: str, content: bytes, ports: Ports) -> None:
    """Refuse a graph that could do harm, or whose ports are not those given."""
    tuned = name in (STEP, ROLLOUT)
    try:
        model = Message(content)
        graph = model.message(7)
        if not graph.fields or model.fields.keys() & {20, 25}:
            raise ValueError("it has no graph, or defines functions of its own")
        _check_body(graph, _ROWWISE if tuned else _PORTABLE, {}, may_scan=name == ROLLOUT)
        found = Ports(dict(map(_port, graph.messages(11))), dict(map(_port, graph.messages(12))))
    except ValueError as error:
        raise PodstepError(f"{name} is not an ONNX graph of podstep's: {error}. {REMEDY}") from None
    if found != ports:
        raise PodstepError(
            f"{name} disagrees with {MANIFEST}: it has {found}, where {ports} are due. {REMEDY}"
        )


def _check_body(
    graph: Message, operators: set[str], outer: Mapping[str, tuple[int, ...]], *, may_scan: bool
) -> None:
    if 15 in graph.fields:
        raise ValueError("it has sparse constants, which could name external files")
    matrices = {**outer, **dict(map(_constant, graph.messages(5)))}
    for node in graph.messages(1):
        operator = node.text(4)
        attributes = {attribute.text(1): attribute for attribute in node.messages(5)}
        for attribute in attributes.values():
            for tensor in (*attribute.messages(5), *attribute.messages(10)):
                _constant(tensor)
        if node.text(7) or (operator not in operators and not (may_scan and operator == "Scan")):
            raise ValueError(f"it uses the operator {operator[:40]!r}, which is not allowed here")
        if operator == "Scan":
            _check_body(attributes["body"].message(6), operators, matrices, may_scan=False)


def _constant(tensor: Message) -> tuple[str, tuple[int, ...]]:
    if 13 in tensor.fields or any(tensor.integers(14)):
        raise ValueError("it names external files, which podstep never reads")
    return tensor.text(8), tuple(tensor.integers(1))


def _port(value: Message) -> tuple[str, Port]:
    tensor = value.message(2).message(1)
    element = _TYPES.get(sum(tensor.integers(1)), "another type")
    axes = tensor.message(2).messages(1)
    return value.text(1), (element, tuple(axis.text(2) or sum(axis.integers(1)) for axis in axes))
