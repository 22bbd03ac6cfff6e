"""Paths that were written on another machine, or with wildcards."""

import fnmatch
import os
import unicodedata
from pathlib import Path, PureWindowsPath


def locate(written: str, folder: Path) -> Path:
    """Return the file that a path inside a file of `folder` means. It may not exist.

    Backslashes and letter case are forgiven. An absolute path that leads nowhere is taken to have
    been copied here with its neighbours, and the longest end of it that exists is used.
    """
    written = written.strip().strip('"')
    plain = folder / os.path.expanduser(written)  # noqa: PTH111 - Path's raises on `~name`
    if _exists(plain):
        return plain
    foreign = PureWindowsPath(written)
    parts = foreign.parts[1:] if foreign.anchor else foreign.parts
    for start in range(len(parts) if foreign.anchor else 1):
        found = _ignoring_case(folder, parts[start:])
        if found is not None:
            return found
    return plain if foreign.drive else folder / written.replace("\\", "/")


def _ignoring_case(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        if _exists(folder / part):
            folder = folder / part
            continue
        try:
            alike = [entry for entry in folder.iterdir() if _plain(entry.name) == _plain(part)]
        except OSError:
            return None
        if len(alike) != 1:
            return None
        folder = alike[0]
    return folder


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 - Path's raises on a name that is too long


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def is_pattern(path: Path) -> bool:
    if _exists(path) or path == path.parent:
        return False
    return bool(set("*?") & set(path.name)) or is_pattern(path.parent)


def matches(path: Path) -> list[Path]:
    """Return what a path stands for, where `*` and `?` may be in the name of any folder too."""
    if not is_pattern(path):
        return [path] if _exists(path) else []
    pattern = path.name.replace("[", "[[]")
    folders = (folder for folder in matches(path.parent) if folder.is_dir())
    return [e for folder in folders for e in folder.iterdir() if fnmatch.fnmatch(e.name, pattern)]
