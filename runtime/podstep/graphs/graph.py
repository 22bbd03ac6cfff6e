"""Put an ONNX graph together, node by node. The numbers of the fields are those of `onnx.proto`."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from podstep.graphs.protobuf import encode

Tensors = Mapping[str, tuple[str, tuple[int | str, ...]]]
"""By name: the element type, and the size or the name of each axis."""

ELEMENTS = {"float32": 1, "int64": 7, "float64": 11}
# What onnxruntime on an old edge device loads.
_IR_VERSION, _OPSET = 7, 13


class OnnxGraph:
    """A growing list of nodes and constants. A value is known by its name.

    `prefix` keeps an inner graph's names apart.
    """

    def __init__(self, precision: str, prefix: str = "") -> None:
        self.precision, self._prefix = precision, prefix
        self._nodes: list[tuple[str, list[str], list[str], list[bytes]]] = []
        self._constants: list[bytes] = []

    def constant(self, values: ArrayLike, dtype: str | None = None) -> str:
        name, dtype = f"{self._prefix}c{len(self._constants)}", dtype or self.precision
        with np.errstate(over="ignore"):
            array = np.asarray(values).astype(np.dtype(dtype).newbyteorder("<"))
        self._constants.append(
            encode({1: array.shape, 2: ELEMENTS[dtype], 8: name, 9: array.tobytes()})
        )
        return name

    def node(
        self, operator: str, *operands: ArrayLike, **attributes: int | list[int] | bytes
    ) -> str:
        """Add a node. An operand that is not a name becomes a constant. Bytes are a graph."""
        names = [value if isinstance(value, str) else self.constant(value) for value in operands]
        output, encoded = f"{self._prefix}v{len(self._nodes)}", []
        for name, value in attributes.items():
            number, kind = {int: (3, 2), bytes: (6, 5), list: (8, 7)}[type(value)]
            encoded.append(encode({1: name, number: value, 20: kind}))
        self._nodes.append((operator, names, [output], encoded))
        return output

    def scan(self, state: str, sequences: list[str], body: bytes) -> str:
        """Add a loop that carries `state`, and return the sequence of the body's second output."""
        result = self.node("Scan", state, *sequences, body=body, num_scan_inputs=len(sequences))
        self._nodes[-1][2].insert(0, f"{result}_last")
        return result

    def cast(self, value: str, dtype: str) -> str:
        return self.node("Cast", value, to=ELEMENTS[dtype])

    def reshape(self, value: str, *shape: int) -> str:
        """Reshape all but the batch axis."""
        return self.node("Reshape", value, self.constant([-1, *shape], "int64"))

    def finish(self, name: str, inputs: Tensors, outputs: Tensors, *results: str) -> bytes:
        """Return the encoded graph, with `results` renamed to its outputs."""
        made, renamed = {output for node in self._nodes for output in node[2]}, dict[str, str]()
        for result, output in zip(results, outputs, strict=True):
            own = result in made and result not in renamed
            renamed[result if own else self.node("Identity", result)] = output
        nodes = [
            encode(
                {
                    1: [renamed.get(x, x) for x in given],
                    2: [renamed.get(x, x) for x in found],
                    4: operator,
                    5: attributes,
                }
            )
            for operator, given, found, attributes in self._nodes
        ]
        return encode(
            {1: nodes, 2: name, 5: self._constants, 11: _declared(inputs), 12: _declared(outputs)}
        )


def onnx_file(graph: bytes) -> bytes:
    """Return the content of an `.onnx` file."""
    return encode({1: _IR_VERSION, 2: "podstep", 7: graph, 8: encode({1: "", 2: _OPSET})})


def _declared(tensors: Tensors) -> list[bytes]:
    def declared(name: str, dtype: str, shape: tuple[int | str, ...]) -> bytes:
        axes = [encode({2 if isinstance(axis, str) else 1: axis}) for axis in shape]
        return encode({1: name, 2: encode({1: encode({1: ELEMENTS[dtype], 2: encode({1: axes})})})})

    return [declared(name, *tensor) for name, tensor in tensors.items()]
