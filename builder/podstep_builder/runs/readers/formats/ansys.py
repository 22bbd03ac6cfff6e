"""Results of Ansys Mechanical and MAPDL, `.rst` and `.rth`, through ansys-mapdl-reader."""

import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.extras import library
from podstep_builder.runs.meshes.blocks import with_regions
from podstep_builder.runs.meshes.cells import LOCATIONS
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.damage import stamp
from podstep_builder.runs.readers.formats.vtk.calls import blocks_in
from podstep_builder.runs.readers.instant import Instant, Key, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions

_MARK = b"d\0\0\0\0\0\0\x80\x0c\0\0\0"
"""A header of 100 whole numbers, of which the first says that this is file 12."""
_NOT_IN_TIME = {1: "buckling", 2: "modal", 3: "harmonic", 6: "harmonic", 8: "spectrum"}
_FIELDS = {"U": "displacement", "ROT": "rotation", "TEMP": "temperature", "PRES": "pressure"}


def recognises(sample: Sample) -> bool:
    return sample.start.startswith(_MARK)


def read(path: Path, options: DataOptions) -> Archive:
    version = stamp([path])
    times, mesh = isolated(_load_outline, path, version=version)

    def instant(step: int, keys: Keys) -> Instant:
        return Instant(isolated(_load, path, version=version, step=step, keys=keys), mesh)

    return series_archive(str(path), times, instant)


@lru_cache(maxsize=1)
def _opened(path: Path, _version: str) -> Any:
    result = library(f"Reading {path}", "ansys.mapdl.reader").read_binary(str(path))
    header = result._resultheader
    if kind := _NOT_IN_TIME.get(int(header["kan"])):
        raise PodstepError(
            f"{path} holds the results of a {kind} analysis, which are not times. "
            "Give those of a transient one."
        )
    if 4 * int(header["ptrend"]) > path.stat().st_size:
        raise ValueError("it is cut short")
    return result


def _load_outline(path: Path, version: str) -> tuple[Array, Mesh]:
    result = _opened(path, version)
    mesh = merged(blocks_in(path, result.quadgrid, ())).mesh
    assert mesh is not None
    grid, kinds = result.quadgrid, (result.node_components, result.element_components)
    regions = (
        (name, location, np.flatnonzero(np.isin(grid[f"ansys_{word}_num"], members)))
        for location, word, components in zip(LOCATIONS, ("node", "elem"), kinds, strict=True)
        for name, members in components.items()
    )
    return np.array(result.time_values), with_regions(mesh, regions)


def _load(path: Path, version: str, step: int, keys: Keys) -> dict[Key, Array]:
    result = _opened(path, version)
    order = np.asarray(result.quadgrid["ansys_node_num"])

    def on_points(numbers: Indices, values: Array) -> Array:
        rows = np.argsort(numbers)
        rows = rows[np.searchsorted(numbers, order, sorter=rows).clip(max=len(rows) - 1)]
        return np.where((numbers[rows] == order)[:, None], values[rows], np.nan)

    columns: dict[Key, list[int]] = {}
    for column, name in enumerate(result.result_dof(step)):
        stem = re.sub(r"^(U|ROT)[XYZ]$", r"\1", name)
        columns.setdefault(("point", _FIELDS.get(stem, stem)), []).append(column)
    solution = on_points(*result.nodal_solution(step))
    found = {key: solution[:, chosen] for key, chosen in columns.items()}
    if result.available_results["ENS"] and (keys is None or ("point", "stress") in keys):
        # A file may announce stresses that OUTRES then wrote for only some of the steps.
        with suppress(ValueError):
            found["point", "stress"] = on_points(*result.nodal_stress(step))
    return found
