"""The residual network in as few nodes as it can take.

At these sizes onnxruntime's time goes into calling nodes, not into arithmetic. So the sums and
contractions between blocks are multiplied into the weights, which leaves one product for each
value that a layer depends on. The state is then also rounded only once in a step.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array
from podstep.stepper import Layer, Stepper
from podstep_builder.bundle.graph import Graph

Entry = Callable[[Layer], str]
"""Adds the nodes that apply a layer to [state, drive, scaled parameters], and names the result."""

_ROW = ""


@dataclass(frozen=True, eq=False)
class _Sum:
    """`bias + sum(value @ weight)` over values of the graph. `_ROW` is the network's input."""

    weights: Mapping[str, Array]
    bias: Array

    def through(self, layer: Layer) -> "_Sum":
        weights = {value: weight @ layer.weight for value, weight in self.weights.items()}
        return _Sum(weights, self.bias @ layer.weight + layer.bias)

    def plus(self, change: "_Sum") -> "_Sum":
        width = len(change.bias)
        weights = {value: weight[:, :width] for value, weight in self.weights.items()}
        for value, weight in change.weights.items():
            weights[value] = weights.get(value, 0) + weight
        return _Sum(weights, self.bias[:width] + change.bias)


def state_change(
    graph: Graph, stepper: Stepper, enter: Entry, tables: Callable[[Array], str] | None
) -> str:
    """Add the nodes that give `next_state - state`.

    `tables`, if the stepper has any, adds the nodes for their terms plus the bias that it is given.
    """

    def add_up(total: _Sum, so_far: str | None) -> str:
        direct = total.weights.get(_ROW)
        if direct is not None and (direct.any() or (so_far is None and len(total.weights) == 1)):
            entered = enter(Layer(direct, total.bias * (so_far is None)))
            so_far = entered if so_far is None else graph.node("Add", entered, so_far)
        result = graph.constant(total.bias) if so_far is None else so_far
        for value, weight in total.weights.items():
            result = result if value == _ROW else graph.affine(value, weight, result)
        return result

    n = stepper.state_size
    width = n + stepper.drive_size + stepper.degrees.shape[1]
    stream = _Sum({_ROW: np.eye(width)}, np.zeros(width))
    for block in stepper.blocks:
        hidden = stream
        for layer in block[:-1]:
            value = graph.activate(add_up(hidden.through(layer), None), stepper.activation)
            hidden = _Sum({value: np.eye(len(layer.bias))}, np.zeros(len(layer.bias)))
        stream = stream.plus(hidden.through(block[-1]))
    change = stream.plus(_Sum({_ROW: -np.eye(width, n)}, np.zeros(n)))
    return add_up(change, None if tables is None else tables(change.bias))
