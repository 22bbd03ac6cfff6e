"""Records of arrays on disk, which are either whole or ignored.

A file holds the length of a JSON header, that header, the arrays that it lists, and a CRC-32 of
all that. It holds no pickle, so a shared cache cannot run code.
"""

import hashlib
import json
import struct
import time
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep_builder.atomic import replacing

PREFIX = struct.Struct("<I")
ALIGNMENT = 64
ABANDONED_AFTER = 3600
"""Seconds after which a half-written file is taken to be that of a build that was killed."""


@dataclass(frozen=True, eq=False)
class Record:
    """JSON values, and arrays of numbers."""

    values: Any
    arrays: list[NDArray[Any]]

    def chunks(self) -> list[bytes | memoryview]:
        """Return the header's length, the header and the arrays, each padded to the alignment."""
        shapes = [(array.dtype.str, array.shape) for array in self.arrays]
        header = json.dumps([self.values, shapes]).encode()
        header += b" " * (-(PREFIX.size + len(header)) % ALIGNMENT)
        chunks: list[bytes | memoryview] = [PREFIX.pack(len(header)), header]
        for array in self.arrays:
            chunks += [np.ravel(array).view(np.uint8).data, bytes(-array.nbytes % ALIGNMENT)]
        return chunks


def parse_record(content: NDArray[np.uint8]) -> Record:
    """Return the record whose chunks these are. Its arrays are views of them."""
    (length,) = PREFIX.unpack_from(content.data)
    offset = PREFIX.size + length
    values, shapes = json.loads(content[PREFIX.size : offset].tobytes())
    arrays = []
    for dtype, shape in shapes:
        array = np.frombuffer(content.data, dtype, int(np.prod(shape)), offset)
        arrays.append(array.reshape(shape))
        offset += array.nbytes + -array.nbytes % ALIGNMENT
    return Record(values, arrays)


class Cache:
    """A folder of records. Any number of builds may share it, and any file may be deleted."""

    def __init__(self, folder: Path) -> None:
        # Absolute, since a solver may change the working directory.
        self.folder = folder.absolute()
        with suppress(OSError):
            for draft in self.folder.glob(".*.partial.record"):
                if time.time() - draft.stat().st_mtime > ABANDONED_AFTER:
                    draft.unlink()

    def get(self, key: str) -> Record | None:
        try:
            content = np.fromfile(self._path(key), dtype=np.uint8)
        except OSError:
            return None
        if len(content) < ALIGNMENT or content[-4:].tobytes() != _checksum([content[:-4].data]):
            return None
        return parse_record(content)

    def put(self, key: str, record: Record) -> None:
        chunks = record.chunks()
        with replacing(self._path(key)) as draft, draft.open("wb") as file:
            file.writelines([*chunks, _checksum(chunks)])

    def _path(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.record"


def _checksum(chunks: list[bytes | memoryview]) -> bytes:
    checksum = 0
    for chunk in chunks:
        checksum = zlib.crc32(chunk, checksum)
    return checksum.to_bytes(4, "little")
