"""The variables of a netCDF file in any of its classic formats. The newer one is HDF5.

SciPy's reader either loads or maps the whole file, and does not know the 64-bit data format.
"""

from dataclasses import dataclass
from functools import partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.containers.stored import Index, Stored, in_memory

_TYPES = ("", "i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")


def netcdf_arrays(path: Path) -> dict[str, Stored]:
    """Return each variable by name, and its attributes as `name/@attribute`."""
    with path.open("rb") as file:
        return _classic(path, _ClassicHeader(file, path.stat().st_size, file.read(4)[3]))


@dataclass(frozen=True)
class _ClassicHeader:
    file: IO[bytes]
    size: int
    version: int

    def take(self, count: int) -> bytes:
        if count > self.size - self.file.tell():
            raise EOFError("its header is cut short")
        return self.file.read(count + -count % 4)[:count]

    def integer(self, width: int = 0) -> int:
        return int.from_bytes(self.take(width or (8 if self.version == 5 else 4)), "big")

    def name(self) -> str:
        return self.take(self.integer()).decode(errors="replace")

    def items(self) -> range:
        self.integer(4)
        return range(self.integer())

    def attributes(self) -> dict[str, NDArray[Any]]:
        found = {}
        for _ in self.items():
            name, dtype = self.name(), np.dtype(_TYPES[self.integer(4)])
            raw = self.take(self.integer() * dtype.itemsize)
            found[name] = np.array(raw) if dtype.kind == "S" else np.frombuffer(raw, dtype)
        return found


def _classic(path: Path, header: _ClassicHeader) -> dict[str, Stored]:
    records = header.integer()
    lengths = [(header.name(), header.integer())[1] for _ in header.items()]
    header.attributes()
    variables: dict[str, Stored] = {}
    layouts = {}
    for _ in header.items():
        name = header.name()
        shape = [lengths[header.integer()] for _ in range(header.integer())]
        variables |= {f"{name}/@{k}": in_memory(v) for k, v in header.attributes().items()}
        dtype = np.dtype(_TYPES[header.integer(4)])
        header.integer()
        layouts[name] = (shape, dtype, header.integer(4 if header.version == 1 else 8))
    # The axis of length 0 is time. Each step is a record with a row of every such variable.
    rows = [prod(s[1:]) * dtype.itemsize for s, dtype, _ in layouts.values() if s[:1] == [0]]
    record = sum(row + -row % 4 for row in rows) if len(rows) > 1 else sum(rows)
    for name, (shape, dtype, start) in layouts.items():
        row = prod(shape[1:]) * dtype.itemsize
        timed = shape[:1] == [0]
        full = (records, *shape[1:]) if timed else tuple(shape)
        stride = record if timed else row
        if prod(full) and start + stride * (prod(full[:1]) - 1) + row > header.size:
            raise PodstepError(
                f"{path} is cut short: it ends before `{name}` does. "
                "Wait for the solver to finish, or copy the file again."
            )
        variables[name] = Stored(full, dtype, partial(_read, path, full, dtype, start, stride))
    return variables


def _read(
    path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], start: int, stride: int, index: Index
) -> NDArray[Any]:
    row = prod(shape[1:]) * dtype.itemsize
    with path.open("rb") as file:

        def part(step: int, length: int) -> bytes:
            file.seek(start + step * stride)
            return file.read(length)

        if index and isinstance(index[0], int):
            return np.asarray(
                np.frombuffer(part(index[0], row), dtype).reshape(shape[1:])[index[1:]]
            )
        count = prod(shape[:1])
        raw = (
            part(0, row * count) if stride == row else b"".join(part(i, row) for i in range(count))
        )
    return np.asarray(np.frombuffer(raw, dtype).reshape(shape)[index])
