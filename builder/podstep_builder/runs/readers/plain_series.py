"""A run saved as one array or table for each time: `u_0010.npy`, or ParaView's export to CSV."""

from collections.abc import Collection, Sequence
from pathlib import Path

from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays import UNNAMED_FIELD
from podstep_builder.runs.readers.columns import (
    TEXT,
    coordinate_columns,
    data_columns,
    node_column,
    time_column,
    time_in_heading,
)
from podstep_builder.runs.readers.comsol import is_comsol
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.meshes import flattened, point_cloud
from podstep_builder.runs.readers.numbering import times_in_names
from podstep_builder.runs.readers.numpy_files import npy_arrays
from podstep_builder.runs.readers.series import Frame, Key, series_archive
from podstep_builder.text import read_table, split_unit
from podstep_builder.text.decoding import beginning


def is_one_snapshot(path: Path) -> bool:
    """Whether a file cannot be a whole run, since nothing in it is an axis of time."""
    with reading(path):
        if path.suffix.lower() == ".npy":
            return len(npy_arrays(path)[UNNAMED_FIELD].long_axes) == 1
        if path.suffix.lower() not in TEXT or is_comsol(beginning(path)):
            return False
        table = read_table(path)
        if (clock := time_column(table)) is not None:
            return len(set(table.numbers([clock])[:, 0])) == 1
        if not table.header:
            return table.width == 1 or len(list(table.rows())) == 1
        labelled = coordinate_columns(table) or node_column(table) is not None or table.width == 1
        return bool(labelled) and all(time_in_heading(heading) is None for heading in table.header)


def plain_archive(path: Path, files: Sequence[Path]) -> Archive:
    def read(step: int, keys: Collection[Key] | None) -> Frame:
        with reading(files[step]):
            return _frame(files[step])

    inside = [_time(file) for file in files] if _time(files[0]) is not None else []
    if inside and None not in inside:
        return series_archive(str(path), [time or 0.0 for time in inside], read)
    times, notes = times_in_names(files)
    return series_archive(str(path), times, read, notes)


def _time(path: Path) -> float | None:
    if path.suffix.lower() == ".npy" or (clock := time_column(table := read_table(path))) is None:
        return None
    return float(table.numbers([clock])[0, 0])


def _frame(path: Path) -> Frame:
    if path.suffix.lower() == ".npy":
        values = npy_arrays(path)[UNNAMED_FIELD].whole(str(path))
        return Frame({("point", UNNAMED_FIELD): values.ravel()}, None)
    table = read_table(path)
    if not table.header:
        return Frame({("point", UNNAMED_FIELD): table.numbers(range(table.width)).ravel()}, None)
    axes = coordinate_columns(table)
    labels = (*axes, time_column(table), node_column(table))
    columns = [column for column in data_columns(table) if column not in labels]
    numbers = table.numbers([*axes, *columns])
    mesh = point_cloud(flattened(numbers[:, : len(axes)]), str(path)) if axes else None
    headings = (split_unit(table.header[column]) for column in columns)
    names = [f"{name} [{unit}]" if unit else name for name, unit in headings]
    found = zip(names, numbers[:, len(axes) :].T, strict=True)
    return Frame({("point", name): values for name, values in found}, mesh)
