"""Which reader a path needs. A new format is a function that returns an `Archive`, listed here."""

import hashlib
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays import array_archive
from podstep_builder.runs.readers.comsol import comsol_archive, is_comsol
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.matlab import mat_arrays
from podstep_builder.runs.readers.numpy_files import npy_arrays, npz_arrays
from podstep_builder.study.data import DataOptions
from podstep_builder.text.decoding import beginning

TEXT = (".csv", ".tsv", ".txt", ".dat")

Reader = Callable[[Path, DataOptions], Archive]


def open_archive(path: Path, options: DataOptions) -> Archive:
    with reading(path):
        return _remembered(path, stamp([path]), options.model_dump_json())


@lru_cache(maxsize=1)
def _remembered(path: Path, _stamp: str, given: str) -> Archive:
    options = DataOptions.model_validate_json(given)
    if path.suffix in TEXT and is_comsol(beginning(path)):
        return comsol_archive(path)
    readers = {".npz": npz_arrays, ".npy": npy_arrays, ".mat": mat_arrays}
    if path.suffix not in readers:
        raise PodstepError(f"{path} is not in a format that podstep reads.")
    return array_archive(str(path), readers[path.suffix](path), options, path.suffix != ".mat")


def stamp(paths: Iterable[Path]) -> str:
    """Return a digest that changes whenever one of the files does, without reading them."""
    digest = hashlib.sha256()
    for path in paths:
        facts = path.stat() if path.exists() else None
        changes = facts and (facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)
        digest.update(ascii((str(path), changes)).encode())
    return digest.hexdigest()


def is_pattern(path: Path) -> bool:
    return "*" in path.name and not path.exists()


def run_files(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.npz"))
