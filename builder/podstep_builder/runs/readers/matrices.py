"""The one matrix in a file of Matrix Market, SciPy, NumPy or MATLAB."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scipy import sparse

from podstep.errors import PodstepError
from podstep_builder.runs.meshes.weights import checked_mass
from podstep_builder.runs.readers.containers.sample import arrays_in
from podstep_builder.runs.readers.containers.sheets import TABLES, read_table
from podstep_builder.runs.readers.containers.stored import Stored
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.tables.columns import data_columns
from podstep_builder.text import folded, listed

_NAMES = ("mass", "mass_matrix", "massmatrix", "m", "weights")


def read_mass(path: Path) -> sparse.csr_array:
    """Return the mass matrix in a `.mtx`, `.npz`, `.npy` or `.mat` file. A vector is a diagonal."""
    with reading(path):
        return checked_mass(matrix_in(path), str(path))


def matrix_in(path: Path) -> Any:
    """Return a dense or a sparse array. Of several, that named `mass` or `M`."""
    name = path.name.lower()
    if name.endswith((".mtx", ".mtx.gz", ".mm")):
        return isolated(_load_market, path)
    if name.endswith(TABLES):
        table = read_table(path)
        return table.numbers(data_columns(table))
    if not name.endswith((".npz", ".npy", ".mat")):
        raise PodstepError(f"{path}: a matrix must be in a .mtx, .npz, .npy, .mat or .csv file.")
    arrays = arrays_in(path)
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


def _load_market(path: Path) -> Any:
    from scipy.io import mminfo, mmread

    rows, columns, entries, *_ = mminfo(path)
    if rows == columns and entries < rows:
        raise PodstepError(
            f"{path} has {entries} entries for {rows} rows, so it is not positive definite. "
            "Export the whole mass matrix."
        )
    return sparse.coo_array(mmread(path))


def _unpacked(name: str, arrays: Mapping[str, Stored]) -> Any:
    data, rows, starts = (arrays[f"{name}/{p}"].whole(name).ravel() for p in ("data", "ir", "jc"))
    shape = (int(rows.max(initial=0)) + 1, len(starts) - 1)
    return _verified(sparse.csc_array((data, rows.astype(int), starts.astype(int)), shape=shape))


def _verified(matrix: Any) -> Any:
    """SciPy's kernels do not check indices, and would read outside the arrays."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
