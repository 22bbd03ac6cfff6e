"""What a folder or a pattern stands for: one run, whose files are its times, or several runs."""

import fnmatch
import re
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers import exodus, vtk_files
from podstep_builder.runs.readers.columns import TEXT
from podstep_builder.runs.readers.numbering import by_value, family
from podstep_builder.runs.readers.plain_series import is_one_snapshot
from podstep_builder.text import listed
from podstep_builder.text.numerals import is_number

LISTS = (".pvd", ".series")
XDMF = (".xdmf", ".xmf")
HDF5 = (".h5", ".hdf5", ".hdf", ".he5")

# In a folder, a file that describes others stands for them.
_PRECEDENCE = (
    *((suffix,) for suffix in LISTS),
    XDMF,
    exodus.SUFFIXES,
    (".frd",),
    *((suffix,) for suffix in vtk_files.SNAPSHOT_SUFFIXES),
    (".npz", ".npy", ".mat", *HDF5),
    TEXT,
)
_NOT_DATA = re.compile(r"^[.~]|readme|licen[cs]e", re.IGNORECASE)


def is_pattern(path: Path) -> bool:
    return bool(set("*?") & set(path.name)) and not path.exists()


def foam_case(path: Path) -> Path | None:
    """Return the folder of the OpenFOAM case that a path stands for, if it does."""
    if path.suffix.lower() in (".foam", ".openfoam") and not path.is_dir():
        return path.parent
    if path.name == "controlDict":
        return path.parent.parent
    meshes = (path / "constant" / "polyMesh", path / "processor0" / "constant" / "polyMesh")
    return path if any(mesh.is_dir() for mesh in meshes) else None


def snapshot_files(path: Path) -> list[Path]:
    """Return the files of a folder or a pattern in order, if each holds one time. Else none."""
    files = _data_files(path)
    if not files and (folders := _subfolders(path)):
        inside = [_data_files(folder) for folder in folders if is_number(folder.name)]
        if all(len(found) == 1 for found in inside):
            files = [found[0] for found in inside]
    if not files:
        return []
    vtk = files[0].suffix.lower() in vtk_files.SNAPSHOT_SUFFIXES
    return by_value(files) if vtk or (len(files) > 1 and is_one_snapshot(files[0])) else []


def run_files(path: Path) -> list[Path]:
    """Return the runs in a folder or a pattern. It is its own only run if its files are times."""
    if foam_case(path) or snapshot_files(path):
        return [path]
    files = _data_files(path) or [f for f in _subfolders(path) if foam_case(f) or _data_files(f)]
    if not files:
        raise PodstepError(f"{path} holds no results that podstep reads. Name the solver's file.")
    if len({family(file) for file in files}) > 1 and not is_pattern(path):
        raise PodstepError(
            f"{path} holds several sets of data: {listed(file.name for file in files)}. "
            "Name one file, or a table of runs with a `file` column."
        )
    return files


def _entries(path: Path) -> list[Path]:
    if not is_pattern(path):
        return [entry for entry in path.iterdir() if not _NOT_DATA.search(entry.name)]
    pattern = path.name.replace("[", "[[]")
    return [entry for entry in path.parent.iterdir() if fnmatch.fnmatch(entry.name, pattern)]


def _subfolders(path: Path) -> list[Path]:
    return by_value(entry for entry in _entries(path) if entry.is_dir())


def _data_files(path: Path) -> list[Path]:
    entries = [entry for entry in _entries(path) if entry.is_file()]
    for suffixes in _PRECEDENCE:
        if files := [entry for entry in entries if entry.suffix.lower() in suffixes]:
            # A mesh or a log often lies beside a numbered series.
            numbered = [file for file in files if re.search(r"\d", file.stem)]
            return by_value(numbered if len(numbered) > 1 else files)
    return by_value(entry for entry in entries if exodus.is_first_piece(entry))
