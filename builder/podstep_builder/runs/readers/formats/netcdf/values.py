"""The runs of a NetCDF file, read one time after another."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from pathlib import Path

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive, allocate
from podstep_builder.runs.readers.arrays.groups import joined
from podstep_builder.runs.readers.containers.sample import arrays_in
from podstep_builder.runs.readers.formats.netcdf.outline import (
    Inventory,
    dataset_at,
    load_outline,
    real_values,
)
from podstep_builder.runs.readers.formats.plain import read_arrays
from podstep_builder.runs.readers.instant import Instant, Key, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions


def read(path: Path, options: DataOptions) -> Archive:
    # This also tells a classic file that is cut short, which the library would fill with zeros.
    if "snapshots" in arrays_in(path):
        return read_arrays(path, options)
    outline = isolated(load_outline, path, options=options)

    def opened(place: str, index: tuple[int, ...], options: DataOptions) -> Archive:
        at = partial(_instant, path, outline, dict(zip(outline.sweep, index, strict=True)))
        archive = series_archive(str(path), outline.times, at, outline.notes)
        values = np.array([column[index] for column in outline.parameters.values()])
        runs = (replace(archive.runs[0], parameters=values),)
        return replace(
            archive, runs=runs, parameters=(*outline.parameters,), time_unit=outline.time_unit
        )

    runs = {str(k + 1): index for k, index in enumerate(np.ndindex(*outline.sweep.values()))}
    return joined(str(path), runs, opened, options)


def is_instant(path: Path) -> bool:
    with suppress(PodstepError):
        outline = isolated(load_outline, path, options=DataOptions())
        return len(outline.times) == 1 and not outline.sweep
    return False


def instant(path: Path, keys: Keys) -> Instant:
    arrays_in(path)
    return _instant(path, isolated(load_outline, path, options=DataOptions()), {}, 0, keys)


def _instant(path: Path, outline: Inventory, run: dict[str, int], step: int, keys: Keys) -> Instant:
    wanted = {n: h for n, h in outline.fields.items() if keys is None or ("point", h) in keys}
    found = isolated(
        _load, path, names=[*wanted], at=run | {outline.clock: step}, space=outline.space
    )
    values: dict[Key, Array] = {("point", wanted[name]): one for name, one in found.items()}
    return Instant(values, outline.mesh, time=float(outline.times[step]))


def _load(
    path: Path, names: Sequence[str], at: Mapping[str, int], space: Sequence[str]
) -> dict[str, Array]:
    found = {}
    with dataset_at(path) as file:
        nodes = prod(len(file.dimensions[name]) for name in space)
        for name in names:
            rest = [axis for axis in file[name].dimensions if axis not in at]
            allocate(str(path), tuple(len(file.dimensions[axis]) for axis in rest))
            values = real_values(
                file[name], tuple(at.get(d, slice(None)) for d in file[name].dimensions)
            )
            order = [rest.index(axis) for axis in dict.fromkeys([*space, *rest])]
            found[name] = values.transpose(order).reshape(nodes, -1)
    return found
