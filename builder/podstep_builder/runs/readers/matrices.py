"""The one matrix in a file of Matrix Market, SciPy, NumPy or MATLAB."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from podstep.errors import PodstepError
from podstep_builder.runs.readers.columns import TEXT, data_columns
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.matlab import mat_arrays
from podstep_builder.runs.readers.numpy_files import npy_arrays, npz_arrays
from podstep_builder.runs.readers.stored import Stored
from podstep_builder.text import folded, listed, read_table

_NAMES = ("mass", "mass_matrix", "massmatrix", "m", "weights")


def matrix_in(path: Path) -> Any:
    """Return a dense or a sparse array. Of several, that named `mass` or `M`."""
    name = path.name.lower()
    if name.endswith((".mtx", ".mtx.gz", ".mm")):
        parts = isolated(load_market, path)
        entries = (parts["data"], (parts["row"], parts["column"]))
        return sparse.coo_array(entries, shape=tuple(parts["shape"]))
    if name.endswith(TEXT):
        table = read_table(path)
        return table.numbers(data_columns(table))
    readers = {".npz": npz_arrays, ".npy": npy_arrays, ".mat": mat_arrays}
    if path.suffix.lower() not in readers:
        raise PodstepError(f"{path}: a matrix must be in a .mtx, .npz, .npy, .mat or .csv file.")
    arrays = readers[path.suffix.lower()](path)
    if {"format", "shape", "data"} <= arrays.keys():
        return _verified(sparse.load_npz(path))
    packed = [key.removesuffix("/jc") for key in arrays if key.endswith("/jc")]
    names = packed + [
        key
        for key, array in arrays.items()
        if array.numeric and array.long_axes and key.rpartition("/")[0] not in packed
    ]
    named = [key for alias in _NAMES for key in names if folded(key.rpartition("/")[2]) == alias]
    if not named and len(names) != 1:
        raise PodstepError(
            f"{path} holds {listed(names) or 'no matrix'}. "
            "Save the mass matrix alone, or under the name `M`."
        )
    chosen = (named or names)[0]
    return _unpacked(chosen, arrays) if chosen in packed else arrays[chosen].whole(str(path))


def load_market(path: Path) -> dict[str, NDArray[Any]]:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(path)
    if rows == columns and entries < rows:
        raise PodstepError(
            f"{path} has {entries} entries for {rows} rows, so it is not positive definite. "
            "Export the whole mass matrix."
        )
    matrix = sparse.coo_array(mmread(path))
    shape = np.array(matrix.shape)
    return {"data": matrix.data, "row": matrix.row, "column": matrix.col, "shape": shape}


def _unpacked(name: str, arrays: Mapping[str, Stored]) -> Any:
    data, rows, starts = (arrays[f"{name}/{p}"].whole(name).ravel() for p in ("data", "ir", "jc"))
    shape = (int(rows.max(initial=0)) + 1, len(starts) - 1)
    return _verified(sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape=shape))


def _verified(matrix: Any) -> Any:
    """SciPy's kernels do not check indices, and would read outside the arrays."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
