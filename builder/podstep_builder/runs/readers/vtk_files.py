"""Series of VTK files, and OpenFOAM cases, which VTK reads too."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.isolation import Arrays, isolated
from podstep_builder.runs.readers.markup import read_xml
from podstep_builder.runs.readers.meshes import sound_mesh
from podstep_builder.runs.readers.numbering import times_in_names
from podstep_builder.runs.readers.partitions import GHOSTS, merged
from podstep_builder.runs.readers.series import LOCATIONS, Frame, Key, series_archive
from podstep_builder.runs.readers.vtk_calls import load_blocks, load_times
from podstep_builder.text import locate, read_text

SNAPSHOT_SUFFIXES = (
    *(".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti", ".vtm"),
    *(".vtu", ".vtk", ".vtp", ".vts", ".vtr", ".vti"),
)
"""A file that lists pieces comes before the kinds of its pieces."""

Step = tuple[float, list[Path]]
"""A time, and the files of its parts."""


def listed_steps(path: Path) -> list[Step]:
    """Return what a `.pvd` or a `.series` file lists, in its order."""
    if path.suffix.lower() == ".series":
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


def with_pieces(files: Sequence[Path]) -> list[Path]:
    """Return files together with those that they name."""
    return [found for file in files for found in (file, *_pieces(file))]


def listed_archive(path: Path) -> Archive:
    return _archive(path, listed_steps(path), ())


def numbered_archive(path: Path, files: Sequence[Path]) -> Archive:
    """Return the run of files that each hold one time, which is inside them or in their names."""
    times, notes = times_in_names(files)
    if "time" in isolated(load_blocks, files[0], names=[]):
        inside = [isolated(load_blocks, file, names=[]).get("time") for file in files]
        known = [float(time[0]) for time in inside if time is not None]
        if len(known) == len(files) and len(set(known)) > 1:
            times, notes = known, ()
    return _archive(path, [(time, [file]) for time, file in zip(times, files, strict=True)], notes)


def foam_archive(path: Path, stamp: str) -> Archive:
    """Return the run of an OpenFOAM case's folder."""
    times = isolated(load_times, path, stamp=stamp)["times"]

    def read(step: int, keys: Collection[Key] | None) -> Frame:
        time = float(times[step])
        arrays = isolated(load_blocks, path, names=_names(keys), time=time, stamp=stamp)
        return merged(_frames(path, arrays), weld=False)

    return series_archive(str(path), times, read)


def _archive(path: Path, steps: Sequence[Step], notes: tuple[str, ...]) -> Archive:
    for time, files in steps:
        for file in files:
            if not file.is_file():
                raise PodstepError(
                    f"{path} names {file} for time {time:g}, which does not exist. "
                    "Copy it here, or remove it from the list."
                )

    def read(step: int, keys: Collection[Key] | None) -> Frame:
        files = [
            piece
            for file in steps[step][1]
            for piece in (_pieces(file) if file.suffix.lower() in (".pvtu", ".pvtp") else [file])
        ]
        loaded = []
        for file in files:
            with reading(file):
                for needed in with_pieces([file]):
                    needed.stat()
                loaded.append(_frames(file, isolated(load_blocks, file, names=_names(keys))))
        # The blocks of one file may be different bodies, whose values differ where they touch.
        weld = all(len(frames) <= 1 for frames in loaded)
        return merged([frame for frames in loaded for frame in frames], weld)

    return series_archive(str(path), [time for time, _ in steps], read, notes)


def _pieces(path: Path) -> list[Path]:
    if not path.suffix.lower().startswith((".pvt", ".vtm")) or not path.is_file():
        return []
    names = (e.get("Source") or e.get("file") for e in read_xml(path).iter("Piece", "DataSet"))
    return [locate(name, path.parent) for name in names if name]


def _names(keys: Collection[Key] | None) -> list[str] | None:
    return None if keys is None else [*GHOSTS, *(name for _, name in keys)]


def _frames(path: Path, arrays: Arrays) -> list[Frame]:
    blocks: dict[str, Arrays] = {}
    for key, values in arrays.items():
        block, _, what = key.partition("/")
        if what:
            blocks.setdefault(block, {})[what] = values
    return [_frame(path, block) for block in blocks.values()]


def _frame(path: Path, block: Arrays) -> Frame:
    mesh = sound_mesh(
        str(path), *(block[k] for k in ("points", "connectivity", "offsets", "kinds"))
    )
    found = {
        (location, what.partition("/")[2]): values
        for location in LOCATIONS
        for what, values in block.items()
        if what.startswith(f"{location}/")
    }
    return Frame(found, mesh, block.get("volumes"))
