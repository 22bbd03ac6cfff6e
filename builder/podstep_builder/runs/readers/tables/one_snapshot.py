"""A table of one time, with a row for each node, as ParaView, SU2 and Fluent write."""

import re
from pathlib import Path

from podstep_builder.runs.meshes.blocks import flattened, point_cloud
from podstep_builder.runs.readers.arrays.named import UNNAMED_FIELD
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.containers.sheets import TABLES, read_table
from podstep_builder.runs.readers.instant import Instant, Keys, heading_of
from podstep_builder.runs.readers.tables.columns import (
    coordinate_columns,
    node_column,
    numeric_columns,
    time_column,
    time_in_heading,
)
from podstep_builder.text import split_unit


def is_fluent_export(sample: Sample) -> bool:
    """Fluent gives these files no ending, only the step or the time: `plate-0010`."""
    heading = re.match(r"\s*(node|cell)number[,\s]+x-coordinate", sample.text)
    return bool(heading) and sample.path.suffix.lower() not in TABLES


def is_one_table(path: Path) -> bool:
    """Whether a table cannot be a whole run, since nothing in it is an axis of time."""
    table = read_table(path)
    if (clock := time_column(table)) is not None:
        return len(set(table.numbers([clock])[:, 0])) == 1
    if not table.header:
        return table.width == 1 or len(list(table.rows())) == 1
    labelled = coordinate_columns(table) or node_column(table) is not None or table.width == 1
    return bool(labelled) and all(time_in_heading(heading) is None for heading in table.header)


def table_instant(path: Path, keys: Keys) -> Instant:
    table = read_table(path)
    if not table.header:
        return Instant({("point", UNNAMED_FIELD): table.numbers(range(table.width)).ravel()}, None)
    axes, clock = coordinate_columns(table), time_column(table)
    columns = [c for c in numeric_columns(table) if c not in (*axes, clock, node_column(table))]
    numbers = table.numbers([*axes, *columns])
    mesh = point_cloud(flattened(numbers[:, : len(axes)]), str(path)) if axes else None
    names = [heading_of(*split_unit(table.header[column])) for column in columns]
    found = zip(names, numbers[:, len(axes) :].T, strict=True)
    time = None if clock is None else float(table.numbers([clock])[0, 0])
    return Instant({("point", name): values for name, values in found}, mesh, time=time)
