"""Find a user's function and the source files that it depends on, and import it."""

import ast
import importlib.machinery
import importlib.util
import os
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from podstep import PodstepError
from podstep_builder.runs.solvers.cases import Version
from podstep_builder.text import suggestion


@dataclass(frozen=True)
class UserFunction:
    """A function by reference, which pickles whether or not a worker could import it by name."""

    file: Path
    name: str
    root: Path
    """The folder that its local imports start from."""
    sources: tuple[Path, ...]
    """The file, and every local module that it imports, directly or not."""


def is_function(reference: str) -> bool:
    """Tell `solver.py:mesh` and `package.solver:mesh` from a path such as `C:/part.msh`."""
    module, _, name = reference.rpartition(":")
    return bool(module) and name.strip().isidentifier()


def find_function(reference: str, locate: Callable[[str], Path]) -> UserFunction:
    """Resolve `file.py:name` or `module:name` without running any of it."""
    if not is_function(reference):
        raise PodstepError(f'"{reference}" names no function. Write it as "solver.py:solve".')
    module, _, name = (part.strip() for part in reference.rpartition(":"))
    installed = None
    if module.lower().endswith(".py"):
        file = locate(module)
    else:
        parts = module.split(".")
        files = _module_files(locate("."), parts)
        if not files:
            installed = parts[0]
            files = _module_files(_installed_root(installed), parts)
        if not files or not {f"{parts[-1]}.py", parts[-1]} & set(files[-1].parts[-2:]):
            raise PodstepError(f"`{module}` is no Python file beside the study or installed.")
        file = files[-1]
    if not file.is_file():
        raise PodstepError(f"there is no file {file}. Paths start from the study's folder.")
    root = file.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    if installed is None and not _needs_package(file):
        root = file.parent
    return UserFunction(file, name, root, local_sources(file, root, installed))


def _installed_root(package: str) -> Path:
    spec = importlib.util.find_spec(package) if package.isidentifier() else None
    if spec is None or not spec.has_location or spec.origin is None:
        raise PodstepError(f"there is no module `{package}` beside the study or installed.")
    return Path(spec.origin).parents[1 if spec.submodule_search_locations else 0]


def _needs_package(file: Path) -> bool:
    """Tell a module of a package from a script that merely lies in a package's folder."""
    packages = {folder.name for folder in file.parents if (folder / "__init__.py").is_file()}
    return any(level or parts[0] in packages for level, parts in _imports(file))


def _imports(file: Path) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of leading dots and the dotted name of all that a file may import."""
    try:
        tree = ast.parse(file.read_bytes(), str(file))
    except (SyntaxError, ValueError):
        return  # Importing the file will say so, if it is ever imported.
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = node.module.split(".") if node.module else []
            yield from ((node.level, [*package, alias.name]) for alias in node.names)


def _module_files(root: Path, parts: list[str]) -> list[Path]:
    """Return the files under `root` that importing a dotted name would load."""
    files = []
    for part in parts:
        names = [f"{part}/__init__.py", *(part + end for end in importlib.machinery.all_suffixes())]
        files += [root / name for name in names if (root / name).is_file()][:1]
        root = root / part
    return files


def local_sources(file: Path, root: Path, only: str | None = None) -> tuple[Path, ...]:
    """Return a file and all that it imports from under `root`, or from its package `only`."""
    found = {file, *_module_files(root, list(file.parent.relative_to(root).parts))}
    pending = list(found)
    while pending:
        source = pending.pop()
        for level, parts in _imports(source) if source.suffix == ".py" else ():
            if level > len(source.relative_to(root).parts) or (
                only is not None and not level and parts[0] != only
            ):
                continue
            new = set(_module_files(source.parents[level - 1] if level else root, parts)) - found
            found |= new
            pending += new
    return tuple(sorted(found))


_lock = threading.RLock()
_modules: dict[Path, ModuleType] = {}
_imported = Version("", ())


def import_function(function: UserFunction, version: Version) -> Any:
    """Return one of a solver's functions, importing afresh when the solver's version changes.

    A long-lived process, such as a notebook or a Dask worker, would otherwise run last hour's
    code under this hour's cache key, or one study's `materials.py` in place of another's.
    """
    global _imported
    with _lock:
        if _imported != version:
            _forget({os.path.normpath(file) for file, _ in _imported.files + version.files})
            _imported = version
        if function.file not in _modules:
            _modules[function.file] = _import(function)
        module = _modules[function.file]
    found = getattr(module, function.name, None)
    if not callable(found):
        names = [name for name, value in vars(module).items() if callable(value)]
        raise PodstepError(f"the file has no such function. {suggestion(function.name, names)}")
    return found


def _forget(files: set[str]) -> None:
    _modules.clear()
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        ours = name == "__main__" or name.startswith("podstep_builder.")
        if isinstance(file, str) and os.path.normpath(file) in files and not ours:
            del sys.modules[name]
    importlib.invalidate_caches()


def _import(function: UserFunction) -> ModuleType:
    package = ".".join(function.file.parent.relative_to(function.root).parts)
    # A private name, since a user's file may well be called `signal.py` or `test.py`.
    module = ModuleType(f"{package}._podstep_{function.file.stem}".lstrip("."))
    module.__file__, module.__package__ = str(function.file), package
    sys.modules[module.__name__] = module
    code = compile(function.file.read_bytes(), function.file, "exec", dont_inherit=True)
    exec(code, vars(module))
    return module
