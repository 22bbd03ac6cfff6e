"""`.npy` and `.npz`, read in parts: `numpy.load` takes a whole member, and a map stays resident."""

import os
import struct
import threading
import zipfile
from collections.abc import Callable
from functools import cache, partial
from math import prod
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.containers.stored import Index, Stored

WHOLE_BYTES = 2**25
"""A member up to this size is read at once. zipfile verifies a member that is read to its end."""

_Fetch = Callable[[int, int], bytes]
"""Gives the bytes of an array's file, from an offset and of a length."""


def npy_arrays(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        return {"u": _stored(str(path), file, path.stat().st_size, partial(_from_file, path, 0))}


def npz_arrays(path: Path) -> dict[str, Stored]:
    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename or name.startswith("__MACOSX"):
                continue
            with archive.open(member) as file:
                fetch = _fetcher(path, member)
                arrays[name] = _stored(f"{path}: `{name}`", file, member.file_size, fetch)
    return arrays


def _stored(place: str, file: IO[bytes], size: int, fetch: _Fetch) -> Stored:
    old = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
    shape, column_major, dtype = read_header(file)
    start = file.tell()
    if not dtype.hasobject and (
        min(shape, default=0) < 0 or start + prod(shape) * dtype.itemsize > size
    ):
        raise PodstepError(
            f"{place} is cut short: {size:,} bytes cannot hold shape {shape}. Save it again."
        )
    stored_shape = shape[::-1] if column_major else shape

    def read(index: Index) -> NDArray[Any]:
        if dtype.hasobject:
            raise PodstepError(
                f"{place} holds pickled Python objects, which could run code and are never loaded. "
                "Save plain numbers or strings, with runs of different lengths in separate files."
            )
        first, part, rest = _contiguous_part(stored_shape, index)
        raw = fetch(start + first * dtype.itemsize, prod(part) * dtype.itemsize)
        return np.asarray(np.frombuffer(raw, dtype).reshape(part)[rest])

    return Stored(shape, dtype, read, column_major)


def _contiguous_part(shape: tuple[int, ...], index: Index) -> tuple[int, tuple[int, ...], Index]:
    """Return the first entry and the shape of a range that holds `index`, and the index in it."""
    first = 0
    for axis, item in enumerate(index):
        inner = shape[axis + 1 :]
        if isinstance(item, slice):
            start, stop, _ = item.indices(shape[axis])
            rest = (slice(None), *index[axis + 1 :])
            return first + start * prod(inner), (stop - start, *inner), rest
        first += item * prod(inner)
    return first, shape[len(index) :], ()


def _fetcher(path: Path, member: zipfile.ZipInfo) -> _Fetch:
    if member.file_size <= WHOLE_BYTES:

        @cache
        def whole() -> bytes:
            with zipfile.ZipFile(path) as archive:
                return archive.read(member)

        return lambda start, length: whole()[start : start + length]
    if member.compress_type != zipfile.ZIP_STORED:
        return _Inflater(path, member).fetch
    name, extra = struct.unpack("<HH", _from_file(path, member.header_offset, 26, 4))

    @cache
    def verify() -> None:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            while file.read(2**20):
                pass

    def fetch(start: int, length: int) -> bytes:
        # Only with the last run, so that a build pays for it once and `inspect` not at all.
        if start + length == member.file_size:
            verify()
        return _from_file(path, member.header_offset + 30 + name + extra, start, length)

    return fetch


def _from_file(path: Path, base: int, start: int, length: int) -> bytes:
    with path.open("rb") as file:
        file.seek(base + start)
        return file.read(length)


class _Inflater:
    """Keeps its place in a compressed member, so that runs read in order are inflated once."""

    def __init__(self, path: Path, member: zipfile.ZipInfo) -> None:
        self._path, self._member = path, member
        self._lock = threading.Lock()
        # By process, because a forked one would share the position in the file.
        self._streams: dict[int, IO[bytes]] = {}

    def fetch(self, start: int, length: int) -> bytes:
        with self._lock:
            if os.getpid() not in self._streams:
                with zipfile.ZipFile(self._path) as archive:
                    self._streams[os.getpid()] = archive.open(self._member)
            stream = self._streams[os.getpid()]
            stream.seek(start)
            return stream.read(length)

    def __del__(self) -> None:
        for stream in self._streams.values():
            stream.close()
