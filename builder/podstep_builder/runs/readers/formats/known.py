"""The formats that podstep reads. A new one is an entry of `FORMATS`."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.formats import ansys, comsol, fenics, frd, modelica, plain
from podstep_builder.runs.readers.formats.exodus import files as exodus
from podstep_builder.runs.readers.formats.netcdf import values as netcdf
from podstep_builder.runs.readers.formats.tecplot import files as tecplot
from podstep_builder.runs.readers.formats.unread import refusal
from podstep_builder.runs.readers.formats.vtk import files as vtk
from podstep_builder.runs.readers.formats.vtk import fluent, openfoam, timed
from podstep_builder.runs.readers.formats.vtk.timed import Timed
from podstep_builder.runs.readers.formats.xdmf import grids as xdmf
from podstep_builder.runs.readers.formats.xdmf.items import Document
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.tables.one_snapshot import (
    is_fluent_export,
    is_one_table,
    table_instant,
)
from podstep_builder.runs.readers.tables.snapshot_table import table_archive
from podstep_builder.study.data import DataOptions

_NO_NAME = "(?!)"


@dataclass(frozen=True)
class Format:
    """A kind of file. It has `read`, or `instant`, or both if only some files are one snapshot."""

    name: str
    ending: str
    """A pattern for the end of a file's name. It counts where no format knows the content."""
    recognises: Callable[[Sample], object] = lambda sample: False
    read: Callable[[Path, DataOptions], Archive] | None = None
    """For a file that holds whole runs."""
    instant: Callable[[Path, Keys], Instant] | None = None
    """For a file that holds one time. Those that are numbered alike make a run."""
    is_instant: Callable[[Path], bool] = lambda path: True
    files: Callable[[Path], list[Path]] = lambda path: [path]
    """All that is read for a path, so that a change in any makes a cached run stale."""
    general: bool = False
    """Whether a snapshot cannot be told from a run for sure, so that one file names no series."""

    def names(self, path: Path) -> bool:
        return bool(re.search(rf"(?:{self.ending})$", path.name, re.IGNORECASE))


def _shows(pattern: str) -> Callable[[Sample], object]:
    return lambda sample: re.search(pattern, sample.text)


def _timed(name: str, ending: str, recognises: Callable[[Sample], object], one: Timed) -> Format:
    return Format(name, ending, recognises, one.read, one.instant, one.is_instant, one.files)


OPENFOAM = Format("OpenFOAM", r"\.(open)?foam", read=openfoam.read, files=openfoam.files)
ARRAYS = Format(
    "arrays",
    r"\.(np[yz]|mat|h5|hdf5?|he5)",
    read=plain.read_arrays,
    instant=plain.array_instant,
    is_instant=plain.is_one_array,
    general=True,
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
    _timed(
        "EnSight Gold", r"\.(case|encas)", _shows(r"(?i)FORMAT\s+type:\s*ensight"), timed.ENSIGHT
    ),
    _timed("VTKHDF", r"\.vtkhdf", lambda s: "VTKHDF" in s.roots, timed.VTKHDF),
    _timed("CGNS", r"\.cgns", lambda s: "CGNSLibraryVersion" in s.roots, timed.CGNS),
    Format("LS-DYNA", "d3plot", read=timed.read_d3plot, files=timed.D3PLOT.files),
    Format("Ansys", r"\.r(st|th)", ansys.recognises, ansys.read),
    Format(
        "Fluent", r"\.dat\.(h5|gz)", fluent.is_data, instant=fluent.instant, files=fluent.data_files
    ),
    Format("Fluent", r"\.cas(\.h5|\.gz)?", fluent.is_case, fluent.read, files=fluent.case_files),
    Format("Fluent", _NO_NAME, is_fluent_export, instant=table_instant),
    Format(
        "Tecplot", r"\.tec", tecplot.recognises, tecplot.read, tecplot.instant, tecplot.is_instant
    ),
    Format(
        "NetCDF",
        r"\.(nc4?|cdf)",
        read=netcdf.read,
        instant=netcdf.instant,
        is_instant=netcdf.is_instant,
    ),
    Format("Modelica", _NO_NAME, modelica.recognises, modelica.read),
    Format("FEniCS", _NO_NAME, fenics.recognises, fenics.read),
    ARRAYS,
    Format("COMSOL", _NO_NAME, comsol.recognises, comsol.read),
    Format(
        "tables",
        r"\.(csv|tsv|txt|dat|xlsx|xlsm|parquet)",
        read=table_archive,
        instant=table_instant,
        is_instant=is_one_table,
        general=True,
    ),
    Format("Exodus", r"\.(e|exo|ex2)\.\d+\.0+", read=exodus.read, files=exodus.files),
    OPENFOAM,
)
"""The general formats come late. In a folder, the first whose ending occurs stands for the rest."""


def format_of(path: Path) -> Format | None:
    """Return the format that knows a path by its content, or else by its name."""
    sample = Sample(path)
    found = next((one for one in FORMATS if one.recognises(sample)), None)
    if found is None and (error := refusal(path)):
        raise error
    by_name = (one for one in FORMATS if one.names(path))
    return found or next(by_name, ARRAYS if sample.has_arrays else None)
