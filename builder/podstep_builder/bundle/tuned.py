"""The graphs that the runtime runs, with all that depends on the parameters alone taken out.

The runtime scales in float64, and gives them `signals`: [drive, scaled parameters, 1]. A `row` is
[state, signals]. `matrix` is what the tables come to for a run's parameters, with a row for each
entry of that, and `transition` and `forcing` are its rows for the state and for the signals.
"""

import numpy as np

from podstep.arrays import Array
from podstep.bundle.graphs import Ports
from podstep.stepper import Layer, Stepper
from podstep.surrogate import Surrogate
from podstep_builder.bundle.graph import Graph, serialise
from podstep_builder.bundle.network import state_change


def step_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph of one step of one run."""
    graph = Graph(surrogate.description.precision)
    change = _change_from_row(graph, surrogate.stepper, ports, "row")
    return serialise(graph.finish("step", ports, graph.node("Add", "state", change)))


def rollout_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph that scans over the steps of one run, and gives the change in each.

    What the signals contribute is computed for all steps at once, ahead of the scan. Giving the
    changes saves the node that would copy each state: their running sum is the same to the bit.
    """
    real, n = surrogate.description.precision, surrogate.stepper.state_size
    graph, body = Graph(real, flat=False), Graph(real, prefix="body_")
    scanned, inner = [], {"before": ports.inputs["state"]}

    def each_step(value: str, width: int) -> str:
        scanned.append(value)
        inner[f"term{len(scanned)}"] = (real, (1, width))
        return f"term{len(scanned)}"

    def enter(layer: Layer) -> str:
        ahead = graph.node("MatMul", "signals", np.vstack([layer.weight[n:], layer.bias]))
        return body.affine("before", layer.weight[:n], each_step(ahead, len(layer.bias)))

    def tables(bias: Array) -> str:
        ahead = graph.affine("signals", "forcing", bias)
        return body.affine("before", "transition", each_step(ahead, n))

    change = state_change(body, surrogate.stepper, enter, tables if len(ports.inputs) > 2 else None)
    outputs = dict.fromkeys(("after", "change"), inner["before"])
    step = body.finish("step", Ports(inner, outputs), body.node("Add", "before", change), change)
    return serialise(graph.finish("rollout", ports, graph.scan("state", scanned, step)))


def batch_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph that scans over the steps of many runs, each with a matrix of its own."""
    real = surrogate.description.precision
    graph, body = Graph(real, flat=False), Graph(real, prefix="body_", flat=False)
    state, (_, signals) = ports.inputs["state"], ports.inputs["signals"]
    change = _change_from_row(body, surrogate.stepper, ports, body.join("before", "signal"))
    after = body.node("Add", "before", change)
    inner = Ports({"before": state, "signal": (real, signals[1:])}, {"after": state, "kept": state})
    step = body.finish("step", inner, after, body.node("Identity", after))
    return serialise(graph.finish("batch", ports, graph.scan("state", ["signals"], step)))


def _change_from_row(graph: Graph, stepper: Stepper, ports: Ports, row: str) -> str:
    def enter(layer: Layer) -> str:
        return graph.affine(row, np.vstack([layer.weight, layer.bias]), None)

    def tables(bias: Array) -> str:
        return graph.affine(row, "matrix", bias if bias.any() else None)

    return state_change(graph, stepper, enter, tables if "matrix" in ports.inputs else None)
