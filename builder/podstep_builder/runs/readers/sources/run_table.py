"""A table of runs: a file for each, its parameters, and perhaps a file of its inputs."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from math import isfinite
from pathlib import Path
from types import MappingProxyType

from podstep.errors import PodstepError
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.containers.sheets import TABLES, is_packed, read_table
from podstep_builder.runs.readers.folders import run_files
from podstep_builder.runs.readers.formats import comsol
from podstep_builder.runs.readers.formats.vtk.foam_layout import case_of
from podstep_builder.runs.readers.tables.signals import input_headings
from podstep_builder.runs.run import Variable
from podstep_builder.text import Table, folded, locate, match_name, split_unit, suggestion
from podstep_builder.text.heading import Row
from podstep_builder.text.numerals import is_number
from podstep_builder.text.paths import is_pattern

LevelsByName = Mapping[str, tuple[str, ...]]

MAX_RUNS = 100_000

_FILE = ("file", "filename", "file_name", "files", "path", "folder")
_INPUTS = ("inputs", "input_file", "inputs_file", "input_files", "input_csv", "input", "signals")
_LABELS = (
    *("run", "id", "run_id", "case", "case_id", "name", "label"),
    *("no", "nr", "index", "#", "unnamed:_0"),
)
_REMARKS = ("comment", "comments", "note", "notes", "remark", "remarks", "description")


@dataclass(frozen=True)
class Entry:
    name: str
    path: Path
    values: tuple[float, ...] = ()
    signals: Path | None = None


@dataclass(frozen=True)
class RunList:
    """The files of a source."""

    entries: tuple[Entry, ...]
    parameters: tuple[Variable, ...] = ()
    inputs: tuple[Variable, ...] = ()
    notes: tuple[str, ...] = ()


def runs_listed(path: Path, levels: LevelsByName = MappingProxyType({})) -> RunList:
    """Return the files that a table lists or a folder holds, or else the path itself."""
    if not (path.is_dir() or is_pattern(path)) or case_of(path):
        return _table_listing(path, levels) or RunList((Entry(path.name, path),))
    tables = [
        f
        for f in sorted(path.glob("[!~.]*"))
        if f.suffix.lower() in TABLES and f.suffix.lower() not in (".txt", ".dat")
    ]
    listings = [listing for file in tables if (listing := _table_listing(file, levels))]
    if len(listings) > 1:
        raise PodstepError(f"{path} holds several tables of runs. Name one of them.")
    if listings:
        return listings[0]
    files = run_files(path)
    note = (
        f"Each of the {len(files)} results in {path.name} was taken as a run. To give them "
        "parameters, list them in a table with a `file` column."
    )
    names = [
        f.name if len({f.parent for f in files}) == 1 else f"{f.parent.name}/{f.name}"
        for f in files
    ]
    return RunList(tuple(map(Entry, names, files)), notes=(note,) if files[1:] else ())


def _may_list_runs(path: Path) -> bool:
    """A large table of snapshots should not be parsed just to find that it lists no files."""
    if path.suffix.lower() not in TABLES or not path.is_file():
        return False
    sample = Sample(path)
    if is_packed(sample) or sample.has_arrays:
        return not sample.has_arrays
    return not comsol.recognises(sample) and any(name in sample.text.lower() for name in _FILE)


def _table_listing(path: Path, levels: LevelsByName) -> RunList | None:
    if not _may_list_runs(path):
        return None
    table = read_table(path, _FILE)
    names = list(map(folded, table.names))
    files = next((names.index(name) for name in _FILE if name in names), None)
    if files is None:
        return None
    rows = list(islice(table.rows(), MAX_RUNS + 1))
    if len(rows) > MAX_RUNS:
        raise PodstepError(f"{path} lists more than {MAX_RUNS:,} runs, the limit. Split it.")
    if not rows:
        raise PodstepError(f"{path} lists no runs. Add a row for each under the header.")
    # A column of numbers called `input` is a parameter, and one of decks is a remark.
    named = (names.index(name) for name in _INPUTS if name in names)
    tables = (c for c in named if names[c] == "inputs" or rows[0][1][c].lower().endswith(TABLES))
    signals = next(tables, None)
    others = [
        column for column, name in enumerate(names) if name and column not in (files, signals)
    ]
    declared = {folded(name): own for name, own in levels.items()}
    unlabelled = [column for column in others if names[column] not in _LABELS + _REMARKS]
    numeric = [c for c in unlabelled if any(_has_number(cells[c]) for _, cells in rows)]
    columns = [column for column in others if column in numeric or names[column] in declared]
    parameters = tuple(
        Variable(*split_unit(table.header[c]), levels=declared.get(names[c], ())) for c in columns
    )
    headings = table.names
    for column in (files, *columns):
        if headings.count(headings[column]) > 1:
            raise PodstepError(f"{path} has two columns named `{headings[column]}`. Rename one.")
    entries = tuple(
        Entry(
            row[1][files],
            _file(table, row, files),
            tuple(_parameter(table, row, c, declared.get(names[c], ())) for c in columns),
            None if signals is None else _file(table, row, signals),
        )
        for row in rows
    )
    _check_distinct(path, rows, entries)
    first = entries[0].signals
    inputs = tuple(Variable(*heading) for heading in input_headings(first)) if first else ()
    notes = table.notes
    if unused := [table.header[column] for column in others if column not in columns]:
        notes += (f"{path.name}: these columns are not parameters: {', '.join(unused)}.",)
    for column in (column for column in unlabelled if column not in columns):
        found = list({folded(cells[column]): cells[column] for _, cells in rows}.values())
        if 1 < len(found) < len(rows):
            key, texts = (json.dumps(x, ensure_ascii=False) for x in (headings[column], found))
            key = headings[column] if re.fullmatch(r"[\w-]+", headings[column], re.ASCII) else key
            notes += (
                f"If `{headings[column]}` sets the runs apart, declare it in a study: "
                f"[parameters.{key}] with levels = {texts}",
            )
    return RunList(entries, parameters, inputs, notes)


def _has_number(cell: str) -> bool:
    """`300 K` and `5%` are meant as numbers, and so deserve an error rather than silence."""
    return is_number(cell) or bool(re.match(r"['=\"$]*[-+]?\d[\d.,]*+\s*[^\d\s/:_-]", cell))


def _file(table: Table, row: Row, column: int) -> Path:
    line, written = row[0], row[1][column]
    if not written:
        raise PodstepError(f"{table.place(line, column)} is empty. Name the run's file.")
    path = locate(written, table.path.parent)
    if not path.exists() and not is_pattern(path):
        near = sorted(entry.name for entry in path.parent.iterdir()) if path.parent.is_dir() else []
        hints = [*table.notes, *([suggestion(path.name, near)] if near else [])]
        raise PodstepError(
            f"{table.place(line, column)}: `{written}` does not exist. "
            + " ".join(["Paths start from the table's folder.", *hints])
        )
    return path


def _parameter(table: Table, row: Row, column: int, levels: Sequence[str]) -> float:
    if levels:
        if (level := match_name(row[1][column], levels)) is None:
            raise PodstepError(
                f"{table.place(row[0], column)}: `{row[1][column]}` is not among its levels. "
                + suggestion(row[1][column], levels)
            )
        return float(levels.index(level))
    value = table.number(row[0], column, row[1][column])
    if not isfinite(value):
        raise PodstepError(f"{table.place(row[0], column)} is {value}. Give a finite number.")
    return value


def _check_distinct(path: Path, rows: list[Row], entries: tuple[Entry, ...]) -> None:
    lines: dict[Path, int] = {}
    for (line, _), entry in zip(rows, entries, strict=True):
        if (earlier := lines.setdefault(entry.path.resolve(), line)) != line:
            raise PodstepError(
                f"{path}, lines {earlier} and {line} both name `{entry.name}`. "
                "Each run needs a file of its own."
            )
