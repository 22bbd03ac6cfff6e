"""Input signals, from arrays and from tables, at the times of a run."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep_builder.runs.readers.columns import numeric_columns, time_column
from podstep_builder.runs.readers.companions import TIME_NAMES
from podstep_builder.text import Table, folded, read_table, split_unit, suggestion

MAX_STEPS = 100_000_000

_SLACK = 1e-3
"""Of a step: a time written with few digits still names the step that it is close to."""


class Signal(Protocol):
    """An input of a model or of a source."""

    @property
    def name(self) -> str: ...

    @property
    def unit(self) -> str: ...

    @property
    def interpolation(self) -> str: ...


def read_inputs(
    path: Path | str,
    inputs: Sequence[Signal],
    start_time: float,
    dt: float,
    steps: int | None = None,
    time_unit: str = "",
) -> Array:
    """Return the rows for a rollout: (steps, inputs), or one more if an input varies linearly.

    Columns are matched by name. With a column of times, the signals are sampled at the model's
    steps, by default up to the last time. Without one, each row is a step.
    """
    table = read_table(path, [signal.name for signal in inputs])
    clock, values = _columns(table, inputs, time_unit)
    extra = int(any(signal.interpolation == "linear" for signal in inputs))
    if clock is None:
        if steps is not None and len(values) < steps + extra:
            raise PodstepError(
                f"{path} has {len(values)} rows, but {steps} steps need {steps + extra}. "
                "Add rows or a column `time`, or ask for fewer steps."
            )
        return values if steps is None else values[: steps + extra]
    if steps is None:
        span = (clock[-1] - start_time) / dt
        if not 1 - _SLACK <= span <= MAX_STEPS:
            raise PodstepError(
                f"{path} ends at time {clock[-1]:g}, which is {span:g} steps of {dt:g} after the "
                f"model's start at {start_time:g}. Check the unit of time, or give --steps."
            )
        steps = int(span + _SLACK)
    times = start_time + dt * np.arange(steps + 1)
    return _sampled(table.path, clock, values, inputs, times)[: steps + extra]


def inputs_at(path: Path, inputs: Sequence[Signal], times: Array, time_unit: str) -> Array:
    """Return (times, inputs) for a run from a table."""
    table = read_table(path, [signal.name for signal in inputs])
    clock, values = _columns(table, inputs, time_unit)
    if clock is not None:
        values = _sampled(path, clock, values, inputs, times)
    return one_row_a_time(str(path), values, inputs, len(times))


def one_row_a_time(place: str, values: Array, inputs: Sequence[Signal], times: int) -> Array:
    """Return (times, inputs) from as many rows, or from one for each step between them."""
    held = np.array([signal.interpolation == "hold" for signal in inputs], dtype=bool)
    if len(values) != times and not (len(values) == times - 1 and held.all()):
        wanted = f"{times} or {times - 1}" if held.all() else f"{times}, as they vary linearly"
        raise PodstepError(
            f"{place} has {len(values)} rows of inputs for {times} times. "
            f"Give {wanted}, or a table with a column `time`."
        )
    rows = values[np.minimum(np.arange(times), len(values) - 1)] if len(values) else values
    if times > 1:
        rows[-1, held] = rows[-2, held]
    return rows


def input_headings(path: Path) -> list[tuple[str, str]]:
    """Return the name and the unit of each input in a table."""
    table = read_table(path, TIME_NAMES)
    if not table.header:
        return [(f"input_{index + 1}", "") for index in range(table.width)]
    clock = time_column(table)
    columns = numeric_columns(table)
    headings = [split_unit(table.header[column]) for column in columns if column != clock]
    if not headings:
        raise PodstepError(f"{path} has no column but the time. Add one for each input.")
    return headings


def _columns(table: Table, inputs: Sequence[Signal], time_unit: str) -> tuple[Array | None, Array]:
    """Return the times if there are any, and (rows, inputs)."""
    if table.header:
        columns = [_column(table, signal, inputs) for signal in inputs]
        clock = time_column(table, besides=columns)
        if clock is not None:
            _check_unit(table, clock, time_unit)
    elif table.width == len(inputs):
        columns, clock = list(range(table.width)), None
    elif len(inputs) == 1 and len(list(table.rows())) == 1:
        return None, _finite(table, list(range(table.width))).T
    else:
        names = ",".join(signal.name for signal in inputs)
        raise PodstepError(
            f"{table.path} has {table.width} columns and no header, for {len(inputs)} inputs. "
            f"Add a first row such as `time,{names}`."
        )
    values = _finite(table, columns if clock is None else [*columns, clock])
    if clock is None:
        return None, values
    if (back := np.flatnonzero(np.diff(values[:, -1]) < 0)).size:
        line = [line for line, _ in table.rows()][back[0] + 1]
        raise PodstepError(
            f"{table.place(line, clock)}: the time goes back from {values[back[0], -1]:g} to "
            f"{values[back[0] + 1, -1]:g}. Sort the rows by time."
        )
    return values[:, -1], values[:, :-1]


def _column(table: Table, signal: Signal, inputs: Sequence[Signal]) -> int:
    headings = [split_unit(heading) for heading in table.header]
    exact = [c for c, (name, _) in enumerate(headings) if signal.name in (name, table.header[c])]
    others = {other.name for other in inputs}
    found = exact or [
        column
        for column, (name, _) in enumerate(headings)
        if folded(name) == folded(signal.name) and name not in others
    ]
    if not found:
        raise PodstepError(
            f"{table.path} has no column for the input `{signal.name}`. "
            f"{suggestion(signal.name, [name for name, _ in headings if name])}"
        )
    if found[1:]:
        raise PodstepError(f"{table.path} has two columns for `{signal.name}`. Remove one.")
    if table.header[found[0]] != signal.name:
        _check_unit(table, found[0], signal.unit)
    return found[0]


def _check_unit(table: Table, column: int, needed: str) -> None:
    name, unit = split_unit(table.header[column])
    if unit and needed and _spelling(unit) != _spelling(needed):
        raise PodstepError(
            f"{table.path}: `{name}` is in {unit}, but is needed in {needed}. "
            "Convert the values, and write that unit in the header."
        )


def _spelling(unit: str) -> str:
    """Letter case is forgiven, but for the one letter that tells mega from milli."""
    plain = re.sub(r"[\s*^()·]", "", unicodedata.normalize("NFKC", unit))
    plain = re.sub(r"^M(?=[a-zA-Z])(?!IN$)", "mega", plain).lower().replace("deg", "°")
    return "s" if plain in ("sec", "second", "seconds") else plain


def _finite(table: Table, columns: list[int]) -> Array:
    values = table.numbers(columns)
    if not len(values):
        raise PodstepError(f"{table.path} has no rows of values. Add one for each step.")
    if (bad := np.argwhere(~np.isfinite(values))).size:
        row, column = bad[0]
        line = [line for line, _ in table.rows()][row]
        raise PodstepError(
            f"{table.place(line, columns[column])} is {values[row, column]}. Give a finite number."
        )
    return values


def _sampled(
    path: Path, clock: Array, values: Array, inputs: Sequence[Signal], times: Array
) -> Array:
    """Hold or interpolate each signal. A held one keeps its last value to the end."""
    gaps = np.diff(np.unique(times))
    slack = _SLACK * (gaps.min() if gaps.size else 0.0)
    linear = [signal.interpolation == "linear" for signal in inputs]
    if clock[0] > times.min() + slack or (any(linear) and clock[-1] < times.max() - slack):
        raise PodstepError(
            f"{path} covers the times {clock[0]:g} to {clock[-1]:g}, but the run goes from "
            f"{times.min():g} to {times.max():g}. Add rows, and check the unit of time."
        )
    rows: Array = values[np.searchsorted(clock, times + slack, side="right") - 1]
    for column in np.flatnonzero(linear):
        rows[:, column] = np.interp(times, clock, values[:, column])
    return rows
