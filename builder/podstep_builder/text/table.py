"""Tables of text: any usual separator, either decimal mark, titles and empty rows."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile
from pathlib import Path

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep_builder.text.heading import Row, find_header
from podstep_builder.text.names import match_name, split_unit, suggestion
from podstep_builder.text.numerals import Mark, is_number, mark_shown, parse_number

MAX_COLUMNS = 2_000_000
MAX_CELLS = 200_000_000

_SAMPLE_LINES = 30
_SAMPLE_CHARACTERS = 4000
_TOP_ROWS = 100
_SPARSEST = 20
"""Cells for each character. Filling up short rows must not take far longer than reading them."""
_BEFORE_UNIT = re.compile(r"(?<=\w) (?=[\[(])")
"""This space separates no columns: a unit stays with its name."""
_DIGITS = re.compile(r"\.\d{4,}([eE][-+]\d+)?$")
_LONGEST_NUMBER = 40
_QUOTED = re.compile(r'"[^"]*"')
_PLAIN = {mark: re.compile(rf"[-+0-9eE{mark}]*") for mark in ".,"}


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of a file under its header. They are split into cells only when asked for."""

    path: Path
    header: tuple[str, ...]
    """Empty if the file has none. A row of units is joined to it, as in `power [W]`."""
    width: int
    lines: Sequence[str]
    first_line: int
    """Where the rows begin, counted from 1."""
    separator: str
    notes: tuple[str, ...] = ()

    @cached_property
    def names(self) -> list[str]:
        """The header without its units."""
        return [split_unit(heading)[0] for heading in self.header]

    def column(self, name: str) -> int:
        """Return the column of this name, which may be given with its unit."""
        for known in (self.names, self.header):
            if (found := match_name(name, known)) is not None:
                return known.index(found)
        raise PodstepError(f"{self.path} has no column `{name}`. {suggestion(name, self.names)}")

    def rows(self) -> Iterator[Row]:
        """Yield the number of each line that is not empty, and its `width` cells."""
        for line, cells in _split(self.path, self.lines, self.separator, self.first_line):
            if cells[0].startswith(("#", "%")) and not _is_error_value(cells[0]):
                continue
            if len(cells) > self.width:
                raise PodstepError(
                    f"{self.path}, line {line}: {len(cells)} values, but the table has "
                    f"{self.width} columns. Give every column a name, and put a value that "
                    "contains the separator in quotes."
                )
            yield line, cells + [""] * (self.width - len(cells))

    def numbers(self, columns: Sequence[int]) -> Array:
        """Return (rows, columns). A cell without a number is an error that says where it is."""
        most = sum(map(bool, self.lines))
        # A short row is an error, so no more cells can be filled than there are characters.
        most = min(most, sum(map(len, self.lines)) // max(1, len(columns)) + 1)
        if most * len(columns) > MAX_CELLS:
            raise PodstepError(
                f"{self.path} has more than {MAX_CELLS:,} values, the limit for a table. "
                "Save large data as .npz or HDF5."
            )
        values = np.empty((most, len(columns)))
        count = 0
        for line, cells in self.rows():
            chosen = [cells[column] for column in columns]
            row = self._plain_numbers(chosen)
            values[count] = row or [self.number(line, c, cells[c]) for c in columns]
            count += 1
        return values[:count]

    def number(self, line: int, column: int, cell: str) -> float:
        """Return the number in one cell."""
        if self.header and (unit := split_unit(self.header[column])[1]):
            cell = cell.removesuffix(f" {unit}")
        point, comma = parse_number(cell, "."), parse_number(cell, ",")
        value = {".": point, ",": comma, None: point if comma is None else comma}[self._mark]
        if self._mark is None and point and comma and abs(point - comma) > 0:
            raise PodstepError(
                f"{self.place(line, column)}: `{cell}` may mean {point:g} or {comma:g}. Write it "
                "without a thousands separator, or with one more decimal place."
            )
        if value is not None:
            return value
        if not cell:
            raise PodstepError(f"{self.place(line, column)} is empty. Fill it, or remove the row.")
        if is_number(cell):
            raise PodstepError(
                f"{self.place(line, column)}: `{cell}` has another decimal mark than the "
                f"`{self._mark}` before it. Use the same throughout."
            )
        raise PodstepError(
            f"{self.place(line, column)}: `{cell[:60]}` is not a real number. Write the number "
            "alone, with any unit in the header, as in `power [W]`."
        )

    def place(self, line: int, column: int) -> str:
        name = self.header[column] if self.header else ""
        return f"{self.path}, line {line}, column {f'`{name}`' if name else column + 1}"

    def _plain_numbers(self, cells: list[str]) -> list[float] | None:
        """The quick way, for a row that `float` reads as it is meant."""
        if self._mark is None or not _PLAIN[self._mark].fullmatch("".join(cells)):
            return None
        try:
            return [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            return None

    @cached_property
    def _mark(self) -> Mark | None:
        """The mark of the first number that shows one. None where 1,500 would be a guess."""
        body = self.lines[self.first_line - 1 :]
        may_have_comma = '"' if self.separator == "," else ","
        if self.separator != ";" and not any(may_have_comma in line for line in body):
            return "."
        seen = set()
        for _, cells in self.rows():
            for cell in cells:
                if (marks := {".", ","}.intersection(cell)) and is_number(cell):
                    if shown := mark_shown(cell):
                        return shown
                    seen |= marks
        # Semicolons separate where the comma is the decimal mark.
        usual: Mark = "," if self.separator == ";" else "."
        return (usual if seen else ".") if seen <= {usual} else None


def parse_table(
    path: Path, text: str, notes: tuple[str, ...], expected: Collection[str], separator: str | None
) -> Table:
    """Return the table in a file's text. A row with one of the `expected` names is its header."""
    lines = text.split("\n")
    _check_ending(path, lines)
    # Excel's own way to name the separator.
    if declared := re.fullmatch(r'"?sep=(.)"? *', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = separator or _separator(lines)
    top: list[Row] = []
    cells_left = 2 * MAX_COLUMNS
    for row in islice(_split(path, lines, separator, 1), _TOP_ROWS):
        top.append(row)
        if (cells_left := cells_left - len(row[1])) < 0 and len(top) > 3:
            break
    if not top:
        raise PodstepError(f"{path} is empty. It should hold a table with a header row.")
    header, width, first_line = find_header(top, expected)
    if width * sum(map(bool, lines)) > _SPARSEST * (sum(map(len, lines)) + len(lines)):
        raise PodstepError(
            f"{path}, line {first_line}: the rows are far shorter than the header of {width:,} "
            "columns. Give every row a value for each."
        )
    return Table(path, header, width, lines, first_line, separator, notes)


def _check_ending(path: Path, lines: Sequence[str]) -> None:
    """Refuse a last number that breaks off, where a program prints all with the same digits."""
    ends = (_DIGITS.search(line[-_LONGEST_NUMBER:]) for line in lines[-2:-_TOP_ROWS:-1])
    earlier = [end[0] for end in takewhile(bool, ends) if end]
    # A zero at the end shows that the digits are fixed, and not merely as many as were needed.
    fixed = len(set(map(len, earlier))) == 1 and any(re.search("0([eE]|$)", e) for e in earlier)
    last = re.search(r"[-+\d.eE]+$", "" if lines[-1][:1] in "#%" else lines[-1][-_LONGEST_NUMBER:])
    if fixed and earlier[1:] and last and len(last[0].partition(".")[2]) + 1 < len(earlier[0]):
        raise PodstepError(
            f"{path}, line {len(lines)}: the file ends in `{last[0]}`, and the lines before in "
            "longer numbers, so it is cut short or still being written. If it is whole, end it "
            "with a line break."
        )


def _split(path: Path, lines: Sequence[str], separator: str, first_line: int) -> Iterator[Row]:
    """Yield the rows that are not empty, without spaces around cells or empty cells at the end."""
    line = first_line - 1

    def remaining() -> Iterator[str]:
        nonlocal line
        for text in islice(lines, line, None):
            line += 1
            if separator == " ":
                text = " ".join(text.split(None, MAX_COLUMNS + 1))
                text = _BEFORE_UNIT.sub("\xa0", text)
            if text.count(separator) > MAX_COLUMNS:
                raise PodstepError(
                    f"{path}, line {line}: more than {MAX_COLUMNS:,} columns, the limit for a "
                    "table. Save large data as .npz or HDF5."
                )
            # A quotation mark in a comment opens nothing.
            yield (text.replace('"', "") if text.startswith(("#", "%")) else text) + "\n"

    start = first_line
    try:
        for row in csv.reader(remaining(), delimiter=separator, skipinitialspace=True):
            cells = [cell.strip().strip("\u200b") for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and line == len(lines) > start and row[-1].endswith("\n"):
                raise csv.Error("a quotation mark is never closed")
            if cells:
                yield start, cells
            start = line + 1
    except csv.Error as error:
        raise PodstepError(
            f"{path}, line {start}: {error}. Check the quotation marks and the separators."
        ) from None


def _separator(lines: Sequence[str]) -> str:
    """Judge by the last lines, since the first may be a title."""
    filled = (line for line in reversed(lines) if line.strip() and line.lstrip()[0] not in "#%")
    sample = [
        _without_quotes(line[:_SAMPLE_CHARACTERS].strip(" "))
        for line in islice(filled, _SAMPLE_LINES)
    ]

    def in_most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in sample) > len(sample)

    for separator, pattern in ((";", ";"), ("\t", r"[^,\s] *\t *[^,\s]|^\t"), ("|", r"\|")):
        if in_most(pattern):
            return separator
    words = [line.split() for line in sample]
    width = Counter(map(len, words)).most_common(1)[0][0] if words else 1
    numeric = [row for row in words if all(map(is_number, row[:-1][:20] or row))]
    spaced = width > 1 and 2 * len(numeric) > len(words)
    # One column of decimal commas, under a header that has no comma.
    if in_most(r"^[-+]?\d+(,\d+)?([eE][-+]?\d+)?$|^[^,\d]+$") and any("," in s for s in sample):
        headers = [line for line in sample + _first_filled(lines) if not is_number(line)]
        if headers and not any("," in line for line in headers):
            return ";"
    if in_most(","):
        return " " if spaced and not in_most(r"[^\d],|,[^\d]") else ","
    aligned = width > 1 and sum(len(row) == width for row in words) >= len(words) - 1
    return " " if spaced or (aligned and is_number(words[0][-1])) else ","


def _without_quotes(line: str) -> str:
    """Stand a digit or a letter in for each quoted cell, whose separators separate nothing."""
    return _QUOTED.sub(lambda quoted: "0" if is_number(quoted[0][1:-1]) else "q", line)


def _first_filled(lines: Sequence[str]) -> list[str]:
    filled = (line[:_SAMPLE_CHARACTERS] for line in lines if line.strip())
    return [_without_quotes(line) for line in islice(filled, _SAMPLE_LINES)]


def _is_error_value(cell: str) -> bool:
    """Whether a cell is a spreadsheet's `#N/A` or `#DIV/0!`, which must not pass for a comment."""
    return bool(re.fullmatch(r"#(N/[AV]|NV|[A-Z/0]+[!?])|#{3,20}", cell))
