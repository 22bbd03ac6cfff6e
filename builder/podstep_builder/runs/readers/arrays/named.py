"""Runs from named arrays, whether of NumPy, MATLAB or HDF5."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np
from scipy import sparse

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.variables import Field
from podstep_builder.runs.meshes.blocks import point_cloud
from podstep_builder.runs.readers.archive import Archive, Quantity, Reading, SavedRun, allocate
from podstep_builder.runs.readers.arrays import companions
from podstep_builder.runs.readers.arrays.arrangement import Arranged, arranged, stack_of
from podstep_builder.runs.readers.arrays.axes import Sizes
from podstep_builder.runs.readers.arrays.companions import (
    input_rows,
    leaf,
    parameter_rows,
    variables,
)
from podstep_builder.runs.readers.arrays.steady import steady_runs, without_temperature
from podstep_builder.runs.readers.containers.stored import Arrays, copy_run, in_memory
from podstep_builder.study.data import DataOptions
from podstep_builder.text import folded, listed, match_name, suggestion

UNNAMED_FIELD = "u"


def array_archive(
    place: str,
    arrays: Arrays,
    options: DataOptions,
    native: bool,
    *,
    fields: Sequence[str] = (),
    one_run: bool = False,
) -> Archive:
    """Find the runs among arrays. If `native`, axes that may be (runs, times, nodes) are so.

    A caller that knows which arrays are `fields` thereby also promises that order.
    """
    others = {name: array for name, array in arrays.items() if name not in fields}
    known = without_temperature(place, others) if options.steady else others
    roles = companions.roles_of(known, _times_name(place, others, options))
    small: dict[str, Array] = {
        role: companions.numbers(place, roles[role], arrays[roles[role]])
        for role in ("times", "dt", "parameters", "inputs", "weights")
        if role in roles and 0 not in arrays[roles[role]].shape
    }
    times = small["times"].squeeze() if "times" in small else None
    count = None if times is None else np.atleast_1d(times).shape[-1]
    names = list(fields) or _field_arrays(place, arrays, roles, count, options)
    shape = arrays[names[0]].shape
    shapes = companions.points_of_each_run(place, arrays, roles, shape)
    points, notes = companions.coordinates(place, arrays, roles, shape)
    points = points if shapes is None else shapes[0]
    nodes = len(points) if points is not None else None
    if nodes is None and "weights" in small:
        nodes = max(small["weights"].shape, default=1)
    sizes = Sizes(count, {1} if one_run else _possible_runs(small, arrays, roles, shape), nodes)
    if not one_run and (steady := steady_runs(place, names[0], arrays, roles, nodes, options)):
        sizes = replace(sizes, steady=steady)
        names = list(fields) or _steady_arrays(place, arrays, roles, steady, options)
    promised = "snapshots" in roles or bool(fields)
    found = [
        arranged(place, name, arrays[name], sizes, options, native or promised, promised)
        for name in names
    ]
    first = found[0]
    if odd := [one for one in found if (one.runs, one.times) != (first.runs, first.times)]:
        raise PodstepError(
            f"{place}: `{first.name}` has shape {shape} and `{odd[0].name}` has "
            f"{odd[0].array.shape}, which are not the same runs and times. Choose with --field."
        )
    quantities = tuple(_quantity(one, [] if fields else names) for one in found)
    recognised: dict[str, Any] = {"axes": first.axes} if first.inferred and not found[1:] else {}
    notes += tuple(note for one in found for note in one.notes)
    read = partial(_read_arrays, dict(zip((q.name for q in quantities), found, strict=True)))
    if len(found) == 1 and (options.stack or not match_name(quantities[0].name, options.fields)):
        stack, stack_notes = stack_of(place, first, None if points is None else nodes, options)
        recognised["stack"] = options.stack or max(1, len(stack))
        if stack:
            quantities, notes = stack, notes + stack_notes
            read = partial(_read_stack, first, stack)
    if points is not None and all(quantity.nodes != len(points) for quantity in quantities):
        if roles.get("points") == "points":
            raise PodstepError(
                f"{place}: `points` has shape {arrays['points'].shape}, but the snapshots have "
                f"{quantities[0].nodes} nodes. Its axes must be (nodes, dimension)."
            )
        points = None
    if times is None and options.dt is None and "dt" not in small and first.times > 1:
        notes += (f"{place} has no times, so they are 0, 1, 2, ... Set `dt` to give the step.",)
    beside = {role: arrays[name] for role, name in roles.items()}
    spare = {
        name: array
        for name, array in others.items()
        if name not in (*names, *roles.values()) and "@" not in name and array.numeric
    }
    if "parameters" not in small and (columns := _one_for_each_run(place, spare, first)):
        small["parameters"] = np.column_stack(list(columns.values()))
        beside["parameter_names"] = in_memory(np.array([leaf(name) for name in columns]))
        spare = {name: array for name, array in spare.items() if name not in columns}
        notes += (f"{place}: with a value for each run, {listed(columns)} count as parameters.",)
    if unread := [name for name, array in spare.items() if array.long_axes]:
        notes += (
            f"{place}: these arrays were not read: {listed(unread)}. What sets a run apart belongs "
            "in `parameters`, and what drives it in `inputs`.",
        )
    archive = Archive(
        quantities,
        _saved_runs(place, first, small, read),
        mesh=None if points is None else point_cloud(points, place),
        weights=_weights(place, small["weights"]) if "weights" in small else None,
        time_unit=arrays[roles["times"]].unit if "times" in roles else "",
        notes=notes,
        recognised=recognised,
    )
    if shapes is not None and points is not None and len(shapes) == len(archive.runs):
        meshes = ({"mesh": point_cloud(own, place)} for own in shapes)
        runs = (replace(run, own=own) for run, own in zip(archive.runs, meshes, strict=True))
        archive = replace(archive, runs=tuple(runs))
    return _with_variables(place, archive, small, beside)


def _one_for_each_run(place: str, spare: Arrays, found: Arranged) -> dict[str, Array]:
    """Return the vectors that vary and are as long as there are runs, if no other axis is."""
    if found.runs < 2 or found.array.shape.count(found.runs) > 1:
        return {}
    vectors = {
        name: companions.numbers(place, name, array).ravel()
        for name, array in spare.items()
        if array.long_axes == (found.runs,) and folded(leaf(name)) not in companions.NO_PARAMETERS
    }
    return {name: values for name, values in vectors.items() if np.ptp(values) > 0}


def _times_name(place: str, arrays: Arrays, options: DataOptions) -> str | None:
    if options.times is None:
        return None
    if (name := match_name(options.times, arrays)) is None:
        raise PodstepError(
            f"{place} has no array `{options.times}` of times. {suggestion(options.times, arrays)}"
        )
    return name


def _field_arrays(
    place: str, arrays: Arrays, roles: Mapping[str, str], times: int | None, options: DataOptions
) -> list[str]:
    """Return the names of the arrays that hold snapshots, with the largest first."""
    if "snapshots" in roles:
        return [roles["snapshots"]]
    rest = {
        name: array
        for name, array in arrays.items()
        if name not in roles.values() and "@" not in name and array.long_axes
        if array.numeric or array.dtype.hasobject
    }
    by_leaf = {leaf(name): name for name in rest} | {name: name for name in rest}
    asked = [by_leaf[name] for field in options.fields if (name := match_name(field, by_leaf))]
    if asked and len(asked) == len(options.fields):
        return list(dict.fromkeys(asked))
    matrices = [name for name in rest if len(rest[name].long_axes) > 1] or list(rest)
    matrices = [name for name in matrices if rest[name].dtype.kind in "fc"] or matrices
    matrices.sort(key=lambda name: -prod(rest[name].shape))
    if not matrices:
        held = ", ".join(f"`{name}` {array.shape}" for name, array in list(arrays.items())[:20])
        raise PodstepError(
            f"{place} has no array of snapshots. It holds: {held or 'nothing'}. "
            "Save one named `snapshots`, with the axes (runs, times, nodes)."
        )
    if times is None:
        return [name for name in matrices if rest[name].shape == rest[matrices[0]].shape]
    return [name for name in matrices if times in rest[name].shape] or matrices[:1]


def _steady_arrays(
    place: str, arrays: Arrays, roles: Mapping[str, str], runs: int, options: DataOptions
) -> list[str]:
    """Return the same where there are no times. Fields of any size then belong together."""
    if runs > 1 or options.fields or "snapshots" in roles:
        return _field_arrays(place, arrays, roles, runs if runs > 1 else None, options)
    spare = {
        name: a for name, a in arrays.items() if name not in roles.values() and "@" not in name
    }
    return [name for name, a in spare.items() if a.long_axes and a.dtype.kind in "fc"] or (
        _field_arrays(place, arrays, roles, None, options)
    )


def _possible_runs(
    small: Mapping[str, Array], arrays: Arrays, roles: Mapping[str, str], shape: tuple[int, ...]
) -> set[int]:
    if "parameters" in small:
        values = small["parameters"]
        if "parameter_names" in roles:
            return {values.size // max(1, prod(arrays[roles["parameter_names"]].shape))}
        return (
            set(values.shape)
            if values.squeeze().ndim == 2
            else {values.size if values.size in shape else 1}
        )
    return {len(small["inputs"])} if "inputs" in small and small["inputs"].ndim == 3 else set()


def _quantity(found: Arranged, names: Sequence[str]) -> Quantity:
    """An array in a group goes by its own name, if no other of `names` has it."""
    own = leaf(found.name)
    name = own if sum(leaf(name) == own for name in names) == 1 else found.name
    if folded(name) in ("snapshots", "arr_0"):
        name = UNNAMED_FIELD
    return Quantity(name, found.nodes, found.components, unit=found.array.unit)


def _saved_runs(
    place: str, first: Arranged, small: Mapping[str, Array], read: "partial[Reading]"
) -> tuple[SavedRun, ...]:
    step = small["dt"].item() if "dt" in small else 1.0
    times = small["times"].squeeze() if "times" in small else step * np.arange(first.times)
    if times.shape not in ((first.times,), (first.runs, first.times)) and times.size > 1:
        raise PodstepError(
            f"{place}: the times have shape {times.shape}, but `{first.name}` has {first.times} "
            f"times in {first.runs} runs. Save them as (times,) or (runs, times)."
        )
    times = np.broadcast_to(times, (first.runs, first.times))
    return tuple(
        SavedRun(str(run + 1) if first.runs > 1 else "", times[run], partial(read, run))
        for run in range(first.runs)
    )


def _with_variables(
    place: str, archive: Archive, small: Mapping[str, Array], arrays: Arrays
) -> Archive:
    runs = archive.runs
    counts = {kind: prod(array.shape) for kind, array in arrays.items()}
    if "parameters" in small:
        rows = parameter_rows(place, small["parameters"], len(runs), counts.get("parameter_names"))
        runs = tuple(replace(run, parameters=row) for run, row in zip(runs, rows, strict=True))
        found = variables(place, "parameter", arrays.get("parameter_names"), rows.shape[-1])
        archive = replace(archive, parameters=found)
    if "inputs" in small:
        times = len(runs[0].times)
        rows = input_rows(place, small["inputs"], len(runs), times, counts.get("input_names"))
        runs = tuple(replace(run, inputs=row) for run, row in zip(runs, rows, strict=True))
        found = variables(place, "input", arrays.get("input_names"), rows.shape[-1])
        archive = replace(archive, inputs=found)
    return replace(archive, runs=runs)


def _weights(place: str, values: Array) -> sparse.csr_array:
    if values.ndim == 2 and values.shape[0] == values.shape[1]:
        return sparse.csr_array(values)
    if not (values > 0).all():
        bad = int(np.argmin(values.ravel() > 0))
        raise PodstepError(
            f"{place}: `weights` is {values.ravel()[bad]:g} at node {bad}. "
            "Every weight must be positive."
        )
    return sparse.diags_array(values.ravel(), format="csr")


def _read_arrays(found: Mapping[str, Arranged], run: int, fields: Sequence[Field]) -> Reading:
    first = found[fields[0].name]
    dtype = np.result_type(np.float32, *(found[field.name].array.dtype for field in fields))
    snapshots = allocate(first.name, (first.times, fields[-1].stop), dtype)
    for field in fields:
        copy_run(found[field.name].array, found[field.name].axes, run, snapshots[:, field.rows])
    return Reading(snapshots)


def _read_stack(
    found: Arranged, stack: Sequence[Quantity], run: int, fields: Sequence[Field]
) -> Reading:
    snapshots = found.run(run)
    names = [quantity.name for quantity in stack]
    if [field.name for field in fields] == names:
        return Reading(snapshots)
    edges = list(accumulate((q.nodes * q.components for q in stack), initial=0))
    chosen = [names.index(field.name) for field in fields]
    return Reading(np.hstack([snapshots[:, edges[i] : edges[i + 1]] for i in chosen]))
