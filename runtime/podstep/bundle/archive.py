"""The bytes of a bundle's members, from a zip archive or a folder, none of it trusted."""

import io
import mmap
import os
import stat
import struct
import weakref
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from podstep import limits
from podstep.errors import PodstepError

MANIFEST = "manifest.json"
REMEDY = "Copy or build the bundle again."


class OpenFile:
    """A file that is held open, so that it outlives a new file taking its name."""

    def __init__(self, path: Path) -> None:
        # Opening a pipe or a device could block for ever.
        if not stat.S_ISREG(path.stat().st_mode):
            raise PodstepError(f"{path.name} is not a regular file. {REMEDY}")
        self.descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        weakref.finalize(self, os.close, self.descriptor)

    def stamp(self) -> tuple[int, int]:
        """Return the size and the time of the last change."""
        status = os.fstat(self.descriptor)
        return status.st_size, status.st_mtime_ns

    def view(self, start: int, size: int) -> memoryview:
        """Map a part of the file into memory."""
        if start < 0 or start + size > self.stamp()[0]:
            raise PodstepError(f"the file is truncated, or was overwritten while in use. {REMEDY}")
        if size == 0:
            return memoryview(b"")
        skip = start % mmap.ALLOCATIONGRANULARITY
        mapped = mmap.mmap(
            self.descriptor, skip + size, access=mmap.ACCESS_READ, offset=start - skip
        )
        return memoryview(mapped)[skip:]


@dataclass(frozen=True)
class Member:
    """Where a member's bytes lie."""

    name: str
    file: OpenFile
    start: int
    size: int
    deflated_size: int | None = None
    crc: int | None = None

    def read(self, size: int | None = None) -> memoryview:
        """Return the content, or its first `size` bytes."""
        size = self.size if size is None else min(size, self.size)
        if self.deflated_size is None or size == 0:
            return self.file.view(self.start, size)
        packed = self.file.view(self.start, self.deflated_size)
        inflater, content = zlib.decompressobj(-zlib.MAX_WBITS), bytearray()
        try:
            # In pieces, because zlib copies whatever input it leaves unread.
            for first in range(0, len(packed), limits.MIB // 16):
                piece = packed[first : first + limits.MIB // 16]
                content += inflater.decompress(piece, size - len(content))
                if len(content) == size:
                    return memoryview(content).toreadonly()
                if inflater.eof:
                    break
        except zlib.error as error:
            raise PodstepError(f"{self.name} is damaged: {error}. {REMEDY}") from None
        raise PodstepError(f"{self.name} is truncated or damaged. {REMEDY}")


FindMember = Callable[[str], Member | None]
"""Finds a member by its name."""


def open_archive(path: Path) -> FindMember:
    """Open a zip archive or a folder. The bundle may lie in a folder of its own inside it."""
    return _open_folder(path) if path.is_dir() else _open_zip(path)


def check_name(name: str) -> None:
    """Refuse a member's name that would lead out of the bundle on any system."""
    path = PureWindowsPath(name)
    if path.drive or path.root or ".." in path.parts or "\0" in name:
        raise PodstepError(
            f"the path {name[:200]!r} leaves the archive. podstep writes no such path: "
            "do not unpack this file."
        )


def _open_folder(path: Path) -> FindMember:
    if not (path / MANIFEST).exists():
        inner = list(path.glob(f"*/{MANIFEST}"))
        if (path / "model.podstep").is_file():
            raise PodstepError(f"this folder is not a bundle. Give {path / 'model.podstep'}.")
        path = inner[0].parent if len(inner) == 1 else path
    root = Path(os.path.realpath(path))

    def find(name: str) -> Member | None:
        target = Path(os.path.realpath(root / name))
        if not target.is_relative_to(root):
            raise PodstepError(f"{name} is a link that leaves the bundle. Copy the file in.")
        if not target.exists():
            return None
        file = OpenFile(target)
        return Member(name, file, 0, file.stamp()[0])

    return find


class _DirectoryReader(io.FileIO):
    """Keeps `zipfile`, which reads the list of members in one piece, from reading a huge one."""

    def read(self, size: int | None = -1, /) -> bytes:
        if size is not None and size > limits.DIRECTORY_BYTES:
            raise PodstepError(
                f"the archive's list of members takes {size:,} bytes, and the limit is "
                f"{limits.DIRECTORY_BYTES:,}. {REMEDY}"
            )
        return super().read(-1 if size is None else size)


def _open_zip(path: Path) -> FindMember:
    file = OpenFile(path)
    entries = _entries(file)
    unpacked = sum(entry.file_size for entry in entries.values() if entry.compress_type)
    allowed = limits.FREE_INFLATION_BYTES + limits.INFLATION * file.stamp()[0]
    if unpacked > allowed:
        raise PodstepError(
            f"the archive would unpack to {unpacked:,} bytes, and the limit for its size is "
            f"{allowed:,}. If you trust it, unzip it and load the folder."
        )
    inner = [name for name in entries if name.endswith(f"/{MANIFEST}")]
    nested = MANIFEST not in entries and len(inner) == 1
    prefix = inner[0].removesuffix(MANIFEST) if nested else ""

    def find(name: str) -> Member | None:
        entry = entries.get(prefix + name)
        return None if entry is None else _member(name, file, entry)

    return find


def _entries(file: OpenFile) -> Mapping[str, zipfile.ZipInfo]:
    try:
        with _DirectoryReader(file.descriptor, closefd=False) as reader:
            listed = zipfile.ZipFile(reader).infolist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError):
        if b"PK\3\4".startswith(file.view(0, min(4, file.stamp()[0]))):
            raise PodstepError(f"the archive is truncated or damaged. {REMEDY}") from None
        raise PodstepError(
            "this is not a zip archive, and so not a bundle. "
            "Give the model.podstep that `podstep build` wrote."
        ) from None
    entries: dict[str, zipfile.ZipInfo] = {}
    for entry in listed:
        check_name(entry.filename)
        name = entry.filename.replace("\\", "/").removeprefix("./")
        if entries.setdefault(name, entry) is not entry:
            raise PodstepError(f"the archive holds {name!r} twice. {REMEDY}")
    return entries


def _member(name: str, file: OpenFile, entry: zipfile.ZipInfo) -> Member:
    if entry.flag_bits & 1:
        raise PodstepError(f"{name} is encrypted. Unzip the bundle and load the folder.")
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise PodstepError(
            f"{name} is compressed by zip method {entry.compress_type}, and podstep reads only "
            "stored and deflated members. Unzip the bundle and load the folder."
        )
    signature, name_size, extra_size = struct.unpack("<4s22xHH", file.view(entry.header_offset, 30))
    if signature != b"PK\3\4":
        raise PodstepError(f"the archive is truncated or damaged at {name}. {REMEDY}")
    start = entry.header_offset + 30 + name_size + extra_size
    deflated_size = entry.compress_size if entry.compress_type else None
    return Member(name, file, start, entry.file_size, deflated_size, entry.CRC)
