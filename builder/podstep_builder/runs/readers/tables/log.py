"""A log: a column of times, columns of inputs that the user names, and measured columns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.variables import Field
from podstep_builder.runs.readers.archive import Archive, Quantity, Reading, SavedRun
from podstep_builder.runs.readers.arrays.companions import TIME_NAMES
from podstep_builder.runs.readers.containers.sheets import read_table
from podstep_builder.runs.readers.tables import columns as kinds
from podstep_builder.runs.readers.tables.timestamps import seconds_in, stamp_columns
from podstep_builder.runs.run import Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import Table, split_unit

_NO_READING = ("", "-", "--", "na", "n/a", "#n/a", "#nv", "nan", "null", "none")
_MOST_LEFT_OUT = 0.1
"""Of the rows. With more gaps than this, too much of the record would be interpolation."""


def log_archive(path: Path, options: DataOptions) -> Archive:
    """Return a run, or one for each value of a column `run`. Each measured column is a field."""
    wanted = options.inputs or ()
    table = read_table(path, [*wanted, *([options.times] if options.times else TIME_NAMES)])
    if not table.header or next(table.rows(), None) is None:
        raise PodstepError(
            f"{path} needs a header that names its columns, and a row for each time."
        )
    inputs = list(dict.fromkeys(map(table.column, wanted)))
    clocks, times, time_unit = _times(table, inputs, options)
    headings = [split_unit(heading) for heading in table.header]
    others = [c for c in kinds.data_columns(table) if c not in (*inputs, *clocks)]
    label, rows = kinds.run_rows(table, others)
    numeric = [c for c in kinds.numeric_columns(table) if c in others and c != label]
    columns = {c: values for c in numeric if np.isfinite(values := _readings(table, c)).any()}
    fixed = [c for c in columns if _sets_runs_apart(columns[c], list(rows.values()))]
    measured = {headings[c][0]: c for c in columns if c not in fixed}
    names = [headings[c][0] for c in (*inputs, *columns)]
    for column, name in zip((*inputs, *columns), names, strict=True):
        if not name or names.count(name) > 1:
            raise PodstepError(f"{path}: give column {column + 1} a name that no other one has.")
    if not measured:
        raise PodstepError(f"{path} has no measured column beside the times and the inputs.")
    signals = table.numbers(inputs)
    runs = []
    for name, chosen in rows.items():
        readings = {field: columns[column][chosen] for field, column in measured.items()}
        parameters = np.array([columns[column][chosen[0]] for column in fixed])
        read = partial(_read, f"{path} {name}".strip(), readings)
        runs.append(SavedRun(name, times[chosen], read, parameters, signals[chosen]))
    notes = table.notes
    if unused := [table.header[c] or str(c + 1) for c in others if c not in (*columns, label)]:
        notes += (f"{path}: columns without numbers were left out: {', '.join(unused)}.",)
    return Archive(
        tuple(Quantity(name, 1, unit=headings[column][1]) for name, column in measured.items()),
        tuple(run if inputs else replace(run, inputs=None) for run in runs),
        parameters=tuple(Variable(*headings[column]) for column in fixed),
        inputs=tuple(Variable(*headings[column]) for column in inputs),
        time_unit=time_unit,
        notes=notes,
        logged=True,
    )


def _times(table: Table, inputs: list[int], options: DataOptions) -> tuple[list[int], Array, str]:
    """Return all the columns that tell the time, the times, and their unit."""
    stamps = stamp_columns(table)
    if options.times is None:
        clock = kinds.time_column(table, besides=[*inputs, *stamps])
    else:
        clock = table.column(options.times)
    if clock is not None and clock not in stamps:
        unit = kinds.unit_of_time(table.header[clock])
        return [clock, *stamps], table.numbers([clock])[:, 0], unit
    if stamps:
        return stamps, seconds_in(table, stamps), "s"
    if options.dt is None:
        raise PodstepError(
            f"{table.path} has no column of times. Call it `time`, name it with `times` in a "
            "study's [data], or give the step between the rows with --dt."
        )
    return [], np.arange(float(sum(1 for _ in table.rows()))), ""


def _readings(table: Table, column: int) -> Array:
    """Return a column's numbers, with NaN where the logger had none."""
    return np.array(
        [
            np.nan
            if cells[column].lower() in _NO_READING
            else table.number(line, column, cells[column])
            for line, cells in table.rows()
        ]
    )


def _sets_runs_apart(values: Array, runs: Sequence[Sequence[int]]) -> bool:
    return bool(np.ptp(values) > 0 and all(np.ptp(values[list(rows)]) == 0 for rows in runs))


def _read(place: str, values: Mapping[str, Array], fields: Sequence[Field]) -> Reading:
    snapshots = np.column_stack([values[field.name] for field in fields])
    gaps = np.isnan(snapshots)
    steps: Indices = np.flatnonzero(~gaps.any(axis=1))
    if len(steps) == len(snapshots):
        return Reading(snapshots)
    worst = fields[int(gaps.sum(axis=0).argmax())].name
    told = (
        f"{len(snapshots) - len(steps)} of {len(snapshots)} rows lack a reading, most of `{worst}`"
    )
    if len(steps) < (1 - _MOST_LEFT_OUT) * len(snapshots):
        raise PodstepError(f"{place}: {told}. Fill them, or choose other columns with --field.")
    return Reading(snapshots[steps], steps, (f"{told}. They were left out.",))
