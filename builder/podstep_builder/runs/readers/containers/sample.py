"""The little of a file that tells its format, and its arrays whichever container holds them."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from podstep_builder.runs.readers.containers.hdf5 import hdf5_arrays, hdf5_roots, is_hdf5
from podstep_builder.runs.readers.containers.matlab import mat_arrays
from podstep_builder.runs.readers.containers.netcdf import netcdf_arrays
from podstep_builder.runs.readers.containers.numpy_files import npy_arrays, npz_arrays
from podstep_builder.runs.readers.containers.stored import Stored
from podstep_builder.text.decoding import loosely_decoded

_MAGIC = {
    (b"\x93NUMPY",): npy_arrays,
    (b"PK",): npz_arrays,
    (b"CDF\x01", b"CDF\x02", b"CDF\x05"): netcdf_arrays,
    (b"MATLAB",): mat_arrays,
}
_START_BYTES = 2**14
_END_BYTES = 2**13
"""More than the 512 words of zeros with which LS-DYNA may fill up a file."""


@dataclass(frozen=True)
class Sample:
    """Each part is read when a format first asks for it. Those of a folder are empty."""

    path: Path

    @cached_property
    def start(self) -> bytes:
        if not self.path.is_file():
            return b""
        with self.path.open("rb") as file:
            return file.read(_START_BYTES)

    @cached_property
    def end(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(max(0, self.path.stat().st_size - _END_BYTES))
            return file.read()

    @cached_property
    def text(self) -> str:
        """Up to the first zero, since binary numbers may spell any mark by chance."""
        return loosely_decoded(self.start).partition("\0")[0]

    @cached_property
    def roots(self) -> set[str]:
        """The names near the top of an HDF5 file."""
        return set(hdf5_roots(self.path) if is_hdf5(self.start) else ())

    @property
    def has_arrays(self) -> bool:
        """Text may begin as a zip file does, so an `.npz` must also name an array."""
        if self.start.startswith(b"PK"):
            return b".npy" in self.start and b"\0" in self.start
        return is_hdf5(self.start) or (
            any(map(self.start.startswith, _MAGIC)) and b"\0" in self.start
        )


def arrays_in(path: Path) -> dict[str, Stored]:
    """Return the arrays of NumPy, MATLAB, netCDF or HDF5 by name."""
    start = Sample(path).start
    if is_hdf5(start):
        return hdf5_arrays(path)
    for magic, read in _MAGIC.items():
        if start.startswith(magic):
            return read(path)
    if path.stat() and path.suffix.lower() == ".mat":
        return mat_arrays(path)  # Version 4 has no mark.
    raise ValueError("it begins like no file of NumPy, MATLAB, netCDF or HDF5")
