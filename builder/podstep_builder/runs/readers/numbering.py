"""Files and folders whose names carry a time or a step, in the order of those numbers' values."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.text import natural_key

# OpenGeoSys writes the time 1.5 as `_t_1_500000`.
_TIME = re.compile(r"(_t_\d+)_(\d{6})(?!\d)")


def by_value(paths: Iterable[Path]) -> list[Path]:
    return sorted(paths, key=lambda path: (numbers_in(path), str(path)))


def numbers_in(path: Path) -> tuple[float, ...]:
    """Return the numbers in the name of a file's folder and in its own."""
    return _key(path.parent.name)[1] + _key(path.name)[1]


def family(path: Path) -> tuple[str, ...]:
    """Return what is left of a name without its numbers."""
    return _key(path.name)[0]


def siblings(path: Path) -> list[Path]:
    """Return the files of the series that one file is in: those that differ in the last number."""
    path.stat()
    alike = [other for other in path.parent.iterdir() if family(other) == family(path)]
    near = [other for other in alike if numbers_in(other)[:-1] == numbers_in(path)[:-1]]
    return by_value(near if len(near) > 1 else alike)


def times_in_names(files: Sequence[Path]) -> tuple[list[float], tuple[str, ...]]:
    """Return the last number that tells all the files apart, and a note that says so."""
    numbers = [numbers_in(file) for file in files]
    if len(files) == 1:
        return [0.0], ()
    if len({family(file) for file in files}) == 1 and len(set(map(len, numbers))) == 1:
        varying = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
        if varying and all(len(set(column)) == len(files) for column in varying):
            return list(varying[-1]), (
                f"The times of {len(files)} files from {files[0].name} on are the numbers in their "
                "names. Set `dt` if those only count the steps.",
            )
    raise PodstepError(
        f"The files from {files[0]} to {files[-1].name} are not one series with a number for each "
        "time. Name one run by a pattern such as `run1_*.vtu`, or list such patterns in a table."
    )


def _key(name: str) -> tuple[tuple[str, ...], tuple[float, ...]]:
    return natural_key(_TIME.sub(r"\1.\2", name.removesuffix(".h5")))


def numbered_archive(
    path: Path,
    files: Sequence[Path],
    instant: Callable[[Path, Keys], Instant],
    any_names: bool = False,
) -> Archive:
    """Return the run of files that each hold one time, which is inside them or in their names."""

    def read(step: int, keys: Keys) -> Instant:
        with reading(files[step]):
            return instant(files[step], keys)

    inside = list(takewhile(lambda t: t is not None, (read(k, ()).time for k in range(len(files)))))
    if len(inside) < len(files) or len(set(inside)) == 1 < len(files):
        times, notes = times_in_names(files)
        return series_archive(str(path), times, read, notes)
    if not any_names:
        times_in_names(files)  # The times of two runs must not be shuffled into one.
    return series_archive(str(path), np.array(inside), read)
