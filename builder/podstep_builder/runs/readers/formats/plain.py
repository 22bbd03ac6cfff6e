"""Plain arrays, and a run saved as one for each time, such as `u_0010.npy`."""

from pathlib import Path

from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays.groups import grouped_archive
from podstep_builder.runs.readers.arrays.named import UNNAMED_FIELD
from podstep_builder.runs.readers.containers.sample import arrays_in
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.study.data import DataOptions


def read_arrays(path: Path, options: DataOptions) -> Archive:
    # Only NumPy's files are likely to have been saved for podstep, in the order that it asks for.
    return grouped_archive(
        str(path), arrays_in(path), options, path.suffix.lower().startswith(".np")
    )


def is_one_array(path: Path) -> bool:
    with reading(path):
        return path.suffix.lower() == ".npy" and len(arrays_in(path)[UNNAMED_FIELD].long_axes) == 1


def array_instant(path: Path, keys: Keys) -> Instant:
    values = arrays_in(path)[UNNAMED_FIELD].whole(str(path))
    return Instant({("point", UNNAMED_FIELD): values.ravel()}, None)
