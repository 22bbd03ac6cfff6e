"""The graphs of a bundle: physical units in, all scaling inside, for any ONNX host."""

import numpy as np

from podstep.bundle.graphs import graph_ports
from podstep.graphs.graph import OnnxGraph, Tensors, onnx_file
from podstep.graphs.translation import Translation, truncated
from podstep.program import Expression, Program, call, concatenate, port
from podstep.program.operations import Constant, Operation, Port
from podstep.stepper import Scaling
from podstep.surrogate import Surrogate


def portable_graphs(surrogate: Surrogate) -> dict[str, bytes]:
    """Return the content of each graph's file, by its name."""
    program, step = surrogate.stepper.program, surrogate.stepper.step_program
    learned = Expression.of(program.results["learned_start"])
    hoisted = step.frontier(lambda x: x.hoisted)
    coefficients = port("state", surrogate.stepper.state_size)[: surrogate.stepper.rank]
    start = call(program.only("initial_state"), coefficients=learned)["initial_state"]
    prepared = concatenate([Expression.of(x) for x in hoisted or [learned.operation]])
    results = {
        "outputs.onnx": surrogate.readout.written(coefficients).operation,
        "start.onnx": start.operation,
        "prepare.onnx": prepared.operation,
    }
    if surrogate.stepper.feeds_through:
        results["feed.onnx"] = program.results["fed_state"]
    return {
        name: _graph(
            surrogate, name, results.get(name, step.results["next_state"]), hoisted, *ports
        )
        for name, ports in graph_ports(surrogate).items()
    }


def _graph(
    surrogate: Surrogate,
    name: str,
    result: Operation,
    hoisted: list[Operation],
    inputs: Tensors,
    outputs: Tensors,
) -> bytes:
    graph, given = OnnxGraph(surrogate.description.precision), dict[Operation, str]()
    if "prepared" in inputs:
        for x, end in zip(hoisted, np.cumsum([x.width for x in hoisted]), strict=True):
            bounds = (graph.constant([value], "int64") for value in (end - x.width, end, 1))
            given[x] = graph.node("Slice", "prepared", *bounds)
    for x in Program.of({name: result}).after(given).operations:
        if isinstance(x, Port):
            given[x] = _port(graph, x.name, surrogate)

    def supply(x: Operation, rows: int | None) -> str:
        return graph.reshape(given[x], rows, x.width // rows) if rows else given[x]

    # Without an input there is no batch, and so the graph gives one of one.
    single = not inputs and isinstance(result, Constant)
    value = Translation(graph, given, supply, next(iter(inputs), ""), single=single).value(result)
    return onnx_file(graph.finish(name.removesuffix(".onnx"), inputs, outputs, value))


def _port(graph: OnnxGraph, name: str, surrogate: Surrogate) -> str:
    """Return a port of the program, from those of the graph."""
    stepper, description = surrogate.stepper, surrogate.description
    if name == "state":
        return name
    if name == "step":
        # The half makes the truncation a rounding.
        origin = graph.constant(description.start_time, "float64")
        steps = graph.node(
            "Div", graph.node("Sub", "time", origin), graph.constant(description.dt, "float64")
        )
        return truncated(graph, graph.node("Add", steps, graph.constant(0.5, "float64")))
    return _scaled(
        graph, name, stepper.parameter_scaling if name == "parameters" else stepper.input_scaling
    )


def _scaled(graph: OnnxGraph, value: str, scaling: Scaling) -> str:
    logarithmic = scaling.logarithmic
    centre, gain = np.where(logarithmic, 0, [scaling.centre, scaling.gain])
    # The centre is taken off in two parts: rounding one such as 101325.3 would shift the range.
    rounded = centre.astype(graph.precision)
    scaled = graph.node("Mul", graph.node("Sub", value, rounded), gain)
    if (rounded != centre).any():
        scaled = graph.node("Add", scaled, (rounded - centre) * gain)
    if logarithmic.any():
        # The other columns become 1, whose logarithm adds nothing.
        ratio = graph.node("Mul", value, logarithmic * np.exp(-scaling.centre * logarithmic))
        logarithm = graph.node("Log", graph.node("Abs", graph.node("Add", ratio, ~logarithmic)))
        scaled = graph.node("Add", scaled, graph.node("Mul", logarithm, scaling.gain))
    return scaled
