"""The columns that tables of any kind may have: times, and a count of the rows."""

import re
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.runs.readers.arrays.companions import TIME_NAMES
from podstep_builder.text import Table, folded, split_unit
from podstep_builder.text.numerals import is_number, parse_number

_NUMERIC = re.compile(r"\W*(\d|(nan|inf|infinity)$)|#", re.IGNORECASE)
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "s"),
    **dict.fromkeys(("min", "minutes"), "min"),
    **dict.fromkeys(("h", "hr", "hours"), "h"),
    **{"ms": "ms", "us": "us", "days": "d"},
}
_TIMELY = re.compile(
    r"\b(time|zeit|elapsed|timestamp)\b(?! steps?)|^(secs?|seconds|minutes|hours|days)$"
    r"|^t (ms|us|sec|hr)$"
)
_COUNTERS = ("unnamed:_0", "index", "step", "#")
_NUMBERINGS = re.compile(r"(.*_)?(number|n[or]\.?|index|sample|scan|iter|iteration)")
"""Names of a count only where it rises by one, unlike a Reynolds number."""
_NODES = (
    *("node", "node_id", "nodes", "nodenumber", "node_number"),
    *("point", "point_id", "pointid", "id", "cell", "cellnumber"),
)


def time_column(table: Table, besides: Collection[int] = ()) -> int | None:
    """Return the column of times. `T` is a temperature unless its unit says otherwise."""
    found = []
    for column, heading in enumerate(table.header):
        name, unit = split_unit(heading)
        word = folded(name).removesuffix("_s")
        if word not in TIME_NAMES or column in besides:
            continue
        if name != "T" or unit == "s" or (column == 0 and not unit and _increases(table)):
            found.append((TIME_NAMES.index(word), name == "T", column))
    found.sort()
    if len(found) > 1 and found[0][:2] == found[1][:2]:
        raise PodstepError(
            f"{table.path} has two columns of times, {found[0][2] + 1} and {found[1][2] + 1}. "
            "Remove one."
        )
    if found:
        return found[0][2]
    # `flow time` or `time_ms` is the clock if it rises. `residence time` need not be one.
    loose = (c for c, heading in enumerate(table.header) if _TIMELY.search(_words(heading)))
    return next((c for c in loose if c not in besides and rises(table, c)), None)


def unit_of_time(heading: str) -> str:
    """Return the unit in `time [ms]`, `time_ms` or `hours`."""
    last = _words(heading).rpartition(" ")[2]
    return split_unit(heading)[1] or _TIME_UNITS.get(last, "")


def _words(heading: str) -> str:
    return folded(re.sub(r"(?<=[a-z])(?=T)|/", " ", split_unit(heading)[0])).replace("_", " ")


def rises(table: Table, column: int) -> bool:
    if not all(is_number(cells[column]) for _, cells in table.rows()):
        return False
    gaps = np.diff(table.numbers([column])[:, 0])
    # In a row for each node, what rises from every row to the next is a field.
    return bool((gaps >= 0).all() and gaps.any() and not (gaps.all() and coordinate_columns(table)))


def data_columns(table: Table) -> list[int]:
    """Return the columns but for empty ones without a name, and any that counts the rows."""
    if not table.header:
        return list(range(table.width))
    names = [folded(heading) for heading in table.header]
    spacers = {column for column, name in enumerate(names) if not name}
    for _, cells in table.rows() if spacers - {0} else ():
        spacers = {column for column in spacers if not cells[column] or column == 0}
    return [
        column
        for column, name in enumerate(names)
        if column not in spacers and not _counts(table, column, name)
    ]


def numeric_columns(table: Table) -> list[int]:
    """Return the columns of data, less those of remarks: the ones with text and never a number."""
    columns = data_columns(table)
    remarks, filled = set(columns), set()
    for _, cells in table.rows():
        remarks = {column for column in remarks if not _NUMERIC.match(cells[column])}
        filled |= {column for column in remarks if cells[column]}
        if not remarks:
            break
    remarks &= filled
    return [column for column in columns if column not in remarks]


def _counts(table: Table, column: int, name: str) -> bool:
    if name not in _COUNTERS:
        numbers = (parse_number(cells[column]) for _, cells in table.rows())
        steps = (None if a is None or b is None else b - a for a, b in pairwise(numbers))
        return bool(_NUMBERINGS.fullmatch(name)) and name not in _NODES and set(steps) == {1}
    values = table.numbers([column])[:, 0]
    return bool((values == values.round()).all() and (values[1:] >= values[:-1]).all())


def _increases(table: Table) -> bool:
    values = table.numbers([0])[:, 0]
    return bool(len(values) > 1 and values[0] == 0 and (values[1:] > values[:-1]).all())


def coordinate_columns(table: Table) -> list[int]:
    """Return the columns `x`, `y` and `z`, or ParaView's `Points:0` and so on."""
    names = list(map(folded, table.names))
    aliases = (
        (axis, f"points:{index}", f"points_{index}", f"{axis}_coordinate", f"coord_{axis}")
        for index, axis in enumerate("xyz")
    )
    found = (next((names.index(a) for a in alike if a in names), None) for alike in aliases)
    return [column for column in found if column is not None]


def node_column(table: Table) -> int | None:
    names = [folded(heading) for heading in table.header]
    return next((names.index(name) for name in _NODES if name in names), None)


def run_rows(table: Table, columns: Collection[int]) -> tuple[int | None, dict[str, list[int]]]:
    """Return the one of these columns that labels the runs, and the rows under each label."""
    named = (c for c in columns if table.header and folded(table.names[c]) in ("run", "case"))
    label, rows = next(named, None), dict[str, list[int]]()
    spellings: dict[str, str] = {}
    for row, (_, cells) in enumerate(table.rows()):
        text = "" if label is None else cells[label]
        # `1` and `1.000e+00` are one run, and so are `hot` and `Hot`.
        if (number := parse_number(text)) is not None:
            text = repr(number).removesuffix(".0")
        key = folded(text).rstrip(".") if number is None else text
        rows.setdefault(spellings.setdefault(key, text), []).append(row)
    return label, rows


def time_in_heading(heading: str) -> float | None:
    """Return the time in a heading such as `0.5`, `t=0.5` or `time 0.5 s`."""
    found = re.fullmatch(r"(?:t(?:ime)?\s?[=_ ]\s?)?(\S+?)\s?s?", heading)
    return parse_number(found[1].replace(",", ".")) if found else None
