"""Arrays of snapshots that have no axis of time: a steady sweep, or one run of it."""

from collections.abc import Mapping
from math import prod

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.runs.readers.arrays import companions
from podstep_builder.runs.readers.arrays.axes import Axes, is_unordered
from podstep_builder.runs.readers.arrays.companions import leaf
from podstep_builder.runs.readers.containers.stored import Arrays, Stored
from podstep_builder.study.data import Axis, DataOptions
from podstep_builder.text import folded

_MOST_OF_ONE_RUN = 12
"""A longer vector is not the parameters of one run, but one parameter of many."""
_MOST_BY_CHANCE = 4
"""One run of a small system may well have as many parameters as it has states."""
_COMPONENTS = (2, 3, 4, 6, 9)
_CHOICE = "Give --steady or --no-steady, or set `steady` in a study's [data]."


def is_timeless(arrays: Arrays, roles: Mapping[str, str], options: DataOptions) -> bool:
    """Tell whether nothing speaks of time: no times, no step, no inputs and no option."""
    times = arrays[roles["times"]].long_axes if "times" in roles else ()
    timed = times or options.dt or {"dt", "inputs"} & roles.keys()
    return not timed and options.steady is not False and options.axes is None


def steady_runs(
    place: str,
    name: str,
    arrays: Arrays,
    roles: Mapping[str, str],
    nodes: int | None,
    options: DataOptions,
) -> int | None:
    """Return how many steady runs the array `name` holds, or None if it has an axis of time."""
    array, shape = arrays[name], arrays[name].shape
    if not is_timeless(arrays, roles, options) or not array.numeric or 0 in shape:
        return None
    runs, sure = _runs_told(arrays, roles, array, nodes)
    if options.steady:
        return runs if sure or runs > max(_COMPONENTS) or shape[:1] == (runs,) != shape else 1
    if len(shape) > 2:
        # Most such arrays are (runs, times, nodes). The points, or a single time, say otherwise.
        rest = _without(shape, runs)
        spatial = nodes == prod(rest) != max(rest) or (nodes == rest[0] and rest[-1] in _COMPONENTS)
        return runs if runs > 1 and (spatial or (name == "snapshots" and shape[1] == 1)) else None
    if runs == 1 or len(array.long_axes) < 2:
        return None
    if "parameters" in roles:
        if shape.count(runs) > 1 and name != "snapshots" and nodes is None:
            raise PodstepError(
                f"{place}: `{name}` has shape {shape}, and nothing tells the runs from the nodes. "
                'Set `axes = "runs, nodes"` or `axes = "nodes, runs"`, with --axes or in [data].'
            )
        if sure or runs > _MOST_OF_ONE_RUN:
            return runs
        if shape[0] != runs <= _MOST_BY_CHANCE:
            return None
    else:
        values = array.whole(place)
        if is_unordered(values if shape[0] == runs else values.T):
            return runs
        vectors = (a.whole(place).ravel() for a in _vectors(arrays, roles, runs))
        # A vector that rises from zero is a clock. Any other that only rises may be swept.
        if shape[0] != runs or not any(v[0] and (np.diff(v) > 0).all() for v in vectors):
            return None
    raise PodstepError(
        f"{place}: `{name}` has shape {shape} and no times. It may be {runs} steady runs, one for "
        f"each value of a parameter, or one run in time. {_CHOICE}"
    )


def steady_axes(shape: tuple[int, ...], runs: int, nodes: int | None) -> Axes:
    """Return the axes of an array of so many steady runs."""
    axes: list[Axis] = ["nodes"] * len(shape)
    if runs > 1 and runs in shape:
        axes[shape.index(runs)] = "runs"
    rest = [k for k, size in enumerate(shape) if axes[k] == "nodes" and size > 1]
    entries = prod(shape[k] for k in rest)
    if len(rest) > 1:
        size = shape[rest[-1]]
        if size <= 3 if nodes is None else nodes * size == entries and size in _COMPONENTS:
            axes[rest[-1]] = "components"
    return tuple(axes)


def without_temperature(place: str, arrays: Arrays) -> Arrays:
    """Leave out a vector `T` that does not rise from zero, lest it pass for the times."""

    def is_clock(array: Stored) -> bool:
        values = array.whole(place).ravel()
        return bool(values[0] == 0 and (np.diff(values) > 0).all())

    return {
        name: array
        for name, array in arrays.items()
        if leaf(name) != "T" or len(array.long_axes) != 1 or not array.numeric or is_clock(array)
    }


def holds_one_snapshot(place: str, arrays: Arrays, options: DataOptions) -> bool:
    """Tell whether all the values in a file are one for each node, with no sign of time."""
    roles = companions.roles_of(without_temperature(place, arrays), None)
    if options.times or not is_timeless(arrays, roles, options):
        return False
    spare = [a for n, a in arrays.items() if n not in roles.values() or leaf(n) == "snapshots"]
    shapes = [array.long_axes for array in spare if array.numeric and array.long_axes]
    if not shapes:
        return False
    points = companions.coordinates(place, arrays, roles, max(shapes, key=prod))[0]
    nodes = None if points is None else len(points)
    return all(
        len(shape) == 1 or prod(shape) == nodes or (shape[0] == nodes and shape[1:] in ((2,), (3,)))
        for shape in shapes
    )


def _runs_told(
    arrays: Arrays, roles: Mapping[str, str], array: Stored, nodes: int | None
) -> tuple[int, bool]:
    """Return the length of an axis that the parameters share, or 1, and whether they must."""
    lengths = _without(array.long_axes, nodes)
    if "parameters" not in roles:
        return next((size for size in lengths if _vectors(arrays, roles, size)), 1), False
    given = arrays[roles["parameters"]]
    if "parameter_names" in roles:
        runs = prod(given.shape) // max(1, prod(arrays[roles["parameter_names"]].shape))
        return (runs, True) if runs in lengths else (1, False)
    runs = next((size for size in given.long_axes if size in lengths), 1)
    # MATLAB has no vectors, so a short column says little.
    column = given.shape == (runs, 1) and array.shape[0] == runs
    column &= runs > _MOST_BY_CHANCE or "snapshots" in arrays
    return runs, runs > 1 and (len(given.long_axes) == 2 or column)


def _vectors(arrays: Arrays, roles: Mapping[str, str], length: int) -> list[Stored]:
    return [
        array
        for name, array in arrays.items()
        if array.long_axes == (length,) and array.dtype.kind in "fiu" and "@" not in name
        if name not in roles.values() and folded(leaf(name)) not in companions.NO_PARAMETERS
    ]


def _without(shape: tuple[int, ...], size: int | None) -> list[int]:
    rest = list(shape)
    if size is not None and size in rest:
        rest.remove(size)
    return rest
