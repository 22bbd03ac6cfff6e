"""Stack what a Python solver returns or yields."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.runs.checks import real_if_close
from podstep_builder.runs.run import RunFailedError
from podstep_builder.study.tables import TimeTable
from podstep_builder.text import match_name, suggestion

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The name of each field, and the shape in which the solver gives one snapshot of it."""


@dataclass(frozen=True, eq=False)
class Solution:
    shapes: Shapes
    snapshots: Array
    """(saved times, entries)"""
    notes: tuple[str, ...]


def stacked(
    result: Any, time: TimeTable | None, declared: Sequence[str], chosen: Sequence[str]
) -> Solution:
    """Copy each saved snapshot as it comes, since a solver may go on to overwrite its array.

    `declared` are the fields that the study names, and `chosen` those to keep, if not all.
    """
    if time is None:
        return _steady(result, declared, chosen)
    count, expected = 0, time.steps + 1
    notes: list[str] = []
    shapes: Shapes = ()
    for count, snapshot in enumerate(_one_by_one(result, expected, notes), start=1):
        if count > expected:
            raise PodstepError(
                f"it gives more than {expected} snapshots. Give one for each entry of `times`, "
                "or raise `time.steps`."
            )
        row, skipped = divmod(count - 1, time.save_every)
        if skipped:
            continue
        fields = _fields(snapshot, declared, chosen)
        found = {name: values.shape for name, values in fields.items()}
        if not row:
            shapes = tuple(found.items())
            single = all(values.dtype == np.float32 for values in fields.values())
            entries = sum(values.size for values in fields.values())
            rows = np.empty((time.saved_steps + 1, entries), np.float32 if single else np.float64)
        elif found != dict(shapes):
            raise PodstepError(
                f"its snapshot at time {time.times[count - 1]:g} has the shapes {found}, but its "
                f"first has {dict(shapes)}. The mesh and the fields must stay the same."
            )
        np.concatenate([fields[name].ravel() for name, _ in shapes], out=rows[row])
    if count < expected:
        # A run that gives up early is that run's failure. Being one short is a slip in the code.
        hint = " The first must be the initial state." if count == expected - 1 else ""
        fault = PodstepError if hint else RunFailedError
        raise fault(f"it gave {count} snapshots, but `times` has {expected} entries.{hint}")
    return Solution(shapes, rows, tuple(dict.fromkeys(notes)))


def _steady(result: Any, declared: Sequence[str], chosen: Sequence[str]) -> Solution:
    """Return the one snapshot of a solver whose study has no `[time]`."""
    if result is None or isinstance(result, Iterator):
        raise PodstepError(
            "the study has no `[time]`, so it must return one steady snapshot. For a run in time, "
            "add `[time]` with `step` and `steps`."
        )
    fields = _fields(result, declared, chosen)
    shapes = tuple((name, values.shape) for name, values in fields.items())
    notes = tuple(
        f"The study has no `[time]`, so `{name}` of shape {shape} was taken as one steady snapshot."
        for name, shape in shapes
        if len(shape) > 1 and shape[-1] > 3
    )
    return Solution(
        shapes, np.concatenate([values.ravel() for values in fields.values()])[None], notes
    )


def _one_by_one(result: Any, expected: int, notes: list[str]) -> Iterator[Any]:
    if isinstance(result, Mapping):
        if {"t", "y", "success"} <= result.keys():
            raise PodstepError("it returns all that `solve_ivp` does. Return its `y` alone.")
        series = {name: _time_first(np.asarray(v), expected, notes) for name, v in result.items()}
        return ({name: values[k] for name, values in series.items()} for k in range(expected))
    if hasattr(result, "__array__"):
        return iter(_time_first(np.asarray(result), expected, notes))
    if not isinstance(result, Iterable) or isinstance(result, str):
        given = "nothing" if result is None else f"a {type(result).__name__}"
        raise PodstepError(
            f"it returns {given}. Return an array of shape (times, nodes) or a dict of them, "
            "or yield one snapshot after another."
        )
    if isinstance(result, tuple) and len(result) != expected:
        raise PodstepError(f"it returns a tuple of {len(result)}. Return the snapshots alone.")
    return iter(result)


def _time_first(series: Array, expected: int, notes: list[str]) -> Array:
    if series.shape[:1] == (expected,):
        return series
    if series.shape[-1:] == (expected,):
        notes.append(f"The solver returns shape {series.shape}: its last axis was taken as time.")
        return np.moveaxis(series, -1, 0)
    raise PodstepError(
        f"it returns shape {series.shape}, but `times` has {expected} entries. "
        "The axes must be (times, nodes), with the initial state first."
    )


def _fields(snapshot: Any, declared: Sequence[str], chosen: Sequence[str]) -> dict[str, Array]:
    if not isinstance(snapshot, Mapping):
        if len(declared) > 1:
            raise PodstepError(
                f"it gives one array, but the study has {len(declared)} fields. "
                "Give a dict from each field's name to its array."
            )
        if isinstance(snapshot, tuple) and any(np.ndim(part) for part in snapshot):
            raise PodstepError("it yields tuples. Yield the snapshot alone, or a dict of fields.")
        snapshot = {declared[0] if declared else "u": snapshot}
    given = {str(name): values for name, values in snapshot.items()}
    for name in (*declared, *chosen):
        if (name not in given and name in declared) or match_name(name, given) is None:
            raise PodstepError(f"it gives no field `{name}`. {suggestion(name, given)}")
    # A solver often hands back the time with its fields.
    for name in {"time", "times"} & given.keys() - {*declared, *chosen}:
        if len(given) > 1 and np.ndim(given[name]) == 0:
            del given[name]
    if not given:
        raise PodstepError("it gives a dict with no fields in it.")
    kept = [match_name(name, given) or name for name in chosen]
    return {name: _real(name, given[name]) for name in kept or given}


def _real(name: str, values: Any) -> Array:
    try:
        array = real_if_close(np.atleast_1d(np.asarray(values)))
    except (TypeError, ValueError) as error:
        raise PodstepError(f"its field `{name}` is not an array: {error}") from None
    if array.dtype.kind == "c":
        raise PodstepError(
            f"its field `{name}` is complex. Give the real and imaginary parts as two fields."
        )
    if array.dtype.kind not in "fiub" or not array.size:
        raise PodstepError(f"its field `{name}` holds no numbers: {repr(values)[:60]}.")
    return array
