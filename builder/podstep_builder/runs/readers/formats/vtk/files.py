"""VTK's own files, and those that list them with their times."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.markup import read_xml
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in, errors_raised, pyvista_for
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions
from podstep_builder.text import locate, read_text

SUFFIXES = (
    *(".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti", ".vtm"),
    *(".vtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti"),
)
"""A file that lists pieces comes before the kinds of its pieces."""

_XML = {*SUFFIXES} - {".vtk"}

Listed = tuple[float, list[Path]]
"""A time, and the files of its parts."""


def listed_steps(path: Path) -> list[Listed]:
    """Return what a `.pvd` or a `.series` file lists, in its order."""
    if Sample(path).text.lstrip().startswith("{"):
        entries = json.loads(read_text(path))["files"]
        return [(float(entry["time"]), [locate(entry["name"], path.parent)]) for entry in entries]
    steps: list[tuple[float, dict[tuple[str, str], Path]]] = []
    latest: dict[float, dict[tuple[str, str], Path]] = {}
    for index, entry in enumerate(read_xml(path).iter("DataSet")):
        time = float(entry.get("timestep", str(index)).replace(",", "."))
        part = (entry.get("group", "") + entry.get("name", ""), entry.get("part") or "0")
        # The same part at the same time is a restart, and so another step.
        if time not in latest or part in latest[time]:
            latest[time] = {}
            steps.append((time, latest[time]))
        if "file" not in entry.attrib:
            raise PodstepError(f"{path}, line {entry.sourceline}: no `file`. Write it again.")
        latest[time][part] = locate(entry.get("file"), path.parent)
    return [(time, list(parts.values())) for time, parts in steps]


def listed_files(path: Path) -> list[Path]:
    return [path, *(p for _, files in listed_steps(path) for f in files for p in with_pieces(f))]


def with_pieces(path: Path) -> list[Path]:
    """Return a file together with those that it names."""
    if not path.suffix.lower().startswith((".pvt", ".vtm")) or not path.is_file():
        return [path]
    names = (e.get("Source") or e.get("file") for e in read_xml(path).iter("Piece", "DataSet"))
    return [path, *(locate(name, path.parent) for name in names if name)]


def read(path: Path, options: DataOptions) -> Archive:
    steps = listed_steps(path)
    for time, file in ((time, file) for time, files in steps for file in files):
        if not file.is_file():
            raise PodstepError(
                f"{path} names {file} for time {time:g}, which does not exist. "
                "Copy it here, or remove it from the list."
            )
    times = [time for time, _ in steps]
    return series_archive(str(path), times, lambda step, keys: _joined(steps[step][1], keys))


def instant(path: Path, keys: Keys) -> Instant:
    return _joined([path], keys)


def _joined(parts: Sequence[Path], keys: Keys) -> Instant:
    loaded = []
    for part in parts:
        for file in with_pieces(part)[1:] if part.suffix.lower() in (".pvtu", ".pvtp") else [part]:
            loaded.append(isolated(_load, file, keys=keys))
    # The blocks of one file may be different bodies, whose values differ where they touch.
    weld = all(len(blocks) <= 1 for blocks in loaded)
    return merged([block for blocks in loaded for block in blocks], weld)


def _load(path: Path, keys: Keys) -> list[Instant]:
    legacy = path.suffix.lower() == ".vtk"
    for needed in with_pieces(path):
        # VTK fills an image whose raw data is cut short with what is in memory.
        if b"</VTKFile>" not in Sample(needed).end and needed.suffix.lower() in _XML:
            raise ValueError(f"{needed.name} is cut short")
    with errors_raised(path):
        reader = pyvista_for(path).get_reader(path).reader
        for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields") if legacy else ():
            getattr(reader, f"ReadAll{kind}On")()
        reader.Update()
    blocks = blocks_in(path, reader.GetOutputDataObject(0), keys)
    if legacy and blocks:
        _check_ending(path, reader.GetOutputDataObject(0))
    return blocks


def _check_ending(path: Path, block: Any) -> None:
    """VTK fills the last array of a legacy text file that is cut short with what is in memory."""
    with path.open("rb") as file:
        if [file.readline() for _ in range(3)][-1].strip().upper() != b"ASCII":
            return
        heading: list[str] = []
        count = 0
        for words in filter(None, map(bytes.split, file)):
            if not words[0][:1].isalpha() or words[0].lower() in (b"nan", b"inf"):
                count += len(words)
            elif words[0].upper() != b"LOOKUP_TABLE" or count:
                heading, count = [unquote(word) for word in words[:2]], 0
    named = (
        data.GetArray(n) for data in (block.GetPointData(), block.GetCellData()) for n in heading
    )
    sizes = [array.GetNumberOfValues() for array in named if array]
    if sizes and count not in sizes:
        raise ValueError(f"its last array has {count} of {sizes[0]} values")
