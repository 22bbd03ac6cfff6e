"""The graphs that the default engine runs: one step, and a scan over the steps of one run or many.

Whatever depends on the parameters and the step number alone is left to numpy, in float64. At these
sizes onnxruntime's time goes into calling nodes, not into arithmetic. So all that changes from step
to step lies in one row, and products with its parts are fused into one.
"""

from dataclasses import dataclass

import numpy as np

from podstep.graphs.graph import OnnxGraph, Tensors, onnx_file
from podstep.graphs.translation import Translation
from podstep.program import Program, concatenate, port
from podstep.program.expressions import Expression, constant
from podstep.program.operations import Affine, Operation, Port
from podstep.stepper import Stepper


@dataclass(frozen=True, eq=False)
class FusedStep:
    """A step that reads `row`, its `parts`, and hoisted values."""

    program: Program
    row: Operation
    parts: dict[Operation, slice]
    """The state, the inputs at both ends of the step, and then what the step number decides."""
    hoisted: list[Operation]


@dataclass(frozen=True, eq=False)
class EngineGraph:
    """An ONNX file, and the value and the shape, without a batch, that each input takes."""

    content: bytes
    feeds: dict[str, tuple[Operation, tuple[int, ...]]]


def fused_step(stepper: Stepper) -> FusedStep:
    step, m = stepper.step_program, len(stepper.input_scaling.gain)
    ports = {"state": port("state", stepper.state_size)}
    ports |= {name: port(name, m) for name in ("inputs", "next_inputs") if name in step.ports}
    timed = [x for x in step.frontier(lambda x: x.ports <= {"parameters", "step"}) if not x.hoisted]
    given = [*(value.operation for value in ports.values()), *timed]
    ends = np.cumsum([x.width for x in given]).tolist()
    parts = {x: slice(end - x.width, end) for x, end in zip(given, ends, strict=True)}
    row = concatenate([Expression.of(x) for x in given]).operation

    def fused(x: Operation) -> Operation:
        if not isinstance(x, Affine) or x.ports <= {"parameters", "step"}:
            return x
        own = {
            source: weights for source, weights in x.products if source in parts and weights.hoisted
        }
        if len(own) < 2:
            return x
        blocks = [
            Expression.of(own[p]) if p in own else constant(np.zeros(p.width * x.width))
            for p in parts
        ]
        others = [each for pair in x.products if own.get(pair[0]) is not pair[1] for each in pair]
        return Affine((x.operands[0], row, concatenate(blocks).operation, *others))

    program = step.rewritten(fused)
    return FusedStep(program, row, parts, program.frontier(lambda x: x.hoisted))


def step_graph(step: FusedStep, precision: str) -> EngineGraph:
    """Return the graph of one step of one run."""
    graph = OnnxGraph(precision)
    result, feeds = _body(graph, step, [step.row, *step.parts], single=True)
    inputs = {name: (precision, shape) for name, (_, shape) in feeds.items()}
    outputs = {"next_state": (precision, (1, step.program.results["next_state"].width))}
    return EngineGraph(onnx_file(graph.finish("step", inputs, outputs, result)), feeds)


def scan_graph(step: FusedStep, precision: str, *, single: bool) -> EngineGraph:
    """Return the graph from "first" and a "count" as long as the steps, to all later "states"."""
    graph, body, batch = (
        OnnxGraph(precision),
        OnnxGraph(precision, "body_"),
        1 if single else "batch",
    )
    result, feeds = _body(body, step, list(step.parts), single=single)
    feeds.pop("state", None)
    state = precision, (batch, step.program.results["next_state"].width)
    fixed, each = (
        dict[str, tuple[str, tuple[int | str, ...]]](),
        dict[str, tuple[str, tuple[int | str, ...]]](),
    )
    for name, (x, shape) in feeds.items():
        (fixed if x.hoisted else each)[name] = precision, shape if single else ("batch", *shape)
    each = each or {"count": (precision, (1,))}
    scanned: Tensors = {
        f"all_{name}": (precision, ("steps", *shape)) for name, (_, shape) in each.items()
    }
    inner = body.finish(
        "step", {"state": state, **each}, {"after": state, "kept": state}, result, result
    )
    states = graph.scan("first", list(scanned), inner)
    outputs: Tensors = {"states": (precision, ("steps", *state[1]))}
    whole = graph.finish("scan", {"first": state, **fixed, **scanned}, outputs, states)
    return EngineGraph(onnx_file(whole), feeds)


def _body(
    graph: OnnxGraph, step: FusedStep, changing: list[Operation], *, single: bool
) -> tuple[str, dict[str, tuple[Operation, tuple[int, ...]]]]:
    """Add a step. Return the name of its result, and what it must be fed."""
    given, feeds = [*changing, *step.hoisted], {}

    def supply(x: Operation, rows: int | None) -> str:
        if rows and not x.hoisted:
            return graph.reshape(supply(x, None), *(rows, x.width // rows)[single:])
        name = x.name if isinstance(x, Port) and not rows else f"given{given.index(x)}_{rows or 0}"
        feeds[name] = x, (rows, x.width // rows) if rows else (1, x.width)[not single :]
        return name

    translation = Translation(graph, given, supply, "state", single=single)
    return translation.value(step.program.results["next_state"]), feeds
