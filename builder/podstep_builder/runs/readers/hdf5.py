"""The datasets and attributes of an HDF5 file, as named arrays."""

from collections.abc import Iterator
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import allocate
from podstep_builder.runs.readers.stored import Index, Stored, in_memory

_UNIT_KEYS = ("units", "unit", "Units", "Unit")


def is_hdf5(path: Path) -> bool:
    return bool(h5py.is_hdf5(path))


def open_hdf5(path: Path) -> Any:
    if not path.exists():
        raise FileNotFoundError(2, "No such file", str(path))
    # Locks fail on many clusters' file systems, and reading needs none.
    return h5py.File(path, "r", locking=False)


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """Return each dataset under its path, and each attribute under `path/@name`."""
    with open_hdf5(path) as file:
        items = [("", file)]
        file.visititems(lambda name, item: items.append((name, item)))
        return {
            name.removeprefix("/"): array
            for key, item in items
            if not key.startswith("#")
            for name, array in _arrays(path, key, item)
        }


def _arrays(path: Path, name: str, item: Any) -> Iterator[tuple[str, Stored]]:
    matlab = _text(item.attrs.get("MATLAB_class", ""))
    for key in () if matlab else item.attrs:
        value = np.asarray(item.attrs[key])
        if value.dtype.kind in "fiuSU" or all(isinstance(v, str) for v in value.ravel()):
            yield f"{name}/@{key}", in_memory(value.astype(str) if value.dtype.hasobject else value)
    if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
        return
    if matlab == "char":
        yield name, in_memory(_characters(item))
    elif h5py.check_ref_dtype(item.dtype):
        targets = [item.file[reference] for reference in item[()].ravel()]
        if all(_text(target.attrs.get("MATLAB_class", "")) == "char" for target in targets):
            yield name, in_memory(np.array(["".join(_characters(t)) for t in targets], dtype=str))
            return
        for index, target in enumerate(targets):
            if isinstance(target, h5py.Dataset) and not h5py.check_ref_dtype(target.dtype):
                yield from _arrays(path, f"{name}/{index + 1}", target)
    elif h5py.check_string_dtype(item.dtype):
        yield name, in_memory(np.array(item.asstr(errors="replace")[()], dtype=str))
    else:
        unit = next((_text(item.attrs[key]) for key in _UNIT_KEYS if key in item.attrs), "")
        dtype = np.dtype(complex) if item.dtype.names == ("real", "imag") else item.dtype
        shape = item.shape[::-1] if matlab else item.shape
        read = partial(read_dataset, path, item.name)
        yield name, Stored(shape, dtype, read, bool(matlab), item.chunks, unit)


def read_dataset(path: Path, name: str, index: Index, shape: tuple[int, ...] = ()) -> NDArray[Any]:
    """Return a part of a dataset, seen as having `shape` if that has as many values.

    The file is not kept open, so that it can be written again.
    """
    with open_hdf5(path) as file:
        if name not in file:
            raise PodstepError(f"{path} has no dataset `{name}`. Write the results again.")
        dataset = file[name]
        if not index:
            allocate(f"{path}: `{name}`", dataset.shape, dataset.dtype)
        if shape and shape != dataset.shape and prod(shape) == dataset.size:
            values = np.asarray(dataset[()]).reshape(shape)[index]
        else:
            values = np.asarray(dataset[index])
    if values.dtype.names == ("real", "imag"):
        return np.asarray(values["real"] + 1j * values["imag"])
    return values


def _characters(item: Any) -> NDArray[np.str_]:
    rows = np.atleast_2d(item[()]).T
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
