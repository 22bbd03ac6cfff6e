"""NetCDF, whose named dimensions say what is time. Those before it are runs, and after it space."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.extras import library
from podstep_builder.runs.meshes.blocks import lattice, mesh_from_blocks
from podstep_builder.runs.readers.archive import allocate
from podstep_builder.runs.readers.arrays.companions import NO_PARAMETERS, TIME_NAMES
from podstep_builder.runs.readers.instant import heading_of
from podstep_builder.runs.run import Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import folded, listed, match_name, split_unit, suggestion

_AXES = {"lon": 0, "longitude": 0, "x": 0, "lat": 1, "latitude": 1, "y": 1}
_SPACE = re.compile(r"[xyz]|n[xyz]|lon.*|lat.*|lev.*|depth|height|n?_?(node|point|cell)s?")
_MOST_COMPONENTS = 9
_COUNTS = (*NO_PARAMETERS, "member", "number", "realization", "sample")


@dataclass(frozen=True, eq=False)
class Inventory:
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


def dataset_at(path: Path) -> Any:
    return library(f"Reading {path}", "netCDF4").Dataset(path)


def real_values(variable: Any, index: Any = ...) -> Array:
    """The library undoes any packing, and masks fill values and those outside the valid range."""
    values = np.ma.asarray(variable[index])
    return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)


def load_outline(path: Path, options: DataOptions) -> Inventory:
    """The grid is that of the largest variable that is asked for."""
    with dataset_at(path) as file:
        variables = {n: v for n, v in file.variables.items() if np.dtype(v.dtype).kind in "fiu"}
        clock, times, time_unit, notes = _clock(path, file, variables, options)
        others = {clock, *(getattr(variable, "bounds", "") for variable in variables.values())}
        others |= {name for name in variables if name != "T" and folded(name) in TIME_NAMES}
        timed = {n: v for n, v in variables.items() if clock in v.dimensions and n not in others}
        if not timed:
            raise PodstepError(f"{path} has no variable along `{clock}`. Save the fields too.")
        asked = [timed[name] for field in options.fields if (name := match_name(field, timed))]
        lead = max(asked or timed.values(), key=lambda variable: prod(variable.shape))
        sweep, space = _roles(lead, clock, variables)
        size = len(times) * prod(sweep.values()) * prod(space.values())
        fields = {
            name: _heading(variable)
            for name, variable in timed.items()
            if {*space, *sweep} <= {*variable.dimensions}
            and prod(variable.shape) <= size * _MOST_COMPONENTS
        }
        if unread := [name for name in timed if name not in fields]:
            notes += (f"{path}: not on the grid of `{lead.name}`, and left out: {listed(unread)}.",)
        if sweep:
            notes += (f"{path}: {listed(sweep)} before the time was taken to count the runs.",)
        parameters = {
            Variable(*split_unit(_heading(variable))): _spread(variable, sweep)
            for name, variable in variables.items()
            if variable.ndim == 1
            and variable.dimensions[0] in sweep
            and folded(name) not in _COUNTS
        }
        mesh = _mesh(path, variables, space)
    return Inventory(clock, times, time_unit, tuple(space), mesh, fields, sweep, parameters, notes)


def _roles(
    lead: Any, clock: str, variables: Mapping[str, Any]
) -> tuple[dict[str, int], dict[str, int]]:
    """Return the sizes of the dimensions of runs, and of space. Any other is of components."""
    names, sizes = lead.dimensions, dict(zip(lead.dimensions, lead.shape, strict=True))
    before = names[: names.index(clock)] if names[-1] != clock else ()
    sweep = [name for name in before if not _SPACE.fullmatch(name.lower())]
    space = [name for name in names if name not in (clock, *sweep)]
    if len(space) > 1 and sizes[last := space[-1]] <= _MOST_COMPONENTS:
        space = space if last in variables or _SPACE.fullmatch(last.lower()) else space[:-1]
    return {name: sizes[name] for name in sweep}, {name: sizes[name] for name in space}


def _spread(variable: Any, sizes: Mapping[str, int]) -> Array:
    """Return a variable along all of these dimensions, of which it has some."""
    order = np.argsort([list(sizes).index(name) for name in variable.dimensions])
    shape = [size if name in variable.dimensions else 1 for name, size in sizes.items()]
    return np.broadcast_to(
        real_values(variable).transpose(order).reshape(shape), (*sizes.values(),)
    )


def _heading(variable: Any) -> str:
    return heading_of(variable.name, str(getattr(variable, "units", "")))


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
        return vectors[name].dimensions[0], real_values(vectors[name]).astype(np.float64), unit, ()
    for name, dimension in file.dimensions.items():
        if folded(name) in TIME_NAMES:
            note = f"{path} has no times, so they are 0, 1, 2, ... Set `dt` to give the step."
            return name, np.arange(len(dimension), dtype=float), "", (note,)
    raise PodstepError(
        f"{path}: nothing tells which of {listed(file.dimensions)} is time. Call it `time`, or "
        "name its variable as `times` in a study's [data]."
    )


def _mesh(path: Path, variables: Mapping[str, Any], sizes: Mapping[str, int]) -> Mesh | None:
    """Coordinates are the dimensions' own variables, or `x`, `lon` and the like on those."""
    space, shape = list(sizes), tuple(sizes.values())
    long = [name for name in space if sizes[name] > 1]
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
    points = np.column_stack([_spread(variables[name], sizes).ravel() for name in names])
    if not np.isfinite(points).all():
        return None
    gridded = len(long) > 1 or (len(names) == 1 and len(set(np.sign(np.diff(points[:, 0])))) == 1)
    return mesh_from_blocks(str(path), points, lattice(shape) if gridded else [])
