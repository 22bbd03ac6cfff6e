"""The datasets and attributes of an HDF5 file. The library can crash, so a worker calls it."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import allocate
from podstep_builder.runs.readers.containers.stored import Index, Stored, in_memory
from podstep_builder.runs.readers.isolation import isolated

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512
_LEAST_SECONDS = 20
_BYTES_PER_SECOND = 1e5
_NAMES_SAMPLED = 500
_UNIT_KEYS = ("units", "unit", "Units", "Unit")
_COMPLEX = ("real", "imag")


def is_hdf5(start: bytes) -> bool:
    return start.startswith(_SIGNATURE) or start.startswith(_SIGNATURE, _MATLAB_HEADER)


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """Return each dataset under its path, and each attribute under `path/@name`."""
    return isolated(_load_contents, path, _seconds(path))


def hdf5_roots(path: Path) -> list[str]:
    """Return the first names of the top levels, which are enough to tell what wrote it."""
    return isolated(_load_roots, path, _seconds(path))


def read_dataset(path: Path, name: str, index: Index, shape: tuple[int, ...] = ()) -> NDArray[Any]:
    """Return a part of a dataset, seen as having `shape` if that has as many values."""
    return isolated(_load_part, path, _seconds(path), name=name, index=index, shape=shape)


def _seconds(path: Path) -> float:
    """A damaged heap sends the library into an endless loop. A sound file is read far quicker."""
    return _LEAST_SECONDS + path.stat().st_size / _BYTES_PER_SECOND


def _opened(path: Path) -> Any:
    import h5py

    # Locks fail on many clusters' file systems, and reading needs none.
    return h5py.File(path, "r", locking=False)


def _load_roots(path: Path) -> list[str]:
    with _opened(path) as file:
        found = list(islice(file, _NAMES_SAMPLED))
        for name in found:
            if (
                name.count("/") < 2
                and len(found) < _NAMES_SAMPLED
                and hasattr(group := file.get(name), "keys")
            ):
                found += [f"{name}/{inner}" for inner in islice(group, 8)]
        return found


def _load_contents(path: Path) -> dict[str, Stored]:
    with _opened(path) as file:
        items = [("", file)]
        file.visititems(lambda name, item: items.append((name, item)))
        # MATLAB keeps what its cells refer to in `#refs#`.
        return {
            name.removeprefix("/"): content if isinstance(content, Stored) else in_memory(content)
            for key, item in items
            if not key.startswith("#")
            for name, content in _contents(path, key, item)
        }


def _load_part(path: Path, name: str, index: Index, shape: tuple[int, ...]) -> NDArray[Any]:
    with _opened(path) as file:
        if name not in file:
            raise PodstepError(f"{path} has no dataset `{name}`. Write the results again.")
        dataset = file[name]
        reshaped = shape and shape != dataset.shape and prod(shape) == dataset.size
        if reshaped or not index:
            allocate(f"{path}: `{name}`", dataset.shape, dataset.dtype)
        values = np.asarray(dataset[()].reshape(shape)[index] if reshaped else dataset[index])
    return values["real"] + 1j * values["imag"] if values.dtype.names == _COMPLEX else values


def _contents(path: Path, name: str, item: Any) -> Iterator[tuple[str, NDArray[Any] | Stored]]:
    import h5py

    matlab = _class(item)
    for key in () if matlab else item.attrs:
        value = np.asarray(item.attrs[key])
        if value.dtype.kind in "fiuSU" or all(isinstance(v, str) for v in value.ravel()):
            yield f"{name}/@{key}", value.astype(str) if value.dtype.hasobject else value
    if not isinstance(item, h5py.Dataset) or item.shape is None or "MATLAB_empty" in item.attrs:
        return
    if matlab == "char":
        yield name, _characters(item)
    elif h5py.check_ref_dtype(item.dtype):
        targets = [item.file[reference] for reference in item[()].ravel() if reference]
        if all(_class(target) == "char" for target in targets):
            yield name, np.array(["".join(_characters(target)) for target in targets], dtype=str)
            return
        for number, target in enumerate(targets, 1):
            if isinstance(target, h5py.Dataset) and not h5py.check_ref_dtype(target.dtype):
                yield from _contents(path, f"{name}/{number}", target)
    elif h5py.check_string_dtype(item.dtype):
        # netCDF stores a name as a row of single bytes, which need not each be a character.
        letters = item.dtype == "S1"
        yield name, item[...] if letters else np.array(item.asstr(errors="replace")[()], dtype=str)
    elif item.dtype.kind in "fiubc" or item.dtype.names == _COMPLEX:
        unit = next((_text(item.attrs[key]) for key in _UNIT_KEYS if key in item.attrs), "")
        dtype = np.dtype(complex) if item.dtype.names else item.dtype
        shape, read = item.shape[:: -1 if matlab else 1], partial(read_dataset, path, item.name)
        yield name, Stored(shape, dtype, read, bool(matlab), item.chunks, unit)


def _class(item: Any) -> str:
    return _text(item.attrs.get("MATLAB_class", ""))


def _characters(item: Any) -> NDArray[np.str_]:
    rows = np.atleast_2d(item[()]).T
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
