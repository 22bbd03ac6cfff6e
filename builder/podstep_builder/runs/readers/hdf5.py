"""The datasets and attributes of an HDF5 file, as named arrays."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep_builder.runs.readers.hdf5_calls import DATASETS, load_contents, load_part
from podstep_builder.runs.readers.isolation import isolated
from podstep_builder.runs.readers.stored import Index, Stored, in_memory

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_MATLAB_HEADER = 512
_LEAST_SECONDS = 20
_BYTES_PER_SECOND = 1e5


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(_MATLAB_HEADER + len(_SIGNATURE))
    return start.startswith(_SIGNATURE) or start.endswith(_SIGNATURE)


def hdf5_arrays(path: Path) -> dict[str, Stored]:
    """Return each dataset under its path, and each attribute under `path/@name`."""
    contents = isolated(load_contents, path, _seconds(path))
    arrays = {
        name: Stored(
            tuple(shape[::-1] if matlab else shape),
            np.dtype(dtype),
            partial(read_dataset, path, inner),
            matlab,
            chunks and tuple(chunks),
            unit,
        )
        for name, inner, shape, dtype, matlab, chunks, unit in json.loads(
            contents.pop(DATASETS).tobytes()
        )
    }
    return arrays | {name: in_memory(values) for name, values in contents.items()}


def read_dataset(path: Path, name: str, index: Index, shape: tuple[int, ...] = ()) -> NDArray[Any]:
    """Return a part of a dataset, seen as having `shape` if that has as many values."""
    items = [(i.start, i.stop, i.step) if isinstance(i, slice) else int(i) for i in index]
    return isolated(load_part, path, _seconds(path), name=name, index=items, shape=shape)["values"]


def _seconds(path: Path) -> float:
    """A damaged heap sends the library into an endless loop. A sound file is read far quicker."""
    return _LEAST_SECONDS + path.stat().st_size / _BYTES_PER_SECOND
