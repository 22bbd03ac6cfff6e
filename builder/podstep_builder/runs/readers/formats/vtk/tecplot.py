"""Tecplot's text format. Zones are the parts of one time, unless each has a `SOLUTIONTIME`."""

import re
import tempfile
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.damage import stamp
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in, errors_raised, pyvista_for
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions
from podstep_builder.text import read_text

_ZONE = re.compile(r"^[ \t]*ZONE\b", re.IGNORECASE | re.MULTILINE)
_TIME = re.compile(r"SOLUTIONTIME\s*=\s*([-+.\deE]+),?", re.IGNORECASE)
_UNKNOWN_TO_VTK = re.compile(
    r"(STRANDID|PARENTZONE)\s*=\s*\d+,?|^\s*(DATASET|VAR)?AUXDATA.*|FILETYPE\s*=\s*\w+|^\s*#.*",
    re.IGNORECASE | re.MULTILINE,
)
_SHARED = re.compile(r"VARSHARELIST|CONNECTIVITYSHAREZONE|PASSIVEVARLIST", re.IGNORECASE)


def recognises(sample: Sample) -> bool:
    heading = re.search(r"^\s*VARIABLES\s*=", sample.text, re.IGNORECASE | re.MULTILINE)
    return bool(heading and _ZONE.search(sample.text))


def read(path: Path, options: DataOptions) -> Archive:
    times, version = _times(path), stamp([path])

    def at(step: int, keys: Keys) -> Instant:
        return isolated(_load, path, version=version, step=step, keys=keys)

    known = [time for time in times if time is not None]
    if len(known) == len(times):
        return series_archive(str(path), known, at)
    note = f"{path} gives no SOLUTIONTIME, so its zones are the times 0, 1, 2, ... Set `dt`."
    return series_archive(
        str(path), np.arange(len(times), dtype=float), at, (note,) if times[1:] else ()
    )


def instant(path: Path, keys: Keys) -> Instant:
    return isolated(_load, path, version=stamp([path]), step=0, keys=keys)


def is_instant(path: Path) -> bool:
    return len(_times(path)) < 2


def _times(path: Path) -> list[float | None]:
    return isolated(_load_times, path, version=stamp([path]))


def _load_times(path: Path, version: str) -> list[float | None]:
    return [time for time, _ in _steps(path, version)]


@lru_cache(maxsize=1)
def _steps(path: Path, _version: str) -> list[tuple[float | None, str]]:
    """Return each time, with the text of a file that holds it alone."""
    heading, *zones = _ZONE.split(_UNKNOWN_TO_VTK.sub("", read_text(path)))
    steps: dict[float | None, str] = {}
    for zone in zones:
        if found := _SHARED.search(zone):
            raise PodstepError(
                f"{path}: its zones share values ({found[0]}), which podstep does not read. In "
                "Tecplot's Write Data, turn off the use of data sharing."
            )
        time = float(found[1]) if (found := _TIME.search(zone)) else None
        steps[time] = f"{steps.get(time, heading)}ZONE{_TIME.sub('', zone)}"
    if list(steps) == [None] and len(zones) > 1:
        first, second = (_blocks(path, f"{heading}ZONE{zone}", ())[0].mesh for zone in zones[:2])
        # Parts do not lie on top of each other.
        if first and second and Transfer(first, second).kind == "same":
            return [(None, f"{heading}ZONE{zone}") for zone in zones]
    return list(steps.items())


def _load(path: Path, version: str, step: int, keys: Keys) -> Instant:
    time, text = _steps(path, version)[step]
    found = merged(_blocks(path, text, keys), weld=False)
    return replace(found, time=time)


def _blocks(path: Path, text: str, keys: Keys) -> list[Instant]:
    with tempfile.TemporaryDirectory() as folder, errors_raised(path):
        (file := Path(folder, "step.dat")).write_text(text, "utf-8")
        reader = pyvista_for(path).TecplotReader(file).reader
        reader.Update()
    data = reader.GetOutputDataObject(0)
    _check_count(text, data)
    return blocks_in(path, data, keys)


def _check_count(text: str, data: Any) -> None:
    """VTK takes the numbers that a file lacks for zeros."""
    needed = 0
    for block in filter(None, map(data.GetBlock, range(data.GetNumberOfBlocks()))):
        arrays = block.GetPointData().GetNumberOfArrays(), block.GetCellData().GetNumberOfArrays()
        axes = np.count_nonzero(np.ptp(np.reshape(block.GetBounds(), (3, 2)), axis=1))
        needed += (
            block.GetNumberOfPoints() * (arrays[0] + axes) + block.GetNumberOfCells() * arrays[1]
        )
        if block.IsA("vtkUnstructuredGrid"):
            if not block.GetNumberOfCells():
                raise ValueError("its cells are cut short")
            needed += block.GetCells().GetNumberOfConnectivityIds()
    lines = (
        line for line in text.split("\n") if re.match(r"\s*([-+.\d]|nan)", line, re.IGNORECASE)
    )
    if "*" in (numbers := " ".join(lines)):
        raise ValueError("it shortens repeated values, as in 37*1.0")
    if (count := len(numbers.replace(",", " ").split())) < needed:
        raise ValueError(f"it has {count} of {needed} numbers")
