"""The calls into HDF5. It can crash on a damaged file, so they run in a process of their own."""

import json
from collections.abc import Iterator, Sequence
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import allocate
from podstep_builder.runs.readers.isolation import Arrays

DATASETS = "/"
"""The name, which nothing in a file can have, of the list of its datasets as JSON."""

_UNIT_KEYS = ("units", "unit", "Units", "Unit")
_COMPLEX = ("real", "imag")


def load_contents(path: Path) -> Arrays:
    """Return the attributes and the texts, and where the numbers are."""
    with _opened(path) as file:
        items = [("", file)]
        file.visititems(lambda name, item: items.append((name, item)))
        # MATLAB keeps what its cells refer to in `#refs#`.
        found = {
            name.removeprefix("/"): content
            for key, item in items
            if not key.startswith("#")
            for name, content in _contents(key, item)
        }
    listed = [[name, *facts] for name, facts in found.items() if isinstance(facts, list)]
    arrays = {name: values for name, values in found.items() if isinstance(values, np.ndarray)}
    return arrays | {DATASETS: np.frombuffer(json.dumps(listed).encode(), np.uint8)}


def load_part(path: Path, name: str, index: Sequence[Any], shape: Sequence[int]) -> Arrays:
    items = tuple(slice(*item) if isinstance(item, list) else item for item in index)
    with _opened(path) as file:
        if name not in file:
            raise PodstepError(f"{path} has no dataset `{name}`. Write the results again.")
        dataset = file[name]
        reshaped = shape and tuple(shape) != dataset.shape and prod(shape) == dataset.size
        if reshaped or not items:
            allocate(f"{path}: `{name}`", dataset.shape, dataset.dtype)
        values = np.asarray(dataset[()].reshape(shape)[items] if reshaped else dataset[items])
    if values.dtype.names == _COMPLEX:
        values = values["real"] + 1j * values["imag"]
    return {"values": values}


def _opened(path: Path) -> Any:
    import h5py

    # Locks fail on many clusters' file systems, and reading needs none.
    return h5py.File(path, "r", locking=False)


def _contents(name: str, item: Any) -> Iterator[tuple[str, NDArray[Any] | list[Any]]]:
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
                yield from _contents(f"{name}/{number}", target)
    elif h5py.check_string_dtype(item.dtype):
        # netCDF stores a name as a row of single bytes, which need not each be a character.
        letters = item.dtype == "S1"
        yield name, item[...] if letters else np.array(item.asstr(errors="replace")[()], dtype=str)
    elif item.dtype.kind in "fiubc" or item.dtype.names == _COMPLEX:
        unit = next((_text(item.attrs[key]) for key in _UNIT_KEYS if key in item.attrs), "")
        dtype = np.dtype(complex) if item.dtype.names else item.dtype
        yield name, [item.name, item.shape, dtype.str, bool(matlab), item.chunks, unit]


def _class(item: Any) -> str:
    return _text(item.attrs.get("MATLAB_class", ""))


def _characters(item: Any) -> NDArray[np.str_]:
    rows = np.atleast_2d(item[()]).T
    return np.array([row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in rows])


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
