"""A table in any file: text, an Excel workbook or Parquet. The last two are read as their CSV."""

import csv
import io
import zipfile
from collections.abc import Collection, Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from podstep.errors import PodstepError
from podstep_builder.extras import library
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.text import Table
from podstep_builder.text.decoding import MAX_BYTES, MAX_LINES, decoded
from podstep_builder.text.table import MAX_CELLS, parse_table

TABLES = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xlsm", ".parquet")

_BATCH = 2**16


def read_table(path: Path | str, expected: Collection[str] = ()) -> Table:
    """Return the table in a file. A row with one of the `expected` names is its header."""
    path = Path(path)
    with reading(path):
        packed = is_packed(Sample(path))
    text, notes = isolated(_load, path) if packed else decoded(path)
    return parse_table(path, text, notes, expected, "," if packed else None)


def is_packed(sample: Sample) -> bool:
    return sample.start.startswith((b"PK\x03\x04", b"PAR1")) and b"\0" in sample.start


def _load(path: Path) -> tuple[str, tuple[str, ...]]:
    notes: list[str] = []
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    rows = (
        _parquet_rows(path) if Sample(path).start.startswith(b"PAR1") else _sheet_rows(path, notes)
    )
    for count, row in enumerate(rows):
        writer.writerow(
            cell.total_seconds() if isinstance(cell, timedelta) else cell for cell in row
        )
        if count > MAX_LINES or text.tell() > MAX_BYTES:
            raise _too_large(path)
    return text.getvalue(), tuple(notes)


def _sheet_rows(path: Path, notes: list[str]) -> Iterator[Sequence[Any]]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise _too_large(path)
    with path.open("rb") as file:
        book = library(f"Reading {path}", "openpyxl").load_workbook(
            file, read_only=True, data_only=True
        )
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
        filled = [
            s for s in book.worksheets if s.sheet_state == "visible" and any(map(any, s.values))
        ]
        if filled[1:]:
            notes.append(f"{path.name}: only its first sheet, `{filled[0].title}`, was read.")
        yield from filled[0].values if filled else ()


def _parquet_rows(path: Path) -> Iterator[Sequence[Any]]:
    file = library(f"Reading {path}", "pyarrow.parquet").ParquetFile(path)
    if file.metadata.num_rows * file.metadata.num_columns > MAX_CELLS:
        raise _too_large(path)
    # pandas saves an index that has no name under this one.
    names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
    yield names
    for batch in file.iter_batches(_BATCH // len(names) + 1, columns=names):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _too_large(path: Path) -> PodstepError:
    return PodstepError(
        f"{path} unpacks to more than {MAX_LINES:,} rows or {MAX_BYTES // 2**20:,} MiB, the limits "
        "for a table. Save large data as .npz or HDF5."
    )
