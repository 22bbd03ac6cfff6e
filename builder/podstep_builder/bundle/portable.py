"""`stepper.onnx` and `start.onnx`: physical units in, all scaling inside, for any ONNX host."""

import numpy as np

from podstep.arrays import Array
from podstep.bundle.graphs import Ports
from podstep.stepper import Layer, Scaling, Stepper
from podstep.surrogate import Surrogate
from podstep_builder.bundle.graph import Graph, serialise
from podstep_builder.bundle.network import state_change


def stepper_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph of one step."""
    stepper, graph = surrogate.stepper, Graph(surrogate.description.precision)
    drive = _drive(graph, surrogate, ports)
    scaled = _scaled_parameters(graph, stepper)
    table = _stacked_tables(stepper)
    row = graph.join("state", *drive, *scaled) if stepper.blocks or not len(table) else ""

    def enter(layer: Layer) -> str:
        return graph.affine(row, layer.weight, layer.bias)

    def tables(bias: Array) -> str:
        # The first feature is 1.
        table[0, -1] += bias
        features = _features(graph, stepper, scaled, len(table))
        return _tabulated(graph, graph.join("state", *drive), features, table)

    change = state_change(graph, stepper, enter, tables if len(table) else None)
    result = graph.node("Add", "state", change)
    return serialise(graph.finish("stepper", ports, result))


def start_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph of the initial state. Without parameters, it gives a batch of one."""
    stepper, graph = surrogate.stepper, Graph(surrogate.description.precision)
    if not ports.inputs:
        state = graph.node("Identity", stepper.start(np.zeros((1, 0))))
        return serialise(graph.finish("start", ports, state))
    scaled = _scaled_parameters(graph, stepper)
    terms, memory = _at_least_one(stepper.start_coefficients), _at_least_one(stepper.start_memory)
    state = graph.node("MatMul", _products(graph, stepper, scaled[0], len(terms)), terms)
    if stepper.state_size > stepper.rank:
        features = _features(graph, stepper, scaled, len(memory))
        state = graph.join(state, _tabulated(graph, state, features, memory))
    return serialise(graph.finish("start", ports, state))


def _stacked_tables(stepper: Stepper) -> Array:
    """Return the terms of A above those of B: (features, n + e + 1, n)."""
    n, count = stepper.state_size, max(len(stepper.transition), len(stepper.forcing))
    table = np.zeros((count, n + stepper.drive_size + 1, n))
    table[: len(stepper.transition), :n] = stepper.transition
    table[: len(stepper.forcing), n:] = stepper.forcing
    return table


def _at_least_one(table: Array) -> Array:
    return table if len(table) else np.zeros((1, *table.shape[1:]))


def _scaled_parameters(graph: Graph, stepper: Stepper) -> list[str]:
    scaling = stepper.parameter_scaling
    return [_scale(graph, "parameters", scaling)] if len(scaling.gain) else []


def _scale(graph: Graph, value: str, scaling: Scaling) -> str:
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


def _drive(graph: Graph, surrogate: Surrogate, ports: Ports) -> list[str]:
    stepper, description = surrogate.stepper, surrogate.description
    parts = []
    if "inputs" in ports.inputs:
        parts.append(_scale(graph, "inputs", stepper.input_scaling))
    if "next_inputs" in ports.inputs:
        selection = np.diag(stepper.input_scaling.gain)[:, stepper.ramped]
        parts.append(graph.node("MatMul", graph.node("Sub", "next_inputs", "inputs"), selection))
    if "time" not in ports.inputs:
        return parts

    def exact(operator: str, value: str, operand: Array | float) -> str:
        return graph.node(operator, value, graph.constant(operand, "float64"))

    elapsed = exact("Sub", "time", description.start_time)
    number = graph.node("Round", exact("Div", elapsed, description.dt))
    if count := len(stepper.frequencies):
        cycles = exact("Mul", number, np.tile(stepper.frequencies, 2))
        # A cosine is a sine a quarter of a cycle on: old runtimes have no Cos in float64.
        cycles = exact("Add", cycles, np.repeat([0.0, 0.25], count))
        phase = exact("Mul", graph.node("Sub", cycles, graph.node("Round", cycles)), 2 * np.pi)
        parts.append(graph.node("Sin", graph.cast(phase, graph.precision)))
    if stepper.schedule.shape[1]:
        row = exact("Min", exact("Max", number, 0.0), len(stepper.schedule) - 1.0)
        index = graph.node("Reshape", graph.cast(row, "int64"), graph.constant([-1], "int64"))
        parts.append(graph.node("Gather", stepper.schedule, index, axis=0))
    return parts


def _features(graph: Graph, stepper: Stepper, scaled: list[str], count: int) -> str | None:
    """Return the first `count` features, or None if there is only the constant one."""
    return _products(graph, stepper, scaled[0], count) if scaled and count > 1 else None


def _products(graph: Graph, stepper: Stepper, scaled: str, count: int) -> str:
    """Return the first `count` Chebyshev features, (batch, count)."""
    size = stepper.degrees.shape[1]
    degrees = stepper.degrees[:count] if len(stepper.degrees) else np.zeros((1, size), int)
    polynomials = [graph.node("Add", graph.node("Mul", scaled, 0.0), 1.0), scaled]
    twice = graph.node("Add", scaled, scaled) if degrees.max() > 1 else ""
    for _ in range(2, degrees.max() + 1):
        product = graph.node("Mul", twice, polynomials[-1])
        polynomials.append(graph.node("Sub", product, polynomials[-2]))
    table = graph.join(*polynomials)
    columns = (degrees * size + np.arange(size)).T
    factors = [graph.node("Gather", table, graph.constant(c, "int64"), axis=1) for c in columns]
    features = factors[0]
    for factor in factors[1:]:
        features = graph.node("Mul", features, factor)
    return features


def _tabulated(graph: Graph, values: str, features: str | None, table: Array) -> str:
    """Return `[values, 1] @ sum(features[f] * table[f])`, without a matrix for each member."""
    count, _, width = table.shape
    if features is None:
        total = table.sum(axis=0)
        return graph.affine(values, total[:-1], total[-1])
    side_by_side = np.concatenate(list(table), axis=1)
    terms = graph.affine(values, side_by_side[:-1], side_by_side[-1])

    def reshape(value: str, *shape: int) -> str:
        return graph.node("Reshape", value, graph.constant([-1, *shape], "int64"))

    weighted = graph.node("MatMul", reshape(features, 1, count), reshape(terms, count, width))
    return reshape(weighted, width)
