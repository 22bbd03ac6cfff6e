"""The graphs that the runtime runs, with all that depends on the parameters alone taken out.

Both work on a row [state, drive, scaled parameters, 1], which the runtime scales in float64.
`matrix` is what the tables come to for the run's parameters, with a row for each entry of that.
"""

from dataclasses import replace

import numpy as np

from podstep.bundle.graphs import Ports
from podstep.stepper import Layer, Stepper
from podstep.surrogate import Surrogate
from podstep_builder.bundle.graph import Graph, next_state, serialise


def step_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph of one step of one run."""
    graph = Graph(surrogate.description.precision)
    result = _step(graph, surrogate.stepper, ports, "state", "row")
    return serialise(graph.finish("step", ports, result))


def rollout_graph(surrogate: Surrogate, ports: Ports) -> bytes:
    """Return the graph that scans over the steps of a batch of runs."""
    real = surrogate.description.precision
    state, (_, signals) = ports.inputs["state"], ports.inputs["signals"]
    body = Graph(real, prefix="body_")
    result = _step(body, surrogate.stepper, ports, "before", body.join("before", "signal"))
    inner = Ports({"before": state, "signal": (real, signals[1:])}, {"after": state, "kept": state})
    scanned = body.finish("step", inner, result, body.node("Identity", result))
    graph = Graph(real)
    _, states = graph.node_with_outputs(
        2, "Scan", "state", "signals", body=scanned, num_scan_inputs=1
    )
    return serialise(graph.finish("rollout", ports, states))


def _step(graph: Graph, stepper: Stepper, ports: Ports, state: str, row: str) -> str:
    linear = graph.node("MatMul", row, "matrix") if "matrix" in ports.inputs else None
    if stepper.blocks:
        (first, *layers), *blocks = stepper.blocks
        padded = Layer(np.vstack([first.weight, np.zeros_like(first.bias)]), first.bias)
        stepper = replace(stepper, blocks=((padded, *layers), *blocks))
    return next_state(graph, stepper, state, row, linear)
