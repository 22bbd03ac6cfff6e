"""Tecplot's zones as times. Zones of one time are its parts, unless they lie on each other."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import mesh_from_blocks, with_regions
from podstep_builder.runs.meshes.cells import HEXAHEDRON, LINE, TETRA
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays.companions import TIME_NAMES
from podstep_builder.runs.readers.arrays.named import UNNAMED_FIELD, array_archive
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.containers.stored import in_memory
from podstep_builder.runs.readers.damage import reading, stamp
from podstep_builder.runs.readers.formats.tecplot.zones import Zone, zones_in
from podstep_builder.runs.readers.instant import Instant, Key, Keys, heading_of
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions
from podstep_builder.text import folded, split_unit

_DIMENSIONS = {LINE: 1, TETRA: 3, HEXAHEDRON: 3}


def recognises(sample: Sample) -> bool:
    marks = r"^\s*VARIABLES\s*=", r"^[ \t]*ZONE\b"
    return all(re.search(mark, sample.text, re.IGNORECASE | re.MULTILINE) for mark in marks)


def read(path: Path, options: DataOptions) -> Archive:
    (names, steps), notes = _steps(path, stamp([path])), list[str]()
    if _is_history(names, steps):
        rows = np.column_stack([steps[0][0].columns[k] for k in range(len(names))])
        arrays = {"times": in_memory(rows[:, 0]), UNNAMED_FIELD: in_memory(rows[:, 1:])}
        return array_archive(str(path), arrays, options, True, fields=[UNNAMED_FIELD], one_run=True)
    timed = [zones for zones in steps if zones[0].time is not None]
    times = [zones[0].time or 0.0 for zones in timed]
    if len(set(times)) > 1:
        if len(timed) < len(steps):
            notes.append(f"{path}: the zones without a SOLUTIONTIME were left out.")
        steps = timed
    else:
        times = list(range(len(steps)))
        if steps[1:]:
            notes.append(
                f"{path}: no SOLUTIONTIME tells its zones apart, so they are the times "
                "0, 1, 2, ... Set `dt`."
            )
    return series_archive(str(path), times, lambda k, _: _joined(path, names, steps[k]), (*notes,))


def instant(path: Path, keys: Keys) -> Instant:
    names, steps = _steps(path, stamp([path]))
    return _joined(path, names, steps[0])


def is_instant(path: Path) -> bool:
    names, steps = _steps(path, stamp([path]))
    return len(steps) < 2 and not _is_history(names, steps)


def _is_history(names: Sequence[str], steps: Sequence[Sequence[Zone]]) -> bool:
    """Whether the only zone is a line along the time, as monitors of a few values are saved."""
    (zone, *others), first = (zone for zones in steps for zone in zones), split_unit(names[0])[0]
    return not others and folded(first) in TIME_NAMES and _axes(names, zone) == [0]


@lru_cache(maxsize=1)
def _steps(path: Path, _version: str) -> tuple[list[str], list[list[Zone]]]:
    """Return the names of the variables, and the zones of each time."""
    steps: list[list[Zone]] = []
    latest: dict[float | None, list[Zone]] = {}
    with reading(path):
        names, zones = zones_in(path)
        for zone in zones:
            parts = latest.get(zone.time)
            meshes = (_mesh(path, names, one) for one in (zone, *(parts or ())[:1]))
            if not parts or Transfer(*meshes).kind == "same":
                steps.append(parts := [])
                latest[zone.time] = parts
            parts.append(zone)
    return names, steps


def _axes(names: Sequence[str], zone: Zone) -> list[int]:
    """Return the variables that are called coordinates, or else the first few, as Tecplot does."""
    plain = [re.sub("_?coordinate_?", "", folded(split_unit(name)[0])) for name in names]
    named = [plain.index(axis) for axis in "xyz" if axis in plain]
    dimension = _DIMENSIONS.get(zone.cells[0][0], 2) if zone.cells else 1
    return named if len(named) >= dimension else list(range(dimension))


def _mesh(path: Path, names: Sequence[str], zone: Zone) -> Mesh:
    points = np.column_stack([zone.columns[k] for k in _axes(names, zone)])
    mesh = mesh_from_blocks(str(path), points, zone.cells)
    return with_regions(mesh, [(zone.title, "cell", np.arange(mesh.count("cell")))])


def _joined(path: Path, names: Sequence[str], zones: Sequence[Zone]) -> Instant:
    parts = []
    for zone in zones:
        mesh, values = _mesh(path, names, zone), {}
        for k in sorted(zone.columns.keys() - _axes(names, zone)):
            key: Key = "cell" if k in zone.on_cells else "point", heading_of(*split_unit(names[k]))
            if len(zone.columns[k]) != mesh.count(key[0]):
                raise ValueError(f"`{names[k]}` is shared between zones of different sizes")
            values[key] = zone.columns[k]
        parts.append(Instant(values, mesh, time=zone.time))
    return merged(parts, weld=False)
