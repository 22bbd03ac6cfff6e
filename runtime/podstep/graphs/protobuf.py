"""Just enough of the protobuf wire format to write an ONNX graph, and to look inside one."""

from collections.abc import Mapping
from typing import Any

from podstep import limits


class Message:
    """The fields of one message by their numbers. Malformed bytes raise `ValueError`."""

    def __init__(self, content: bytes | memoryview, budget: list[int] | None = None) -> None:
        # Shared by all messages of a file, to bound the time that reading them can take.
        self._budget = [limits.GRAPH_FIELDS] if budget is None else budget
        self.fields: dict[int, list[int | memoryview]] = {}
        data, position = memoryview(content), 0
        while position < len(data):
            self._budget[0] -= 1
            if self._budget[0] < 0:
                raise ValueError(f"it has more entries than the limit of {limits.GRAPH_FIELDS:,}")
            key, position = _varint(data, position)
            value: int | memoryview
            if key & 7 == 0:
                value, position = _varint(data, position)
            else:
                if key & 7 == 2:
                    size, position = _varint(data, position)
                elif key & 7 in (1, 5):
                    size = 8 if key & 7 == 1 else 4
                else:
                    raise ValueError("it is not protobuf")
                value, position = data[position : position + size], position + size
            self.fields.setdefault(key >> 3, []).append(value)
        if position > len(data):
            raise ValueError("it is truncated")

    def integers(self, number: int) -> list[int]:
        values = self.fields.get(number, [])
        integers = [value for value in values if isinstance(value, int)]
        if len(integers) < len(values):
            raise ValueError("it has text in place of a number")
        return integers

    def texts(self, number: int) -> list[str]:
        return [str(part, "utf-8") for part in self._parts(number)]

    def text(self, number: int) -> str:
        """Return a field that occurs once. As in protobuf, the last occurrence counts."""
        return ["", *self.texts(number)][-1]

    def messages(self, number: int) -> list["Message"]:
        return [Message(part, self._budget) for part in self._parts(number)]

    def message(self, number: int) -> "Message":
        """Return a message that occurs once. Protobuf would merge repeats, and so hide them."""
        parts = self._parts(number)
        if len(parts) > 1:
            raise ValueError("it repeats an entry")
        return Message(parts[0] if parts else b"", self._budget)

    def _parts(self, number: int) -> list[memoryview]:
        values = self.fields.get(number, [])
        parts = [value for value in values if isinstance(value, memoryview)]
        if len(parts) < len(values):
            raise ValueError("it has a number in place of text")
        return parts


def encode(fields: Mapping[int, Any]) -> bytes:
    """Return a message of whole numbers, texts and encoded messages, or of lists of those."""
    parts = []
    for number, values in fields.items():
        for value in values if isinstance(values, list | tuple) else [values]:
            content = value.encode() if isinstance(value, str) else value
            if isinstance(content, bytes):
                parts += [_as_varint(8 * number + 2), _as_varint(len(content)), content]
            else:
                parts += [_as_varint(8 * number), _as_varint(int(content) % 2**64)]
    return b"".join(parts)


def _as_varint(value: int) -> bytes:
    return bytes([value]) if value < 128 else bytes([128 | value & 127]) + _as_varint(value >> 7)


def _varint(data: memoryview, position: int) -> tuple[int, int]:
    value = shift = 0
    while position < len(data) and shift < 70:
        byte = data[position]
        position += 1
        if byte < 128:
            return value | byte << shift, position
        value |= (byte & 127) << shift
        shift += 7
    raise ValueError("it is truncated")
