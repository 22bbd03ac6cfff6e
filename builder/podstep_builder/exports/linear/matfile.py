"""Write a level 5 MAT-file of matrices and text.

SciPy's writer puts the time in the header, and stores text in a way that Octave cuts short at
each character beyond ASCII. Here text is UTF-16, as MATLAB writes it.
"""

import struct
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

_HEADER = b"MATLAB 5.0 MAT-file, written by podstep".ljust(116) + bytes(8) + b"\0\1IM"
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF16 = 1, 5, 6, 9, 14, 17
_CELL_CLASS, _CHAR_CLASS, _DOUBLE_CLASS = 1, 4, 6


def mat_file(arrays: Mapping[str, ArrayLike]) -> bytes:
    """Return the file's content. A vector becomes a column, and one of texts a cell array."""
    return _HEADER + b"".join(_variable(name, value) for name, value in arrays.items())


def _variable(name: str, value: ArrayLike) -> bytes:
    array = np.asarray(value)
    shape = (*array.shape, 1, 1)[:2]
    if isinstance(value, str):
        text = value.encode("utf-16-le", "replace")
        kind, shape, content = _CHAR_CLASS, (int(bool(text)), len(text) // 2), _tagged(_UTF16, text)
    elif array.dtype.kind == "U":
        kind, content = _CELL_CLASS, b"".join(_variable("", text) for text in array.tolist())
    else:
        kind, content = _DOUBLE_CLASS, _tagged(_DOUBLE, array.astype("<f8").tobytes(order="F"))
    heading = _tagged(_UINT32, struct.pack("<2I", kind, 0))
    heading += _tagged(_INT32, struct.pack("<2i", *shape)) + _tagged(_INT8, name.encode())
    return _tagged(_MATRIX, heading + content)


def _tagged(kind: int, content: bytes) -> bytes:
    return struct.pack("<2I", kind, len(content)) + content + bytes(-len(content) % 8)
