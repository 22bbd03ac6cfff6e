"""From a path to its `Archive`: find the files that it stands for, and ask their format."""

from functools import lru_cache
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.damage import reading, stamp
from podstep_builder.runs.readers.folders import run_files, snapshot_files
from podstep_builder.runs.readers.formats.known import FORMATS, OPENFOAM, Format, format_of
from podstep_builder.runs.readers.formats.vtk.foam_layout import case_of
from podstep_builder.runs.readers.numbering import numbered_archive, siblings
from podstep_builder.study.data import DataOptions
from podstep_builder.text.paths import is_pattern


def open_archive(path: Path, options: DataOptions) -> Archive:
    """Return the runs of a file, or the one run of a folder or a pattern."""
    with reading(path):
        return _remembered(path, stamp(files_of(path)), options.model_dump_json())


def files_of(path: Path) -> list[Path]:
    """Return every file that a path's runs are read from."""
    known, files = _resolved(path)
    return [found for file in files for found in known.files(file)]


@lru_cache(maxsize=1)
def _remembered(path: Path, _stamp: str, options: str) -> Archive:
    """The runs of one file are loaded one after another, and it is opened once for them."""
    known, files = _resolved(path)
    given = DataOptions.model_validate_json(options)
    if given.steady and path.is_file() and known.instant and known.is_instant(path):
        return numbered_archive(path, [path], known.instant)
    if known.read is None or files[1:]:
        assert known.instant is not None
        return numbered_archive(path, files, known.instant, known.general)
    return known.read(files[0], given)


def _resolved(path: Path) -> tuple[Format, list[Path]]:
    """Return a format and its one file, or the files that are the times of a run."""
    if case_of(path):
        return OPENFOAM, [path]
    if path.is_dir() or is_pattern(path):
        if files := snapshot_files(path):
            return _format(files[0]), files
        first, *others = run_files(path)
        if others:
            raise PodstepError(
                f"{path} holds several runs, {first.name} and {others[0].name} among them. "
                "Name one."
            )
        return _resolved(first)
    known = _format(path)
    numbered = known.instant and not known.general and known.is_instant(path)
    return known, siblings(path) if numbered else [path]


def _format(path: Path) -> Format:
    if not path.stat().st_size and path.is_file():
        raise PodstepError(f"{path} is empty. Check that the solver finished, and copy it again.")
    if (known := format_of(path)) is None:
        names = ", ".join(dict.fromkeys(one.name for one in FORMATS))
        raise PodstepError(f"{path} is not in a format that podstep reads. Those are: {names}.")
    return known
