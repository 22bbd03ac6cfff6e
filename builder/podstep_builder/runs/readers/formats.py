"""Which reader a path needs. A new format is a function that returns an `Archive`, named here."""

import hashlib
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.runs.readers import exodus, folders, vtk_files
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.columns import TEXT
from podstep_builder.runs.readers.comsol import comsol_archive, is_comsol
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.frd import open_frd
from podstep_builder.runs.readers.groups import grouped_archive
from podstep_builder.runs.readers.hdf5 import hdf5_arrays
from podstep_builder.runs.readers.matlab import mat_arrays
from podstep_builder.runs.readers.numbering import siblings
from podstep_builder.runs.readers.numpy_files import npy_arrays, npz_arrays
from podstep_builder.runs.readers.plain_series import plain_archive
from podstep_builder.runs.readers.snapshot_table import table_archive
from podstep_builder.runs.readers.xdmf import xdmf_archive
from podstep_builder.runs.readers.xdmf_items import Document
from podstep_builder.study.data import DataOptions
from podstep_builder.text.decoding import beginning

_ARRAYS = {".npz": npz_arrays, ".npy": npy_arrays, ".mat": mat_arrays} | dict.fromkeys(
    folders.HDF5, hdf5_arrays
)


def open_archive(path: Path, options: DataOptions) -> Archive:
    """Return the runs of a file, or the one run of a folder or a pattern."""
    with reading(path):
        return _remembered(path, stamp(files_of(path)), options.model_dump_json())


def files_of(path: Path) -> list[Path]:
    """Return every file that a path's runs are read from."""
    if case := folders.foam_case(path):
        # A log or a plot in the case must not make it look changed.
        kept = (
            e
            for e in case.iterdir()
            if e.name[0].isdigit() or e.name.startswith(("constant", "processor"))
        )
        return sorted(file for entry in kept for file in entry.rglob("*"))
    if series := _series(path):
        return vtk_files.with_pieces(series)
    if (inner := _only_run(path)) != path:
        return files_of(inner)
    suffix = path.suffix.lower()
    if suffix in folders.LISTS:
        listed = [file for _, files in vtk_files.listed_steps(path) for file in files]
        return [path, *vtk_files.with_pieces(listed)]
    if suffix in folders.XDMF:
        return Document(path).files()
    return exodus.exodus_files(path)


def stamp(paths: Iterable[Path]) -> str:
    """Return a digest that changes whenever one of the files does, without reading them."""
    digest = hashlib.sha256()
    for path in paths:
        facts = path.stat() if path.exists() else None
        changes = facts and (facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)
        digest.update(ascii((str(path), changes)).encode())
    return digest.hexdigest()


@lru_cache(maxsize=1)
def _remembered(path: Path, version: str, options: str) -> Archive:
    """The runs of one file are loaded one after another, and it is opened once for them."""
    return _archive(path, version, DataOptions.model_validate_json(options))


def _archive(path: Path, version: str, options: DataOptions) -> Archive:
    if case := folders.foam_case(path):
        return vtk_files.foam_archive(case, version)
    if series := _series(path):
        vtk = series[0].suffix.lower() in vtk_files.SNAPSHOT_SUFFIXES
        return (vtk_files.numbered_archive if vtk else plain_archive)(path, series)
    if (inner := _only_run(path)) != path:
        return _archive(inner, version, options)
    if not path.stat().st_size:
        raise PodstepError(f"{path} is empty. Check that the solver finished, and copy it again.")
    suffix = path.suffix.lower()
    if suffix in _ARRAYS:
        # MATLAB's users keep times in columns as often as in rows.
        return grouped_archive(str(path), _ARRAYS[suffix](path), options, native=suffix != ".mat")
    if suffix in TEXT:
        return comsol_archive(path) if is_comsol(beginning(path)) else table_archive(path, options)
    if suffix in folders.LISTS:
        return vtk_files.listed_archive(path)
    if suffix in folders.XDMF:
        return xdmf_archive(path)
    if suffix == ".frd":
        return open_frd(path)
    if exodus.is_exodus(path):
        return exodus.exodus_archive(path)
    raise PodstepError(
        f"{path} is not in a format that podstep reads. Those are .npz, .npy, .mat, .h5, .csv, "
        "COMSOL's text, .xdmf, .pvd, .series, numbered VTK files, Exodus, .frd and OpenFOAM cases."
    )


def _series(path: Path) -> list[Path]:
    """Return the files that are the times of a run, if it has no file that lists them."""
    if path.is_dir() or folders.is_pattern(path):
        return folders.snapshot_files(path)
    return siblings(path) if path.suffix.lower() in vtk_files.SNAPSHOT_SUFFIXES else []


def _only_run(path: Path) -> Path:
    if not path.is_dir() and not folders.is_pattern(path):
        return path
    first, *others = folders.run_files(path)
    if others:
        raise PodstepError(
            f"{path} holds several runs, {first.name} and {others[0].name} among them. Name one."
        )
    return first
