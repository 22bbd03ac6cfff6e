"""Snapshots in a table: a row for each time, a row for each node, or a row for each of both."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays.axes import time_axis
from podstep_builder.runs.readers.arrays.companions import TIME_NAMES
from podstep_builder.runs.readers.arrays.groups import joined
from podstep_builder.runs.readers.arrays.named import UNNAMED_FIELD, array_archive
from podstep_builder.runs.readers.containers.sheets import read_table
from podstep_builder.runs.readers.containers.stored import Stored, in_memory
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.runs.readers.tables import columns as kinds
from podstep_builder.runs.readers.tables.log import log_archive
from podstep_builder.runs.readers.tables.one_snapshot import table_instant
from podstep_builder.study.data import DataOptions
from podstep_builder.text import Table, folded, listed, natural_key, split_unit, suggestion
from podstep_builder.text.numerals import is_number

_ByColumn = dict[int, Array]


def table_archive(path: Path, options: DataOptions) -> Archive:
    if options.inputs is not None:
        return log_archive(path, options)
    table = read_table(path, [options.times] if options.times else TIME_NAMES)
    names, first = table.names, next(table.rows(), None)
    if first is None:
        raise PodstepError(f"{path} has no rows of values. Add one for each time.")
    if any(re.search(r"\.[a-zA-Z]\w{0,5}$", cell) for cell in first[1][:20] if not is_number(cell)):
        hint = suggestion("file", names) if names else "Add a header."
        raise PodstepError(f"{path} seems to list runs, but has no column `file`. {hint}")
    clock = kinds.time_column(table) if options.times is None else table.column(options.times)
    if clock is None and options.axes is None and _has_fields(table):
        return series_archive(
            str(path), [0.0], lambda _, keys: table_instant(path, keys), table.notes
        )
    columns = kinds.data_columns(table)
    label, rows = (None, {}) if clock is None else kinds.run_rows(table, columns)
    numeric = kinds.numeric_columns(table)
    # Names along one rising clock, such as `heat` and `cool`, are remarks on a single run.
    if clock is not None and label not in (None, *numeric) and kinds.rises(table, clock):
        label = None
    used = [c for c in numeric if c not in (label, clock)]
    used = sorted(used if clock is None else [*used, clock])
    values = dict(zip(used, table.numbers(used).T, strict=True))
    if clock is None:
        archive = _without_clock(table, values, options)
    elif label is None:
        archive = _one_run(str(path), table, values, clock, {}, options)
    else:
        archive = _several_runs(table, values, clock, rows, options)
    notes = table.notes + archive.notes
    if names and (words := sorted({*columns}.difference(used, [label]))):
        notes += (f"{path}: columns of text were left out: {', '.join(names[c] for c in words)}.",)
    return replace(archive, notes=notes)


def _has_fields(table: Table) -> bool:
    """Whether the rows are nodes and the columns quantities. Times would be numbered alike."""
    labels = [*kinds.coordinate_columns(table), kinds.node_column(table)]
    if labels == [None]:
        return False
    headings = [table.header[c] for c in kinds.numeric_columns(table) if c not in labels]
    keys = [natural_key(heading) for heading in headings]
    timed = all(kinds.time_in_heading(heading) is not None for heading in headings)
    return not timed and (len({text for text, _ in keys}) > 1 or not all(n for _, n in keys))


def _several_runs(
    table: Table, values: _ByColumn, clock: int, rows: dict[str, list[int]], options: DataOptions
) -> Archive:
    """Columns that are constant in each run, and come before the time, are parameters."""
    fixed = [c for c in values if all(np.ptp(values[c][r]) == 0 for r in rows.values())]
    fixed = [c for c in fixed if c not in kinds.coordinate_columns(table)]
    fixed = [c for c in fixed if c < clock or np.ptp(values[c]) > 0]

    def opened(place: str, chosen: list[int], options: DataOptions) -> Archive:
        extra = {
            "parameters": in_memory(np.array([values[c][chosen[0]] for c in fixed])),
            "parameter_names": in_memory(np.array([table.header[c] for c in fixed])),
        }
        rest = {column: values[column][chosen] for column in values if column not in fixed}
        return _one_run(place, table, rest, clock, extra if fixed else {}, options)

    return joined(str(table.path), rows, opened, options)


def _one_run(
    place: str,
    table: Table,
    values: _ByColumn,
    clock: int,
    arrays: dict[str, Stored],
    options: DataOptions,
) -> Archive:
    times = values.pop(clock)
    axes, node = kinds.coordinate_columns(table), kinds.node_column(table)
    labels = [*axes, *([] if node is None else [node])]
    headings: list[str] = []
    if labels and 2 * len(np.unique(times)) <= len(times):
        times, rows = _long_rows(place, times, np.column_stack([values[c] for c in labels]))
        if axes:
            arrays["points"] = in_memory(np.column_stack([values[c][rows[0]] for c in axes]))
        fields = {}
        for column in (column for column in values if column not in labels):
            name, unit = split_unit(table.header[column])
            fields[name] = replace(in_memory(values[column][rows]), unit=unit)
    else:
        headings = [table.header[column] for column in values]
        units = {split_unit(heading)[1] for heading in headings}
        matrix = np.column_stack(list(values.values())) if values else np.empty((0, 0))
        fields = {
            UNNAMED_FIELD: replace(in_memory(matrix), unit=units.pop() if len(units) == 1 else "")
        }
        if headings and all(map(is_number, headings)):
            arrays["points"] = in_memory(_heading_numbers(table, list(values)))
    if not values or not fields:
        raise PodstepError(f"{place} has times but no values. Add a column for each node.")
    arrays["times"] = replace(in_memory(times), unit=kinds.unit_of_time(table.header[clock]))
    names = tuple(folded(split_unit(heading)[0]) for heading in headings)
    archive = _archive(place, arrays, fields, options)
    units = {split_unit(heading)[1] for heading in headings} - {""}
    if len(units) > 1 and len(archive.quantities) == 1:
        note = (
            f"{table.path}: columns in {listed(sorted(units))} make one field, where the largest "
            "hide the error of the others. Set `stack` to part them, or name a log's inputs with "
            "--input."
        )
        archive = replace(archive, notes=(*archive.notes, note))
    return replace(archive, node_names=names)


def _long_rows(place: str, times: Array, labels: Array) -> tuple[Array, Indices]:
    """Return the times, and the row of each time and node. Of two, the later counts."""
    distinct, steps = np.unique(times, return_inverse=True)
    _, firsts, nodes = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    nodes = np.argsort(np.argsort(firsts))[nodes.ravel()]
    if len(distinct) * len(firsts) > len(times):
        short = distinct[np.bincount(steps).argmin()]
        raise PodstepError(
            f"{place}, time {short:g}: not all of the table's {len(firsts)} nodes have a row. "
            "Save every time on one mesh."
        )
    rows = np.full((len(distinct), len(firsts)), -1)
    np.maximum.at(rows, (steps, nodes), np.arange(len(times)))
    if rows.min() < 0 or 2 * rows.size <= len(times):
        raise PodstepError(
            f"{place}: the rows are not one for each time and node. "
            "If the table holds several runs, number them in a column `run`."
        )
    return distinct, rows


def _without_clock(table: Table, values: _ByColumn, options: DataOptions) -> Archive:
    place = str(table.path)
    arrays: dict[str, Stored] = {}
    if axes := kinds.coordinate_columns(table):
        arrays["points"] = in_memory(np.column_stack([values.pop(column) for column in axes]))
    node = kinds.node_column(table)
    values = {column: numbers for column, numbers in values.items() if column != node}
    if not values:
        raise PodstepError(f"{place} has no columns of values. Add one for each time.")
    matrix = np.column_stack(list(values.values()))
    times = (
        [kinds.time_in_heading(table.header[column]) for column in values] if table.header else []
    )
    if (
        axes
        or node is not None
        or (times and None not in times and not is_number(table.header[-1]))
    ):
        if None not in times:
            numeric = all(is_number(table.header[column]) for column in values)
            arrays["times"] = in_memory(
                _heading_numbers(table, list(values)) if numeric else np.array(times)
            )
        return _archive(place, arrays, {UNNAMED_FIELD: in_memory(matrix.T)}, options)
    notes: tuple[str, ...] = ()
    counted = np.arange(matrix.shape[1])
    if not table.header and len(counted) > 3 and np.array_equal(matrix[0], counted):
        matrix, notes = (
            matrix[1:],
            (f"{place}: the first row, 0, 1, 2, ..., was taken as a header.",),
        )
    gaps = np.diff(matrix[:, 0])
    if (
        options.axes is None
        and min(matrix.shape) > 2
        and gaps.min() > 0
        and np.ptp(gaps) < 1e-3 * gaps.mean()
    ):
        verdict = time_axis(matrix[:, 1:])
        role = "points" if verdict and verdict[0] else "times"
        arrays[role] = in_memory(matrix[:, 0])
        matrix = matrix[:, 1:].T if role == "points" else matrix[:, 1:]
        notes += (
            f"{place}: the first column rises evenly, and was taken as the {role}. "
            "If it is not, add a header that calls it `time` or `x`.",
        )
        archive = _archive(place, arrays, {UNNAMED_FIELD: in_memory(matrix)}, options)
    else:
        archive = array_archive(place, {UNNAMED_FIELD: in_memory(matrix)}, options, native=True)
    return replace(archive, notes=notes + archive.notes)


def _heading_numbers(table: Table, columns: list[int]) -> Array:
    return np.array([table.number(table.first_line - 1, c, table.header[c]) for c in columns])


def _archive(
    place: str, arrays: dict[str, Stored], fields: dict[str, Stored], options: DataOptions
) -> Archive:
    # The header has settled both of these.
    options = options.model_copy(update={"times": None, "axes": None})
    return array_archive(place, arrays | fields, options, True, fields=list(fields), one_run=True)
