"""The columns that tables of any kind may have: times, and a count of the rows."""

from collections.abc import Collection

from podstep.errors import PodstepError
from podstep_builder.runs.readers.companions import TIME_NAMES
from podstep_builder.text import Table, folded, split_unit

TEXT = (".csv", ".tsv", ".txt", ".dat")

_COUNTERS = ("", "unnamed:_0", "index", "step", "#")


def time_column(table: Table, besides: Collection[int] = ()) -> int | None:
    """Return the column of times. `T` is a temperature unless its unit says otherwise."""
    found = []
    for column, heading in enumerate(table.header):
        name, unit = split_unit(heading)
        if folded(name).removesuffix("_s") in TIME_NAMES and column not in besides:
            if name != "T" or unit == "s" or (column == 0 and not unit and _increases(table)):
                found.append(
                    (TIME_NAMES.index(folded(name).removesuffix("_s")), name == "T", column)
                )
    found.sort()
    if len(found) > 1 and found[0][:2] == found[1][:2]:
        raise PodstepError(
            f"{table.path} has two columns of times, {found[0][2] + 1} and {found[1][2] + 1}. "
            "Remove one."
        )
    return found[0][2] if found else None


def data_columns(table: Table) -> list[int]:
    """Return the columns but for those without a name, and the index that pandas writes."""
    if not table.header:
        return list(range(table.width))
    return [c for c, heading in enumerate(table.header) if folded(heading) not in _COUNTERS]


def _increases(table: Table) -> bool:
    values = table.numbers([0])[:, 0]
    return bool(len(values) > 1 and values[0] == 0 and (values[1:] > values[:-1]).all())
