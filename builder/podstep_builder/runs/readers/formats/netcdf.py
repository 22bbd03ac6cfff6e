"""NetCDF, whose named dimensions say what is time. Those before it are runs, and after it space."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.extras import library
from podstep_builder.runs.meshes.blocks import lattice, mesh_from_blocks
from podstep_builder.runs.readers.archive import Archive, allocate
from podstep_builder.runs.readers.arrays.companions import NO_PARAMETERS, TIME_NAMES
from podstep_builder.runs.readers.arrays.groups import joined
from podstep_builder.runs.readers.containers.sample import arrays_in
from podstep_builder.runs.readers.formats.plain import read_arrays
from podstep_builder.runs.readers.instant import Instant, Key, Keys
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.runs.run import Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import folded, listed, match_name, split_unit, suggestion

_AXES = {"lon": 0, "longitude": 0, "x": 0, "lat": 1, "latitude": 1, "y": 1}
_SPACE = re.compile(r"[xyz]|n[xyz]|lon.*|lat.*|lev.*|depth|height|n?_?(node|point|cell)s?")
_MOST_COMPONENTS = 9


@dataclass(frozen=True, eq=False)
class _Outline:
    clock: str
    times: Array
    time_unit: str
    space: tuple[str, ...]
    mesh: Mesh | None
    fields: dict[str, str]
    """Each variable's heading, with its unit."""
    sweep: dict[str, int]
    """The size of each dimension that counts runs."""
    parameters: dict[Variable, Array]
    """With the axes of the sweep."""
    notes: tuple[str, ...]


def read(path: Path, options: DataOptions) -> Archive:
    # This also tells a classic file that is cut short, which the library would fill with zeros.
    if "snapshots" in arrays_in(path):
        return read_arrays(path, options)
    outline = isolated(_load_outline, path, options=options)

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
        outline = isolated(_load_outline, path, options=DataOptions())
        return len(outline.times) == 1 and not outline.sweep
    return False


def instant(path: Path, keys: Keys) -> Instant:
    arrays_in(path)
    return _instant(path, isolated(_load_outline, path, options=DataOptions()), {}, 0, keys)


def _instant(path: Path, outline: _Outline, run: dict[str, int], step: int, keys: Keys) -> Instant:
    wanted = {n: h for n, h in outline.fields.items() if keys is None or ("point", h) in keys}
    found = isolated(
        _load, path, names=[*wanted], at=run | {outline.clock: step}, space=outline.space
    )
    values: dict[Key, Array] = {("point", wanted[name]): one for name, one in found.items()}
    return Instant(values, outline.mesh, time=float(outline.times[step]))


def _dataset(path: Path) -> Any:
    return library(f"Reading {path}", "netCDF4").Dataset(path)


def _values(variable: Any, index: Any = ...) -> Array:
    """The library undoes any packing, and masks fill values and those outside the valid range."""
    values = np.ma.asarray(variable[index])
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)


def _load(
    path: Path, names: Sequence[str], at: Mapping[str, int], space: Sequence[str]
) -> dict[str, Array]:
    found = {}
    with _dataset(path) as file:
        nodes = prod(len(file.dimensions[name]) for name in space)
        for name in names:
            rest = [axis for axis in file[name].dimensions if axis not in at]
            allocate(str(path), tuple(len(file.dimensions[axis]) for axis in rest))
            values = _values(
                file[name], tuple(at.get(d, slice(None)) for d in file[name].dimensions)
            )
            order = [rest.index(axis) for axis in dict.fromkeys([*space, *rest])]
            found[name] = values.transpose(order).reshape(nodes, -1)
    return found


def _load_outline(path: Path, options: DataOptions) -> _Outline:
    with _dataset(path) as file:
        variables = {n: v for n, v in file.variables.items() if np.dtype(v.dtype).kind in "fiu"}
        clock, times, time_unit, notes = _clock(path, file, variables, options)
        bounds = {getattr(variable, "bounds", "") for variable in variables.values()}
        timed = {n: v for n, v in variables.items() if clock in v.dimensions and n not in bounds}
        asked = [timed[n] for field in options.fields if (n := match_name(field, timed))]
        lead = max(asked or timed.values(), key=lambda v: prod(v.shape), default=None)
        if lead is None or lead.name == clock:
            raise PodstepError(f"{path} has no variable along `{clock}`. Save the fields too.")
        sizes = dict(zip(lead.dimensions, lead.shape, strict=True))
        before, after = (
            lead.dimensions[s]
            for s in (
                slice(lead.dimensions.index(clock)),
                slice(lead.dimensions.index(clock) + 1, None),
            )
        )
        sweep = {d: sizes[d] for d in before if after and not _SPACE.fullmatch(d.lower())}
        space = [d for d in lead.dimensions if d != clock and d not in sweep]
        if (
            space[1:]
            and sizes[space[-1]] <= _MOST_COMPONENTS
            and space[-1] not in variables
            and not _SPACE.fullmatch(space[-1].lower())
        ):
            space.pop()
        mesh = _mesh(path, variables, space, [sizes[d] for d in space])
        fields = {
            name: _heading(variable)
            for name, variable in timed.items()
            if {*space, *sweep} <= {*variable.dimensions}
            and name != clock
            and folded(name) not in ("time", "times")
            if variable.ndim <= len(space) + len(sweep) + 1
            or prod(variable.shape)
            <= prod(sizes[d] for d in (*space, *sweep, clock)) * _MOST_COMPONENTS
        }
        if unread := [name for name in timed if name not in (*fields, clock)]:
            notes += (f"{path}: not on the grid of `{lead.name}`, and left out: {listed(unread)}.",)
        parameters = {
            Variable(*split_unit(_heading(v))): np.broadcast_to(
                _values(v).reshape([n if d in v.dimensions else 1 for d, n in sweep.items()]),
                (*sweep.values(),),
            )
            for name, v in variables.items()
            if v.ndim == 1
            and v.dimensions[0] in sweep
            and folded(name) not in (*NO_PARAMETERS, "member", "number", "realization", "sample")
        }
        if sweep:
            notes += (f"{path}: {listed(sweep)} before the time was taken to count the runs.",)
    return _Outline(clock, times, time_unit, tuple(space), mesh, fields, sweep, parameters, notes)


def _heading(variable: Any) -> str:
    unit = str(getattr(variable, "units", ""))
    return f"{variable.name} [{unit}]" if unit else str(variable.name)


def _clock(
    path: Path, file: Any, variables: Mapping[str, Any], options: DataOptions
) -> tuple[str, Array, str, tuple[str, ...]]:
    """Return the dimension of time, the times, their unit and notes."""
    vectors = {name: variable for name, variable in variables.items() if variable.ndim == 1}
    if options.times is not None and match_name(options.times, vectors) is None:
        raise PodstepError(
            f"{path} has no times `{options.times}`. {suggestion(options.times, vectors)}"
        )
    declared = (
        n for n, v in vectors.items() if getattr(v, "axis", "") == "T" or " since " in _heading(v)
    )
    named = (name for name in vectors if name != "T" and folded(name) in TIME_NAMES)
    if (
        name := match_name(options.times or "", vectors)
        or next(named, None)
        or next(declared, None)
    ):
        unit = str(getattr(vectors[name], "units", "")).partition(" since ")[0]
        return vectors[name].dimensions[0], _values(vectors[name]).astype(np.float64), unit, ()
    for name, dimension in file.dimensions.items():
        if folded(name) in TIME_NAMES:
            note = f"{path} has no times, so they are 0, 1, 2, ... Set `dt` to give the step."
            return name, np.arange(len(dimension), dtype=float), "", (note,)
    raise PodstepError(
        f"{path}: nothing tells which of {listed(file.dimensions)} is time. Call it `time`, or "
        "name its variable as `times` in a study's [data]."
    )


def _mesh(
    path: Path, variables: Mapping[str, Any], space: list[str], shape: list[int]
) -> Mesh | None:
    """Coordinates are the dimensions' own variables, or `x`, `lon` and the like on those."""
    long = [d for d, size in zip(space, shape, strict=True) if size > 1]
    names = [
        n
        for n, v in variables.items()
        if v.ndim
        and {*v.dimensions} <= {*long}
        and (n.lower() in (*_AXES, "z") or v.dimensions == (n,))
    ]
    if len(long) == 1 and names[1:]:
        names = [name for name in names if name not in long or name.lower() in _AXES]
    # The last dimension is x, unless the names say otherwise.
    names.sort(key=lambda n: (_AXES.get(n.lower(), 2), -space.index(variables[n].dimensions[-1])))
    if not max(1, len(long)) <= len(names) <= 3:
        return None
    allocate(str(path), (*shape, 16))
    columns = []
    for variable in (variables[name] for name in names):
        order = np.argsort([space.index(d) for d in variable.dimensions])
        spread = [n if d in variable.dimensions else 1 for d, n in zip(space, shape, strict=True)]
        columns.append(np.broadcast_to(_values(variable).transpose(order).reshape(spread), shape))
    points = np.column_stack([column.ravel() for column in columns])
    if not np.isfinite(points).all():
        return None
    gridded = len(long) > 1 or (len(names) == 1 and len(set(np.sign(np.diff(points[:, 0])))) == 1)
    return mesh_from_blocks(str(path), points, lattice(tuple(shape)) if gridded else [])
