"""What a folder or a pattern stands for: one run, whose files are its times, or several runs."""

import re
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.formats.known import FORMATS, format_of
from podstep_builder.runs.readers.formats.unread import refusal
from podstep_builder.runs.readers.formats.vtk.foam_layout import case_of
from podstep_builder.runs.readers.numbering import by_value, family, siblings
from podstep_builder.text import listed
from podstep_builder.text.numerals import is_number
from podstep_builder.text.paths import is_pattern, matches

_NOT_DATA = re.compile(r"^[.~]|readme|licen[cs]e", re.IGNORECASE)


def snapshot_files(path: Path) -> list[Path]:
    """Return the files of a folder or a pattern in order, if each holds one time. Else none."""
    if len(inner := _in_each_folder(path)) > 1:
        lone = all(file.is_file() and len(siblings(file)) == 1 for file in inner)
        return _if_instants(inner) if lone else []
    files = _data_files(path)
    if not files and (folders := _subfolders(path)):
        inside = [_data_files(folder) for folder in folders if is_number(folder.name)]
        if all(len(found) == 1 for found in inside):
            files = [found[0] for found in inside]
    return _if_instants(files)


def _if_instants(files: list[Path]) -> list[Path]:
    found = format_of(files[0]) if files else None
    if found is None or found.instant is None:
        return []
    return (
        by_value(files) if found.read is None or (files[1:] and found.is_instant(files[0])) else []
    )


def run_files(path: Path) -> list[Path]:
    """Return the runs in a folder or a pattern. It is its own only run if its files are times."""
    if case_of(path) or snapshot_files(path):
        return [path]
    if len(inner := _in_each_folder(path)) > 1:
        return inner
    files = _data_files(path) or [f for f in _subfolders(path) if case_of(f) or _data_files(f)]
    if not files:
        for error in filter(None, map(refusal, _entries(path))):
            raise error
        raise PodstepError(f"{path} holds no results that podstep reads. Name the solver's file.")
    if len({family(file) for file in files}) > 1 and not is_pattern(path):
        raise PodstepError(
            f"{path} holds several sets of data: {listed(file.name for file in files)}. "
            "Name one file, or a table of runs with a `file` column."
        )
    return files


def _in_each_folder(path: Path) -> list[Path]:
    """Return `a/out_*.vtu` and `b/out_*.vtu` for `*/out_*.vtu`."""
    folders = by_value(matches(path.parent)) if is_pattern(path.parent) else []
    return [folder / path.name for folder in folders if matches(folder / path.name)]


def _entries(path: Path) -> list[Path]:
    if not is_pattern(path):
        return [entry for entry in path.iterdir() if not _NOT_DATA.search(entry.name)]
    return matches(path)


def _subfolders(path: Path) -> list[Path]:
    return by_value(entry for entry in _entries(path) if entry.is_dir())


def _data_files(path: Path) -> list[Path]:
    entries = [entry for entry in _entries(path) if entry.is_file()]
    for known in FORMATS:
        if files := list(filter(known.names, entries)):
            # A mesh or a log often lies beside a numbered series.
            numbered = [file for file in files if re.search(r"\d", file.stem)]
            return by_value(numbered if len(numbered) > 1 else files)
    # A numbered series under no usual ending is known by the content of one of its files.
    samples = {family(file): Sample(file) for file in sorted(entries) if family(file)[1:]}
    series = {name for name, one in samples.items() if any(f.recognises(one) for f in FORMATS)}
    return by_value(file for file in entries if family(file) in series)
