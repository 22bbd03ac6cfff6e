"""Write the archive. The same surrogate always gives the same bytes."""

import hashlib
import io
import json
import struct
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.bundle import layout, open_bundle
from podstep.bundle.archive import MANIFEST
from podstep.bundle.manifest import FORMAT_VERSION, INFINITE, Contents, Listing, digest
from podstep.bundle.programs import stored_program
from podstep.errors import PodstepError
from podstep.surrogate import Surrogate
from podstep_builder.atomic import replacing
from podstep_builder.bundle.portable import portable_graphs
from podstep_builder.bundle.self_test import make_self_test

_ALIGNMENT = 64
_PADDING_ID = 0xD935
"""The zip extra field that Android's zipalign pads with, which other tools know to skip."""
_PIECE_BYTES = 2**23


def write_bundle(surrogate: Surrogate, path: Path | str) -> None:
    """Write the bundle. A file already at `path` stays until the new one is whole and opens."""
    with replacing(path) as draft:
        try:
            with zipfile.ZipFile(draft, "w") as archive:
                _fill(archive, surrogate)
            open_bundle(draft)
        except PodstepError as error:
            fault = str(error).removeprefix(f"{draft}: ")
            raise PodstepError(f"{path} was not written, as it would not load: {fault}") from None


def _fill(archive: zipfile.ZipFile, surrogate: Surrogate) -> None:
    description, stepper = surrogate.description, surrogate.stepper
    self_test, members = make_self_test(surrogate), {}
    files, arrays = portable_graphs(surrogate), dict[str, NDArray[Any]]()
    programs = {"stepper": stepper.program}
    programs |= {} if surrogate.readout.is_linear else {"outputs": surrogate.readout.program}
    programs |= {"trust": surrogate.trust} if surrogate.trust else {}
    for folder, program in programs.items():
        files[f"{folder}/program.json"], held = stored_program(folder, program)
        arrays |= held
    for name, content in files.items():
        members[name] = _add(archive, name, [content], len(content))
    for name, array in {**arrays, **layout.to_arrays(surrogate, self_test)}.items():
        pieces = _npy(name, np.asarray(array), layout.dtype_of(name, description))
        members[f"{name}.npy"] = _add(archive, f"{name}.npy", pieces, 8 * np.size(array))
    contents = Contents(
        rank=stepper.rank,
        state_size=stepper.state_size,
        self_test_tolerance=self_test.tolerance,
        members=members,
    )
    manifest = _manifest({**asdict(description), **asdict(contents)})
    _add(archive, MANIFEST, [manifest], len(manifest))


def _manifest(entries: Mapping[str, Any]) -> bytes:
    def plain(value: object) -> object:
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)

    # JSON has no NaN or infinity, and a strict parser in another language would stop at one.
    text = json.dumps({"format_version": FORMAT_VERSION, **entries}, default=plain)
    manifest = json.loads(text, parse_constant=lambda name: -INFINITE if "-" in name else INFINITE)
    return json.dumps({**manifest, "checksum": digest(manifest)}, indent=1).encode()


def _npy(name: str, array: NDArray[Any], dtype: np.dtype[Any]) -> Iterator[bytes]:
    """Yield a `.npy` file in pieces, so that a large basis is never copied whole."""
    header = io.BytesIO()
    entries = {"descr": dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(header, entries)
    yield header.getvalue()
    rows = max(1, _PIECE_BYTES // max(1, array[:1].nbytes))
    for first in range(0, len(array), rows):
        with np.errstate(over="ignore"):
            piece = array[first : first + rows].astype(dtype)
        layout.check_values(name, piece)
        yield piece.tobytes()


def _add(archive: zipfile.ZipFile, name: str, pieces: Iterable[bytes], bound: int) -> Listing:
    """Store a member of about `bound` bytes at most, aligned so that it can be used in place."""
    entry = zipfile.ZipInfo(name)
    entry.create_system, entry.external_attr = 3, 0o100644 << 16
    zip64 = bound > zipfile.ZIP64_LIMIT // 2
    assert archive.fp is not None
    start = archive.fp.tell() + 30 + len(name) + 6 + 20 * zip64
    padding = -start % _ALIGNMENT
    entry.extra = struct.pack("<HHH", _PADDING_ID, 2 + padding, _ALIGNMENT) + bytes(padding)
    checksum, size = hashlib.sha256(), 0
    with archive.open(entry, "w", force_zip64=zip64) as member:
        for piece in pieces:
            checksum.update(piece)
            size += member.write(piece)
    return Listing(size, checksum.hexdigest())
