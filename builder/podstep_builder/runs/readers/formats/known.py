"""The formats that podstep reads. A new one is an entry of `FORMATS`."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.formats import comsol, exodus, frd, plain
from podstep_builder.runs.readers.formats.vtk import files as vtk
from podstep_builder.runs.readers.formats.vtk import openfoam
from podstep_builder.runs.readers.formats.xdmf import grids as xdmf
from podstep_builder.runs.readers.formats.xdmf.items import Document
from podstep_builder.runs.readers.series import Instant, Key
from podstep_builder.runs.readers.tables.snapshot_table import table_archive
from podstep_builder.study.data import DataOptions


@dataclass(frozen=True)
class Format:
    """A kind of file. It has `read`, or `instant`, or both if only some files are one snapshot."""

    name: str
    ending: str
    """A pattern for the end of a file's name. It counts where no format knows the content."""
    recognises: Callable[[Sample], object] = lambda sample: False
    read: Callable[[Path, DataOptions], Archive] | None = None
    """For a file that holds whole runs."""
    instant: Callable[[Path, Collection[Key] | None], Instant] | None = None
    """For a file that holds one time. Those that are numbered alike make a run."""
    is_instant: Callable[[Path], bool] = lambda path: True
    files: Callable[[Path], list[Path]] = lambda path: [path]
    """All that is read for a path, so that a change in any makes a cached run stale."""

    def names(self, path: Path) -> bool:
        return bool(re.search(rf"(?:{self.ending})$", path.name, re.IGNORECASE))


def _shows(pattern: str) -> Callable[[Sample], object]:
    """Recognise text. A binary file may hold such text among its arrays."""
    return lambda sample: not sample.has_arrays and re.search(pattern, sample.text)


OPENFOAM = Format(
    "OpenFOAM",
    r"\.(open)?foam",
    lambda s: openfoam.case_of(s.path),
    openfoam.read,
    files=openfoam.files,
)
FORMATS = (
    Format(
        "PVD", r"\.pvd", _shows(r"<VTKFile[^>]*type=.Collection"), vtk.read, files=vtk.listed_files
    ),
    Format(
        "VTK series", r"\.series", _shows("file-series-version"), vtk.read, files=vtk.listed_files
    ),
    Format("XDMF", r"\.xd?mf", _shows(r"<Xdmf\b"), xdmf.read, files=lambda p: Document(p).files()),
    Format(
        "Exodus", r"\.(e|exo|ex2|exii|exodus)", exodus.recognises, exodus.read, files=exodus.files
    ),
    Format("CalculiX", r"\.frd", _shows(r"\A    1C.*\s+1U"), frd.read),
    *(Format("VTK", rf"\{s}", instant=vtk.instant, files=vtk.with_pieces) for s in vtk.SUFFIXES),
    Format(
        "arrays",
        r"\.(np[yz]|mat|h5|hdf5?|he5)",
        lambda s: s.has_arrays,
        plain.read_arrays,
        plain.array_instant,
        plain.is_one_array,
    ),
    Format("COMSOL", "(?!)", comsol.recognises, comsol.read),
    Format(
        "tables",
        r"\.(csv|tsv|txt|dat)",
        read=table_archive,
        instant=plain.table_instant,
        is_instant=plain.is_one_table,
    ),
    Format("Exodus", r"\.(e|exo|ex2)\.\d+\.0+", read=exodus.read, files=exodus.files),
    OPENFOAM,
)
"""The general formats come late. In a folder, the first whose ending occurs stands for the rest."""


def format_of(path: Path) -> Format | None:
    """Return the format that knows a path by its content, or else by its name."""
    sample = Sample(path)
    by_name = (one for one in FORMATS if one.names(path) and not path.is_dir())
    return next((one for one in FORMATS if one.recognises(sample)), next(by_name, None))
