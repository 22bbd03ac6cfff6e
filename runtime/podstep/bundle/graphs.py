"""The ONNX graphs of a bundle, and the ports that each must have."""

from collections.abc import Mapping
from dataclasses import dataclass

from podstep.bundle.archive import MANIFEST, REMEDY
from podstep.bundle.graph_safety import check_sizes, read_graph
from podstep.bundle.protobuf import Message
from podstep.errors import PodstepError
from podstep.surrogate import Surrogate

STEP, ROLLOUT, BATCH = "tuned/step.onnx", "tuned/rollout.onnx", "tuned/batch.onnx"
"""The only graphs that the runtime runs."""

Port = tuple[str, tuple[int | str, ...]]
"""The element type, and the size or the name of each axis."""

_TYPES = {1: "float32", 7: "int64", 11: "float64"}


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
                state=(1, n),
                signals=("steps", 1, signals),
                transition=(n, tables),
                forcing=(signals, tables),
            ),
            ports(changes=("steps", 1, n)),
        ),
        BATCH: Ports(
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
    try:
        model = Message(content)
        message = model.message(7)
        if not message.fields or model.fields.keys() & {20, 25}:
            raise ValueError("it has no graph, or defines functions of its own")
        graph = read_graph(message, may_scan=name in (ROLLOUT, BATCH))
        found = Ports(*(dict(map(_port, message.messages(side))) for side in (11, 12)))
        if found != ports:
            raise PodstepError(
                f"{name} disagrees with {MANIFEST}: it has {found}, where {ports} are due. {REMEDY}"
            )
        if name in (STEP, ROLLOUT, BATCH):
            rows = {port: int(shape[-1]) for port, (_, shape) in ports.inputs.items()}
            matrices = rows.keys() - {"state", "row", "signals"}
            weights = {port: (1, rows.pop(port)) for port in matrices}
            check_sizes(graph, rows, weights)
    except ValueError as error:
        raise PodstepError(f"{name} is not a valid ONNX graph: {error}. {REMEDY}") from None


def _port(value: Message) -> tuple[str, Port]:
    tensor = value.message(2).message(1)
    element = _TYPES.get(sum(tensor.integers(1)), "another type")
    axes = tensor.message(2).messages(1)
    return value.text(1), (element, tuple(axis.text(2) or sum(axis.integers(1)) for axis in axes))
