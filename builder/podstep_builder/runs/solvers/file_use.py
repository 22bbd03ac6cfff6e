"""Notice the files that a Python solver reads, so that none is left out of its key unawares."""

import contextlib
import importlib.util
import os
import site
import sys
import sysconfig
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import podstep

_thread = threading.local()


@contextlib.contextmanager
def files_read(folder: Path) -> Iterator[set[Path]]:
    """Fill a set, on leaving, with the user's own files that this thread read and did not write.

    Those are any under `folder`, and Python files anywhere, but for installed ones. What compiled
    code opens is not seen.
    """
    _listen()
    read: set[Path] = set()
    opened: dict[str, bool] = {}
    _thread.opened = opened
    try:
        yield read
    finally:
        _thread.opened = None
    written = {Path(name).resolve() for name, writes in opened.items() if writes}
    for file in {_source_of(name).resolve() for name in opened} - written:
        own = file.suffix == ".py" or file.is_relative_to(folder.resolve())
        if own and file.is_file() and not any(map(file.is_relative_to, _installed())):
            read.add(file)


@cache
def _listen() -> None:
    """Add the hook once, since it cannot be removed."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_thread, "opened", None)) is not None:
            name, _, flags = arguments
            if isinstance(name, str | os.PathLike):
                writes = bool(flags & (os.O_WRONLY | os.O_RDWR))
                opened[os.fsdecode(name)] = writes or opened.get(os.fsdecode(name), False)

    sys.addaudithook(hook)


def _source_of(name: str) -> Path:
    with contextlib.suppress(ValueError):
        return Path(importlib.util.source_from_cache(name))
    return Path(name)


@cache
def _installed() -> tuple[Path, ...]:
    libraries = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    ours = (Path(podstep.__file__).parent, Path(__file__).parents[2])
    return tuple(folder.resolve() for folder in (*map(Path, libraries), *ours))
