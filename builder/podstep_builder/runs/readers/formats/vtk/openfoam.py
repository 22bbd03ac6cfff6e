"""An OpenFOAM case."""

import re
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import Any

from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.damage import stamp
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in, errors_raised
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import Instant, Key, series_archive
from podstep_builder.study.data import DataOptions


def case_of(path: Path) -> Path | None:
    """Return the folder of the case that a path stands for, if it does."""
    if path.suffix.lower() in (".foam", ".openfoam") and not path.is_dir():
        return path.parent
    if path.name == "controlDict":
        return path.parent.parent
    meshes = (path / "constant" / "polyMesh", path / "processor0" / "constant" / "polyMesh")
    return path if any(mesh.is_dir() for mesh in meshes) else None


def files(path: Path) -> list[Path]:
    """A log or a plot in the case must not make it look changed."""
    entries = (case_of(path) or path).iterdir()
    kept = (entry for entry in entries if re.match(r"\d|constant|processor", entry.name))
    return sorted(file for entry in kept for file in entry.rglob("*"))


def read(path: Path, options: DataOptions) -> Archive:
    case, version = case_of(path) or path, stamp(files(path))
    times = isolated(_load_times, case, version=version)

    def instant(step: int, keys: Collection[Key] | None) -> Instant:
        return isolated(_load, case, keys=keys, time=times[step], version=version)

    return series_archive(str(case), times, instant)


def _load_times(path: Path, version: str) -> list[float]:
    with errors_raised(path):
        times = _reader(path, version).GetTimeValues()
        return [times.GetValue(step) for step in range(times.GetNumberOfTuples() if times else 0)]


def _load(path: Path, keys: Collection[Key] | None, time: float, version: str) -> Instant:
    try:
        # A field that VTK cannot parse should be in the way only if it is asked for.
        with errors_raised(path, ignored=keys is None):
            reader = _reader(path, version)
            for kind in ("Cell", "Point"):
                for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")()):
                    name = getattr(reader, f"Get{kind}ArrayName")(index)
                    wanted = keys is None or (kind.lower(), name) in keys
                    getattr(reader, f"Set{kind}ArrayStatus")(name, int(wanted))
            reader.UpdateTimeStep(time)
    except ValueError:
        _reader.cache_clear()
        raise
    return merged(blocks_in(path, reader.GetOutputDataObject(0), keys), weld=False)


@lru_cache(maxsize=1)
def _reader(path: Path, _version: str) -> Any:
    """Kept between calls, since it holds the mesh."""
    from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

    def times(folder: Path) -> int:
        return sum(entry.name[0].isdigit() for entry in folder.iterdir()) if folder.is_dir() else 0

    reader = vtkPOpenFOAMReader()
    # Only the folder of this name matters. The file need not exist.
    reader.SetFileName(str(path / "case.foam"))
    reader.SetCaseType(int(times(path) >= times(path / "processor0")))
    reader.SetCreateCellToPoint(False)
    reader.SetSkipZeroTime(False)
    if hasattr(reader, "SetDecomposePolyhedra"):
        reader.SetDecomposePolyhedra(False)
    reader.UpdateInformation()
    reader.DisableAllPatchArrays()
    reader.SetPatchArrayStatus("internalMesh", 1)
    return reader
