"""One message for the many ways in which libraries fail on a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from podstep.errors import PodstepError


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Turn whatever goes wrong while a file is parsed into an error that names the file."""
    try:
        yield
    except PodstepError:
        raise
    except MemoryError:
        raise PodstepError(
            f"{path} asks for more memory than there is. "
            "If it is not damaged, choose fewer fields or save fewer times."
        ) from None
    except FileNotFoundError as error:
        raise PodstepError(
            f"{error.filename or path} does not exist. Check the path, and copy a file together "
            "with those that it names."
        ) from None
    except PermissionError as error:
        raise PodstepError(f"{error.filename or path} may not be read. Allow it.") from None
    except Exception as error:
        # zipfile, zlib, HDF5 and SciPy between them raise nearly every built-in exception.
        raise PodstepError(
            f"{path} cannot be read ({type(error).__name__}: {str(error)[:300]}). It is damaged, "
            "still being written, or not what its name says: write it again."
        ) from error
