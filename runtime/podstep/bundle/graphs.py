"""The ONNX graphs that a bundle holds for other hosts: their ports, and that they are harmless.

podstep runs none of them, but graphs that it makes from the same program. It checks them all the
same, since ONNX can read files and loop for ever, and a bundle that loads may be passed on.
"""

from podstep.bundle.archive import MANIFEST, REMEDY
from podstep.errors import PodstepError
from podstep.graphs.graph import ELEMENTS, Tensors
from podstep.graphs.protobuf import Message
from podstep.surrogate import Surrogate

_OPERATORS = {"Abs", "Add", "Cast", "Clip", "Concat", "Div", "Elu", "Exp", "Gather", "Gemm"}
_OPERATORS |= {"Identity", "Less", "Log", "MatMul", "Max", "Min", "Mul", "Reciprocal", "ReduceMax"}
_OPERATORS |= {"Relu", "Reshape", "Round", "Sin", "Slice", "Sqrt", "Sub", "Tanh"}


def graph_ports(surrogate: Surrogate) -> dict[str, tuple[Tensors, Tensors]]:
    """Return the inputs and the outputs of each graph. One that would have no width is left out."""
    stepper, description = surrogate.stepper, surrogate.description
    n, p, m = stepper.state_size, len(description.parameters), len(description.inputs)
    program = stepper.step_program
    prepared = sum(x.width for x in program.frontier(lambda x: x.hoisted))
    driven = {
        "inputs": m,
        "next_inputs": m * bool(len(stepper.ramped)),
        "time": program.ports.get("step", 0),
    }

    def ports(**widths: int) -> Tensors:
        return {
            name: ("float64" if name == "time" else description.precision, ("batch", width))
            for name, width in widths.items()
            if width
        }

    graphs = {
        "stepper.onnx": (ports(state=n, parameters=p, **driven), ports(next_state=n)),
        "start.onnx": (ports(parameters=p), ports(state=n)),
    }
    if description.outputs:
        graphs["outputs.onnx"] = ports(state=n), ports(outputs=len(description.outputs))
    if stepper.feeds_through:
        graphs["feed.onnx"] = ports(state=n, parameters=p, inputs=m), ports(fed_state=n)
    if prepared:
        graphs["prepare.onnx"] = ports(parameters=p), ports(prepared=prepared)
        graphs["prepared_stepper.onnx"] = (
            ports(state=n, prepared=prepared, **driven),
            ports(next_state=n),
        )
    return graphs


def check_graph(name: str, content: bytes, ports: tuple[Tensors, Tensors] | None) -> None:
    """Refuse a graph that holds more than podstep writes, or whose ports are not those given."""
    try:
        model = Message(content)
        graph = model.message(7)
        if not graph.fields or model.fields.keys() & {20, 25}:
            raise ValueError("it has no graph, or defines functions of its own")
        if 15 in graph.fields or any(
            13 in x.fields or any(x.integers(14)) for x in graph.messages(5)
        ):
            raise ValueError("it names external files, which podstep never reads")
        for node in graph.messages(1):
            if node.text(7) or node.text(4) not in _OPERATORS:
                raise ValueError(
                    f"it uses the operator {node.text(4)[:40]!r}, which is not allowed"
                )
            # Only whole numbers: a tensor or a graph could name external files too.
            if any(attribute.fields.keys() - {1, 3, 8, 20} for attribute in node.messages(5)):
                raise ValueError(f"its {node.text(4)} has an attribute that is not allowed")
        found = tuple(dict(map(_port, graph.messages(side))) for side in (11, 12))
    except ValueError as error:
        raise PodstepError(f"{name} is not a valid ONNX graph: {error}. {REMEDY}") from None
    if ports not in (None, found):
        raise PodstepError(
            f"{name} disagrees with {MANIFEST}: it has {found}, where {ports} are due. {REMEDY}"
        )


def _port(value: Message) -> tuple[str, tuple[str, tuple[int | str, ...]]]:
    tensor = value.message(2).message(1)
    element = next((k for k, v in ELEMENTS.items() if v == sum(tensor.integers(1))), "another type")
    axes = tensor.message(2).messages(1)
    return value.text(1), (element, tuple(axis.text(2) or sum(axis.integers(1)) for axis in axes))
