"""Files that keep each run, or each time, in a numbered group or array of its own."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.readers.archive import Archive, SavedRun
from podstep_builder.runs.readers.arrays.companions import (
    NO_PARAMETERS,
    TIME_NAMES,
    leaf,
    parameter_rows,
    roles_of,
)
from podstep_builder.runs.readers.arrays.named import UNNAMED_FIELD, array_archive
from podstep_builder.runs.readers.arrays.steady import holds_one_snapshot
from podstep_builder.runs.readers.containers.stored import Arrays, Index, Stored, in_memory
from podstep_builder.study.data import DataOptions
from podstep_builder.text import folded, natural_key
from podstep_builder.text.names import NUMBER_IN_NAME

Group = TypeVar("Group")

_RUN_WORDS = re.compile(r"run|case|sim|sample|traj|snapshots", re.IGNORECASE)


def grouped_archive(place: str, arrays: Arrays, options: DataOptions, native: bool) -> Archive:
    """Find the runs among arrays, whether they share one array or each has a group."""
    groups, shared = _numbered(arrays)
    if not groups:
        groups, shared = _named_runs(place, arrays)
    asked = any(field in arrays and field not in shared for field in options.fields)
    if "snapshots" in arrays or asked or not groups:
        return array_archive(place, arrays, options, native)
    if options.steady is None and _are_steady_runs(place, groups, shared, options):
        options = options.model_copy(update={"steady": True})
    if _are_runs(groups, shared, options):
        runs = _with_parameters(place, groups, shared)
        archive = joined(place, runs, partial(grouped_archive, native=native), options)
        note = f"{place}: each of `{next(iter(runs))}` to `{[*runs][-1]}` was taken as a run."
        return replace(archive, notes=(note, *archive.notes))
    return _stepped(place, groups, shared, options)


def _are_runs(groups: Mapping[str, Arrays], shared: Arrays, options: DataOptions) -> bool:
    """Whether each group is a whole run, rather than one time of the only run."""
    first = next(iter(groups.values()))
    if options.steady and not _clocks(first):
        return True
    if all(len(array.long_axes) < 2 for array in first.values()):
        return False
    own = roles_of(first, options.times if options.times in first else None).get("times")
    # In a group of one time, `T` is a temperature.
    if own and leaf(own) != "T":
        return True
    if _clocks(first):
        return False
    roles = roles_of(shared, options.times if options.times in shared else None)
    if "parameters" in roles or any(_RUN_WORDS.search(name) for name in (*groups, *first)):
        return True
    return "times" in roles and shared[roles["times"]].long_axes != (len(groups),)


def _are_steady_runs(
    place: str, groups: Mapping[str, Arrays], shared: Arrays, options: DataOptions
) -> bool:
    """Whether the groups are called runs, and each has one snapshot and parameters."""
    label, first = next(iter(groups.items()))
    if not re.search("run|case|design", label, re.IGNORECASE) or _clocks(first):
        return False
    return holds_one_snapshot(place, {**shared, **first}, options) and "parameters" in roles_of(
        _with_parameters(place, groups, shared)[label], None
    )


def joined(
    place: str,
    groups: Mapping[str, Group],
    opened: Callable[[str, Group, DataOptions], Archive],
    options: DataOptions,
) -> Archive:
    """Return the runs of several groups, which must agree in all but their values and times."""
    first: Archive | None = None
    saved_runs: list[SavedRun] = []
    for name, group in groups.items():
        archive = opened(f"{place} ({name})", group, options)
        if first is None:
            first, options = archive, options.model_copy(update=archive.recognised)
        for kind in ("quantities", "parameters", "inputs"):
            ours, theirs = getattr(archive, kind), getattr(first, kind)
            # A mesh of its own gives a run other numbers of nodes.
            remeshed = kind == "quantities" and archive.mesh and first.mesh
            if [q.name for q in ours] != [q.name for q in theirs] if remeshed else ours != theirs:
                raise PodstepError(
                    f"{place}: run {name} is not like the first: it has the {kind} "
                    f"{_with_sizes(ours)}, against {_with_sizes(theirs)}. All runs must share "
                    "their fields, parameters and inputs, and without points their nodes."
                )
        own: dict[str, Any] = {}
        same = (
            not (archive.mesh and first.mesh) or Transfer(archive.mesh, first.mesh).kind == "same"
        )
        if not same or archive.quantities != first.quantities:
            own = {key: getattr(archive, key) for key in ("mesh", "quantities", "weights")}
        saved_runs += [
            replace(r, name=f"{name} {r.name}".strip(), own={**own, **r.own}) for r in archive.runs
        ]
    assert first is not None
    return replace(first, runs=tuple(saved_runs))


def _with_sizes(things: Sequence[Any]) -> str:
    sizes = (f" ({thing.nodes} nodes)" if hasattr(thing, "nodes") else "" for thing in things)
    return ", ".join(f"`{t.name}`{size}" for t, size in zip(things, sizes, strict=True)) or "none"


def _numbered(arrays: Arrays) -> tuple[dict[str, dict[str, Stored]], dict[str, Stored]]:
    """Split arrays into those under a numbered name, by that name in order, and the others.

    `run_1/u` is `u` of `run_1`; `u/1` is `u` of `1`; `u_1` is `u` of `1`, if there are many.
    """
    families: dict[tuple[str, ...], dict[str, dict[str, Stored]]] = {}
    members: dict[tuple[str, ...], list[str]] = {}
    for name, array in arrays.items():
        parts = name.split("/")
        numbered = (i for i, part in enumerate(parts) if natural_key(part)[1] and "@" not in part)
        if (index := next(numbered, None)) is None:
            continue
        label, rest = parts[index], parts[:index] + parts[index + 1 :]
        # DOLFINx names the time 0.25 `0_25`.
        label = label.replace("_", ".") if re.fullmatch(r"\d+_\d+(e-\d+)?", label) else label
        family = natural_key(label)[0]
        if not rest:
            rest = [NUMBER_IN_NAME.sub("", label).strip("_- =") or UNNAMED_FIELD]
        families.setdefault(family, {}).setdefault(label, {})["/".join(rest)] = array
        members.setdefault(family, []).append(name)

    def weight(names: Sequence[str]) -> float:
        return float(sum(np.prod(arrays[name].shape, dtype=float) for name in names))

    # `u1`, `u2` and `u3` are more likely three fields than three times.
    fit = [
        family
        for family, groups in families.items()
        if len(groups) > 3
        or (len(groups) > 1 and ("/" in members[family][0] or _RUN_WORDS.search(family[0])))
    ]
    if not fit:
        return {}, dict(arrays)
    family = max(fit, key=lambda family: weight(members[family]))
    taken = set(members[family])
    shared = {name: array for name, array in arrays.items() if name not in taken}
    roles = set(roles_of(shared, None).values())
    groups = families[family]
    for other in fit:
        if other != family and _numbers(families[other]) == _numbers(groups):
            for label, twin in zip(_ordered(groups), _ordered(families[other]), strict=True):
                groups[label] |= families[other][twin]
            shared = {name: array for name, array in shared.items() if name not in members[other]}
    if any(weight([name]) > weight(members[family]) for name in shared if name not in roles):
        return {}, dict(arrays)
    return {label: groups[label] for label in _ordered(groups)}, shared


def _named_runs(
    place: str, arrays: Arrays
) -> tuple[dict[str, dict[str, Stored]], dict[str, Stored]]:
    """Split likewise by groups such as `hot` and `cold`, if those are runs rather than fields.

    Runs have the same members, times of their own, and parameters that tell them apart.
    """
    groups: dict[str, dict[str, Stored]] = {}
    for name, array in arrays.items():
        label, _, rest = name.partition("/")
        groups.setdefault(label, {})[rest] = array
    groups = {label: group for label, group in groups.items() if "times" in roles_of(group, None)}
    if len(groups) > 1 and len({frozenset(group) for group in groups.values()}) == 1:
        first = next(iter(_with_parameters(place, groups, {}).values()))
        if "parameters" in roles_of(first, None):
            return groups, {n: a for n, a in arrays.items() if n.partition("/")[0] not in groups}
    return {}, dict(arrays)


def _ordered(groups: Mapping[str, Any]) -> list[str]:
    return sorted(groups, key=natural_key)


def _numbers(groups: Mapping[str, Any]) -> list[tuple[float, ...]]:
    return sorted(natural_key(label)[1] for label in groups)


def _clocks(group: Arrays) -> list[str]:
    """Return the names of single numbers that are called times."""
    return [
        name
        for name, array in group.items()
        if leaf(name) != "T"
        and folded(leaf(name)) in (*TIME_NAMES, "timestamp")
        and array.numeric
        and not array.long_axes
    ]


def _with_parameters(place: str, groups: Mapping[str, Arrays], shared: Arrays) -> dict[str, Arrays]:
    """Return each run's arrays. Single numbers that differ between runs are its parameters."""
    runs = {label: {**shared, **group} for label, group in groups.items()}
    first = next(iter(groups.values()))
    if name := roles_of(shared, None).get("parameters"):
        rows = parameter_rows(place, shared[name].whole(place), len(runs), None)
        return {
            label: runs[label] | {name: in_memory(row)}
            for label, row in zip(runs, rows, strict=True)
        }
    own = roles_of(first, None).get("parameters")
    # A single `mu` is one parameter among the others, such as a viscosity.
    if own and (leaf(own) != "mu" or first[own].long_axes):
        return dict(runs)
    columns = {
        name: [group[name].whole(place).item() for group in groups.values()]
        for name in first
        if folded(leaf(name)) not in NO_PARAMETERS
        and all(
            name in group and group[name].numeric and not group[name].long_axes
            for group in groups.values()
        )
    }
    columns = {name: values for name, values in columns.items() if len(set(values)) > 1}
    if not columns:
        return dict(runs)
    names = in_memory(np.array([leaf(name) for name in columns]))
    rows = np.array(list(columns.values())).T
    return {
        label: run | {"parameters": in_memory(row), "parameter_names": names}
        for (label, run), row in zip(runs.items(), rows, strict=True)
    }


def _stepped(
    place: str, groups: Mapping[str, Arrays], shared: Arrays, options: DataOptions
) -> Archive:
    """Return the one run whose times each have a group."""
    steps = list(groups.values())
    fixed = roles_of(steps[0], None)
    arrays = {**shared, **{fixed[r]: steps[0][fixed[r]] for r in ("points", *"xyz") if r in fixed}}
    names = [n for n, a in steps[0].items() if a.numeric and a.long_axes and n not in arrays]
    names = [name for name in names if "@" not in name]
    leaves = [leaf(name) for name in names]
    fields = leaves if len({*leaves, *arrays}) == len(leaves) + len(arrays) else names
    for name, field in zip(names, fields, strict=True):
        for label, step in groups.items():
            if name not in step or step[name].shape != steps[0][name].shape:
                raise PodstepError(
                    f"{place}: `{name}` of `{label}` is missing, or has not the shape "
                    f"{steps[0][name].shape} of the first. Save it at every time, on one mesh."
                )
        parts = [step[name] for step in steps]
        dtype = np.result_type(*{part.dtype for part in parts})
        read = partial(_read_steps, place, parts)
        arrays[field] = Stored((len(parts), *parts[0].long_axes), dtype, read, unit=parts[0].unit)
    notes: tuple[str, ...] = ()
    if clocks := [name for name in _clocks(steps[0]) if all(name in step for step in steps)]:
        arrays["times"] = in_memory(np.array([s[clocks[0]].whole(place).item() for s in steps]))
    elif options.times is None and not {"times", "dt"} & roles_of(shared, None).keys():
        arrays["times"] = in_memory(np.array([natural_key(label)[1][-1] for label in groups]))
        notes = (f"{place}: the times are the numbers in the arrays' names. Set `dt` if not.",)
    archive = array_archive(place, arrays, options, native=True, fields=fields, one_run=True)
    return replace(archive, notes=archive.notes + notes)


def _read_steps(place: str, parts: Sequence[Stored], index: Index) -> NDArray[Any]:
    steps = index[0] if index else slice(None)
    assert isinstance(steps, slice)
    return np.stack([part.whole(place).squeeze() for part in parts[steps]])[:, *index[1:]]
