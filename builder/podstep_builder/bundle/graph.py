"""Put an ONNX graph together, node by node."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from podstep.bundle.graphs import Port, Ports
from podstep.stepper import Activation, Layer, Stepper

# What onnxruntime on an old edge device loads.
_IR_VERSION, _OPSET = 7, 13


class Graph:
    """A growing list of nodes and constants. A value is known by its name."""

    def __init__(self, precision: str, prefix: str = "") -> None:
        self.precision = precision
        self._prefix = prefix
        self._nodes: list[NodeProto] = []
        self._constants: list[TensorProto] = []

    def constant(self, values: ArrayLike, dtype: str | None = None) -> str:
        name = f"{self._prefix}c{len(self._constants)}"
        array = np.asarray(values, dtype=dtype or self.precision)
        self._constants.append(numpy_helper.from_array(array, name))
        return name

    def node(self, operator: str, *operands: ArrayLike, **attributes: Any) -> str:
        """Add a node. An operand that is not a name becomes a constant."""
        return self.node_with_outputs(1, operator, *operands, **attributes)[0]

    def node_with_outputs(
        self, count: int, operator: str, *operands: ArrayLike, **attributes: Any
    ) -> list[str]:
        names = [value if isinstance(value, str) else self.constant(value) for value in operands]
        outputs = [f"{self._prefix}v{len(self._nodes)}_{i}" for i in range(count)]
        self._nodes.append(helper.make_node(operator, names, outputs, **attributes))
        return outputs

    def join(self, *parts: str) -> str:
        return parts[0] if len(parts) == 1 else self.node("Concat", *parts, axis=-1)

    def leading(self, value: str, width: int) -> str:
        """Return `value[..., :width]`."""
        return self.node("Slice", value, *(self.constant([i], "int64") for i in (0, width, -1)))

    def cast(self, value: str, dtype: str) -> str:
        return self.node("Cast", value, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def affine(self, value: str, layer: Layer) -> str:
        # onnxruntime fuses the pair into a Gemm where the value has two axes.
        return self.node("Add", self.node("MatMul", value, layer.weight), layer.bias)

    def activate(self, value: str, activation: Activation) -> str:
        if activation == "tanh":
            return self.node("Tanh", value)
        if self.precision == "float32":
            return self.node("Elu", value)
        # onnxruntime has no Elu in float64.
        below = self.node("Sub", self.node("Exp", self.node("Min", value, 0.0)), 1.0)
        return self.node("Add", self.node("Relu", value), below)

    def finish(self, name: str, ports: Ports, *results: str) -> GraphProto:
        """Return the graph, with `results` renamed to its output ports."""
        renamed = dict(zip(results, ports.outputs, strict=True))
        for node in self._nodes:
            node.input[:] = [renamed.get(value, value) for value in node.input]
            node.output[:] = [renamed.get(value, value) for value in node.output]
        inputs, outputs = _declare(ports.inputs), _declare(ports.outputs)
        return helper.make_graph(self._nodes, name, inputs, outputs, self._constants)


def next_state(graph: Graph, stepper: Stepper, state: str, row: str, linear: str | None) -> str:
    """Add the network and the sum that ends a step.

    `row` is [state, drive, parameters], and `linear` is what the tables contribute.
    """
    width = len(stepper.blocks[0][0].weight) if stepper.blocks else 0
    for index, block in enumerate(stepper.blocks):
        hidden = row
        for layer in block[:-1]:
            hidden = graph.activate(graph.affine(hidden, layer), stepper.activation)
        change, narrower = graph.affine(hidden, block[-1]), len(block[-1].bias)
        if index == 0 and narrower == stepper.state_size:
            skip = state
        else:
            skip = row if narrower == width else graph.leading(row, narrower)
        if index == len(stepper.blocks) - 1 and linear is not None:
            # The small terms are summed first, so that the state is rounded only once.
            change = graph.node("Add", change, linear)
        row, width = graph.node("Add", skip, change), narrower
    if stepper.blocks:
        return row
    return graph.node("Identity", state) if linear is None else graph.node("Add", state, linear)


def serialise(graph: GraphProto) -> bytes:
    """Return the bytes of an `.onnx` file."""
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(
        graph, ir_version=_IR_VERSION, opset_imports=opsets, producer_name="podstep"
    )
    content: bytes = model.SerializeToString(deterministic=True)
    return content


def _declare(ports: Mapping[str, Port]) -> list[ValueInfoProto]:
    return [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), shape)
        for name, (dtype, shape) in ports.items()
    ]
