"""Formats whose times VTK lists by itself: EnSight Gold, VTKHDF, CGNS and LS-DYNA's d3plot."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.damage import stamp
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in, errors_raised, pyvista_for
from podstep_builder.runs.readers.instant import Instant, InstantReader, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions
from podstep_builder.text import locate, read_text
from podstep_builder.text.numerals import is_number
from podstep_builder.text.paths import matches


@dataclass(frozen=True)
class Timed:
    """A file with any number of times. If it has one, it may be one of a numbered series."""

    make: Callable[[Path], Any]
    """Returns VTK's reader."""
    files: Callable[[Path], list[Path]] = lambda path: [path]
    mixed: bool = False
    """Whether shells and beams are parts beside the solids, and not their boundaries."""

    def read(self, path: Path, options: DataOptions) -> Archive:
        load, times = self.opened(path)
        return series_archive(str(path), times or [0.0], load)

    def instant(self, path: Path, keys: Keys) -> Instant:
        return self.opened(path)[0](0, keys)

    def is_instant(self, path: Path) -> bool:
        return len(isolated(_times, path, make=self.make, version=stamp(self.files(path)))) < 2

    def opened(self, path: Path) -> tuple[InstantReader, tuple[float, ...]]:
        """Return what reads a step, and the times."""
        shared = {"make": self.make, "version": stamp(self.files(path))}
        load = partial(isolated, _load, path, mixed=self.mixed, **shared)
        return lambda step, keys: load(step=step, keys=keys), isolated(_times, path, **shared)


def _times(path: Path, make: Callable[[Path], Any], version: str) -> tuple[float, ...]:
    return _reader(path, make, version)[1]


def _load(
    path: Path, make: Callable[[Path], Any], version: str, mixed: bool, step: int, keys: Keys
) -> Instant:
    reader, times = _reader(path, make, version)
    with errors_raised(path, forget=_reader.cache_clear):
        reader.UpdateTimeStep(times[step]) if times else reader.Update()
    data = reader.GetOutputDataObject(0)
    found = merged(blocks_in(path, data, keys, mixed), weld=data.IsA("vtkPartitionedDataSet"))
    return replace(found, time=times[step]) if times else found


@lru_cache(maxsize=1)
def _reader(
    path: Path, make: Callable[[Path], Any], _version: str
) -> tuple[Any, tuple[float, ...]]:
    """Kept between calls, since it may hold the mesh."""
    with errors_raised(path):
        reader = make(path)
        reader.UpdateInformation()
    return reader, reader.GetOutputInformation(0).Get(reader.GetExecutive().TIME_STEPS()) or ()


def _ensight(path: Path) -> Any:
    return pyvista_for(path).EnSightReader(path).reader


def _ensight_files(path: Path) -> list[Path]:
    """A line ends in a file's name, where stars stand for the number of a step."""
    kinds = r"model|measured|(?:scalar|vector|tensor|complex)[^:\n]*"
    lines = re.findall(rf"^\s*(?:{kinds}):(.*)", read_text(path), re.MULTILINE)
    words = (word.strip('"') for line in lines for word in re.findall(r'"[^"]+"|\S+', line))
    patterns = (re.sub(r"\*+", "*", word) for word in words if not is_number(word))
    found = (file for one in patterns for file in matches(locate(one, path.parent)))
    return [path, *sorted(set(found))]


def _vtkhdf(path: Path) -> Any:
    from vtkmodules.vtkIOHDF import vtkHDFReader

    reader = vtkHDFReader()
    reader.SetFileName(str(path))
    return reader


def _cgns(path: Path) -> Any:
    return pyvista_for(path).CGNSReader(path).reader


def _d3plot(path: Path) -> Any:
    from vtkmodules.vtkIOLSDyna import vtkLSDynaReader

    reader = vtkLSDynaReader()
    reader.SetFileName(str(path))
    # The mesh stays as it starts, and the motion is the field `Deflection`.
    reader.SetDeformedMesh(False)
    reader.SetRemoveDeletedCells(False)
    return reader


def _d3plot_files(path: Path) -> list[Path]:
    name = re.compile(rf"{re.escape(path.name)}\d*")
    return sorted(file for file in path.parent.iterdir() if name.fullmatch(file.name))


def read_d3plot(path: Path, options: DataOptions) -> Archive:
    """VTK lists a last state that is cut short, and fills its rest with whatever memory held."""
    last = _d3plot_files(path)[-1]
    ending = Sample(last).end
    if any(np.array(-999999, kind).tobytes() in ending for kind in ("<f4", "<f8", ">f4", ">f8")):
        return D3PLOT.read(path, options)
    load, times = D3PLOT.opened(path)
    if len(times) < 2:
        raise PodstepError(
            f"{last} is cut short before its first state ends. Copy it again once LS-DYNA is done."
        )
    note = (
        f"{last} lacks its end mark, and may be cut short. Its last state is left out, so the run "
        f"ends at {times[-2]:g}."
    )
    return series_archive(str(path), times[:-1], load, run_notes=(note,))


ENSIGHT = Timed(_ensight, _ensight_files)
VTKHDF = Timed(_vtkhdf)
CGNS = Timed(_cgns)
D3PLOT = Timed(_d3plot, _d3plot_files, mixed=True)
