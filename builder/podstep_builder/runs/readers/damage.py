"""What can befall a file: damage, on which libraries fail in many ways, and change."""

import hashlib
from collections.abc import Iterable, Iterator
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
    except ImportError as error:
        raise PodstepError(
            f"Reading {path} needs a library that fails to import ({error}). Install it again."
        ) from None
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


def stamp(paths: Iterable[Path]) -> str:
    """Return a digest that changes whenever one of the files does, without reading them."""
    digest = hashlib.sha256()
    for path in paths:
        facts = path.stat() if path.exists() else None
        changes = facts and (facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)
        digest.update(ascii((str(path), changes)).encode())
    return digest.hexdigest()
