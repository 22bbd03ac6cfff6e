"""Put an ONNX graph together, node by node."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from onnx import GraphProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from podstep.bundle.graphs import Port, Ports
from podstep.stepper import Activation

# What onnxruntime on an old edge device loads.
_IR_VERSION, _OPSET = 7, 13


class Graph:
    """A growing list of nodes and constants. A value is known by its name.

    In a `flat` graph, values have two axes. `prefix` keeps an inner graph's names apart.
    """

    def __init__(self, precision: str, prefix: str = "", *, flat: bool = True) -> None:
        self._flat = flat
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
        names = [value if isinstance(value, str) else self.constant(value) for value in operands]
        output = f"{self._prefix}v{len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def scan(self, state: str, sequences: list[str], body: GraphProto) -> str:
        """Add a loop that carries `state`, and return the sequence of the body's second output."""
        result = self.node("Scan", state, *sequences, body=body, num_scan_inputs=len(sequences))
        self._nodes[-1].output.insert(0, f"{result}_last")
        return result

    def join(self, *parts: str) -> str:
        return parts[0] if len(parts) == 1 else self.node("Concat", *parts, axis=-1)

    def cast(self, value: str, dtype: str) -> str:
        return self.node("Cast", value, to=helper.np_dtype_to_tensor_dtype(np.dtype(dtype)))

    def affine(self, value: str, weight: ArrayLike, bias: ArrayLike | None) -> str:
        """Return `value @ weight + bias`."""
        if self._flat:
            return self.node("Gemm", value, weight, *([] if bias is None else [bias]))
        product = self.node("MatMul", value, weight)
        return product if bias is None else self.node("Add", product, bias)

    def activate(self, value: str, activation: Activation) -> str:
        if self.precision == "float32":
            return self.node(activation.capitalize(), value)
        if activation == "tanh":
            # The cap changes no result. It keeps old versions of onnxruntime from fusing the
            # product with the tanh, into a kernel that they do not have in float64.
            return self.node("Tanh", self.node("Min", value, 40.0))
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
