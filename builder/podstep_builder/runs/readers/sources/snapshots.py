"""Whether the files of a source are each one snapshot of a steady sweep."""

from collections.abc import Sequence
from pathlib import Path

from podstep_builder.runs.readers.arrays.steady import holds_one_snapshot
from podstep_builder.runs.readers.containers.sample import Sample, arrays_in
from podstep_builder.runs.readers.containers.sheets import read_table
from podstep_builder.runs.readers.formats.known import format_of
from podstep_builder.runs.readers.numbering import siblings
from podstep_builder.runs.readers.tables.columns import time_column
from podstep_builder.study.data import DataOptions
from podstep_builder.text import natural_key


def are_snapshots(paths: Sequence[Path], options: DataOptions) -> bool:
    """Tell whether files that are listed as runs would each be misread as times of one."""
    first = paths[0]
    known = format_of(first) if first.is_file() and first.stat().st_size else None
    said = options.steady is not None or options.axes or options.dt or options.inputs is not None
    if said or known is None or known.instant is None:
        return False
    if not known.general:
        # `case_1.vtu` stands for a numbered series, unless `case_2.vtu` is a run of its own.
        return known.is_instant(first) and any(
            not {*siblings(path)}.isdisjoint({*paths} - {path}) for path in paths[:3]
        )
    if Sample(first).has_arrays:
        return holds_one_snapshot(str(first), arrays_in(first), options)
    table = read_table(first)
    # Many columns such as `T1`, `T2`, ... are times that have no better name.
    families = [natural_key(name)[0] for name in table.names]
    numbered = families[-4:].count(families[-1]) > 3 if families else False
    return known.is_instant(first) and not (numbered and time_column(table) is None)
