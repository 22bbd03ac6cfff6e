"""What the folders of an OpenFOAM case hold, and the lists of numbers that VTK does not read."""

import gzip
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from podstep.arrays import Indices
from podstep_builder.runs.meshes.cells import LOCATIONS, Location
from podstep_builder.runs.readers.numbering import by_value
from podstep_builder.text.decoding import MAX_BYTES, read_bytes
from podstep_builder.text.numerals import parse_number


def case_of(path: Path) -> Path | None:
    """Return the folder of the case that a path stands for, if it does."""
    if path.suffix.lower() in (".foam", ".openfoam") and not path.is_dir():
        return path.parent
    if path.name == "controlDict":
        return path.parent.parent
    return path if path.is_dir() and any(map(_meshes, (path, *processors(path)))) else None


def processors(case: Path) -> list[Path]:
    """Collated files are in one folder for all, such as `processors4`."""
    return by_value(
        one for one in case.glob("processor*") if re.fullmatch(r"processors?[-_\d]+", one.name)
    )


def time_folders(folder: Path) -> dict[float, Path]:
    named = ((parse_number(entry.name), entry) for entry in folder.iterdir() if entry.is_dir())
    return dict(sorted((time, entry) for time, entry in named if time is not None))


def regions_of(folder: Path) -> list[str]:
    """Return the regions that were solved, where "" is the default one.

    The mesh that was split into regions often stays, with fields only at the start.
    """
    last = list(time_folders(folder).values())[-1:]
    solved = [
        r for r in _meshes(folder) if any(f.is_file() for t in last for f in (t / r).glob("*"))
    ]
    named = [region for region in _meshes(folder) if region]
    return (solved if len(time_folders(folder)) > 1 else named) or _meshes(folder)


def _meshes(folder: Path) -> list[str]:
    constant = folder / "constant"
    named = sorted(mesh.parent.name for mesh in constant.glob("*/polyMesh"))
    return [""] * (constant / "polyMesh").is_dir() + named


def absent_processor(case: Path) -> int | None:
    """Return a processor whose folder is gone, as the gaps and the others' boundaries tell."""
    folders = processors(case)
    present = {int(folder.name.removeprefix("processor")) for folder in folders}
    files = (file for folder in folders for file in folder.glob("constant/**/polyMesh/boundary*"))
    named = {int(n) for file in files for n in re.findall(rb"neighbProcNo\s+(\d+)", _content(file))}
    return min((named | set(range(len(present)))) - present, default=None)


def global_ids(folders: Sequence[Path], region: str) -> dict[Location, Indices]:
    """Return the numbers that the processors' points and cells have in the whole mesh."""
    meshes = [folder / "constant" / region / "polyMesh" for folder in folders]
    if any(any(folder.glob(f"[0-9]*/{region}/polyMesh/owner*")) for folder in folders[:1]):
        return {}  # The mesh was made anew.
    found = {}
    for location in LOCATIONS:
        contents = [_content(mesh / f"{location}ProcAddressing") for mesh in meshes]
        if all(contents):
            found[location] = np.concatenate([_labels(one, one.index(b"}"))[0] for one in contents])
    return found


def cell_zones(folders: Sequence[Path], region: str) -> Iterator[tuple[str, Location, Indices]]:
    """Yield each zone's name and cells, numbered from one folder on to the next."""
    start = 0
    for mesh in (folder / "constant" / region / "polyMesh" for folder in folders):
        content, at = _content(mesh / "cellZones"), 0
        while zone := re.compile(rb"(\S+)\s*\{\s*type\s+cellZone;[^}]*?cellLabels").search(
            content, at
        ):
            cells, at = _labels(content, zone.end())
            yield zone[1].decode(errors="replace"), "cell", start + cells
        if content and folders[1:]:
            owners = _content(mesh / "owner")
            if (count := re.search(rb"nCells:\s*(\d+)", owners[:4000])) is None:
                return
            start += int(count[1])


def _content(path: Path) -> bytes:
    if (packed := path.with_name(f"{path.name.removesuffix('.gz')}.gz")).is_file():
        with gzip.open(packed) as file:
            return file.read(MAX_BYTES)
    return read_bytes(path, MAX_BYTES) if path.is_file() else b""


def _labels(content: bytes, start: int) -> tuple[Indices, int]:
    """Return the next list of whole numbers, and where it ends."""
    found = re.compile(rb"(\d+)\s*([({;])").search(content, start)
    if found is None:
        raise ValueError("a list of its mesh is cut short")
    if not (count := int(found[1])):
        return np.empty(0, np.int64), found.end()
    if re.search(rb"format\s+binary", content[:2000]) and found[2] == b"(":
        dtype = np.dtype("<i8" if b"label=64" in content[:2000] else "<i4")
        labels = np.frombuffer(content, dtype, count, found.end())
        return labels.astype(np.int64), found.end() + labels.nbytes
    end = content.index(b")" if found[2] == b"(" else b"}", found.end())
    return np.array(content[found.end() : end].split(), np.int64), end
