"""MATLAB's files up to v7, through SciPy. Those of v7.3 are HDF5 with the axes reversed."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from podstep_builder.runs.readers.containers.stored import Stored, in_memory
from podstep_builder.runs.readers.isolation import isolated


def mat_arrays(path: Path) -> dict[str, Stored]:
    """Return the arrays by name. Those in a struct are `name/field`, those in a cell `name/1`."""
    # SciPy trusts the type codes in a file, and a wrong one ends the process.
    return isolated(_load, path)


def _load(path: Path) -> dict[str, Stored]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        variables = loadmat(file)
    return {
        name: in_memory(values)
        for key, value in variables.items()
        if not key.startswith("__")
        for name, values in _flattened(key, value)
    }


def _flattened(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if sparse.issparse(value):
        # Named as in v7.3.
        matrix = sparse.csc_array(value)
        parts = {"data": matrix.data, "ir": matrix.indices, "jc": matrix.indptr}
        yield from ((f"{name}/{part}", values) for part, values in parts.items())
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for index, item in enumerate(value.ravel(order="F")):
            prefix = f"{name}/{index + 1}" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _flattened(f"{prefix}/{field}", item[field])
    elif value.dtype.hasobject:
        items = [np.asarray(item) for item in value.ravel(order="F")]
        if all(item.dtype.kind == "U" for item in items):
            yield name, np.array(["".join(item.ravel()) for item in items], dtype=str)
        else:
            for index, item in enumerate(value.ravel(order="F")):
                yield from _flattened(f"{name}/{index + 1}", item)
    elif value.dtype.kind in "biufcSU":
        yield name, np.asarray(value)
