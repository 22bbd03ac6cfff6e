"""Plain arrays, and a run saved as one for each time: `u_0010.npy`, or ParaView's export to CSV."""

from collections.abc import Collection
from pathlib import Path

from podstep_builder.runs.meshes.blocks import flattened, point_cloud
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays.groups import grouped_archive
from podstep_builder.runs.readers.arrays.named import UNNAMED_FIELD
from podstep_builder.runs.readers.containers.sample import arrays_in
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.series import Instant, Key
from podstep_builder.runs.readers.tables.columns import (
    coordinate_columns,
    data_columns,
    node_column,
    time_column,
    time_in_heading,
)
from podstep_builder.study.data import DataOptions
from podstep_builder.text import read_table, split_unit


def read_arrays(path: Path, options: DataOptions) -> Archive:
    # MATLAB's users keep times in columns as often as in rows.
    return grouped_archive(str(path), arrays_in(path), options, path.suffix.lower() != ".mat")


def is_one_array(path: Path) -> bool:
    with reading(path):
        return path.suffix.lower() == ".npy" and len(arrays_in(path)[UNNAMED_FIELD].long_axes) == 1


def array_instant(path: Path, keys: Collection[Key] | None) -> Instant:
    values = arrays_in(path)[UNNAMED_FIELD].whole(str(path))
    return Instant({("point", UNNAMED_FIELD): values.ravel()}, None)


def is_one_table(path: Path) -> bool:
    """Whether a table cannot be a whole run, since nothing in it is an axis of time."""
    table = read_table(path)
    if (clock := time_column(table)) is not None:
        return len(set(table.numbers([clock])[:, 0])) == 1
    if not table.header:
        return table.width == 1 or len(list(table.rows())) == 1
    labelled = coordinate_columns(table) or node_column(table) is not None or table.width == 1
    return bool(labelled) and all(time_in_heading(heading) is None for heading in table.header)


def table_instant(path: Path, keys: Collection[Key] | None) -> Instant:
    table = read_table(path)
    if not table.header:
        return Instant({("point", UNNAMED_FIELD): table.numbers(range(table.width)).ravel()}, None)
    axes, clock = coordinate_columns(table), time_column(table)
    columns = [c for c in data_columns(table) if c not in (*axes, clock, node_column(table))]
    numbers = table.numbers([*axes, *columns])
    mesh = point_cloud(flattened(numbers[:, : len(axes)]), str(path)) if axes else None
    headings = (split_unit(table.header[column]) for column in columns)
    names = [f"{name} [{unit}]" if unit else name for name, unit in headings]
    found = zip(names, numbers[:, len(axes) :].T, strict=True)
    time = None if clock is None else float(table.numbers([clock])[0, 0])
    return Instant({("point", name): values for name, values in found}, mesh, time=time)
