"""Read `.npy` members in place. Unlike `numpy.load`, this evaluates and allocates nothing."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.bundle.archive import REMEDY
from podstep.errors import PodstepError

HEADER_BYTES = 1024
_HEADER = re.compile(
    rb"\{'descr': '(<f4|<f8|<i8|\|b1)', 'fortran_order': (False|True), "
    rb"'shape': \(((?:\d{1,12}(?:, |,|(?=\)))){0,3})\),? ?\} *\n"
)


@dataclass(frozen=True)
class Header:
    """What the start of a `.npy` member says of the rest."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    fortran_order: bool
    size: int
    """Of the header itself, in bytes."""

    def array(self, content: bytes | memoryview) -> NDArray[Any]:
        """Return the member's array, read-only and without a copy where it is aligned."""
        values = np.frombuffer(content, self.dtype, offset=self.size)
        values = values if values.flags.aligned else values.copy()
        values.flags.writeable = False
        return values.reshape(self.shape, order="F" if self.fortran_order else "C")


def read_header(name: str, content: bytes | memoryview, size: int) -> Header:
    """Parse the first `HEADER_BYTES` of a member that has `size` bytes in all."""
    head = bytes(content[:HEADER_BYTES])
    end = 10 + int.from_bytes(head[8:10], "little")
    if b"'|O'" in head[:end] or head.startswith(b"\x80"):
        raise PodstepError(
            f"{name} holds pickled Python objects, which could run code. "
            "podstep never writes or loads those: do not trust this file."
        )
    match = _HEADER.fullmatch(head[10:end])
    if not head.startswith(b"\x93NUMPY\1\0") or match is None:
        raise PodstepError(f"{name} is not a plain array in .npy format 1.0. {REMEDY}")
    dtype, shape = np.dtype(match[1].decode()), tuple(map(int, re.findall(rb"\d+", match[3])))
    if end + math.prod(shape) * dtype.itemsize != size:
        raise PodstepError(
            f"{name} claims the shape {shape}, which disagrees with its {size:,} bytes. {REMEDY}"
        )
    return Header(dtype, shape, match[2] == b"True", end)
