"""A bundle as C99, with a Fortran module and an example."""

from pathlib import Path

from podstep.bundle import Bundle
from podstep.errors import PodstepError
from podstep.surrogate import Precision
from podstep_builder.atomic import write_text
from podstep_builder.exports.c.compiler import compile_library
from podstep_builder.exports.c.names import prefix
from podstep_builder.exports.c.sources import c_sources

__all__ = ["c_sources", "write_c"]


def write_c(
    bundle: Bundle,
    folder: Path | str,
    *,
    name: str,
    field: bool = True,
    precision: Precision | None = None,
    compile: bool = False,
) -> list[Path]:
    """Write the sources into this folder and return their paths, with any shared library last."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise PodstepError(f"Cannot write C into {folder}: it is a file. Give a folder.")
    written = []
    for file, text in c_sources(bundle, name, field=field, precision=precision).items():
        path = folder / file
        # The folder may be the user's own project, or hold another model.
        if file == "Makefile" and path.is_file() and path.read_bytes() != text.encode():
            path = folder / f"{prefix(name)}.mk"
        write_text(path, text)
        written.append(path)
    if compile:
        written.append(compile_library(folder / f"{prefix(name)}.c"))
    return written
