"""A solver that is a Python function."""

import contextlib
import copy
import inspect
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.runs.checks import checked
from podstep_builder.runs.run import FullRun, Layout, RunFailedError
from podstep_builder.runs.solvers.cases import Version, solver_version
from podstep_builder.runs.solvers.code import (
    UserFunction,
    find_function,
    import_function,
    is_function,
)
from podstep_builder.runs.solvers.file_use import files_read
from podstep_builder.runs.solvers.layout import solver_layout
from podstep_builder.runs.solvers.snapshots import Shapes, stacked
from podstep_builder.runs.solvers.surroundings import user_code
from podstep_builder.study import Study
from podstep_builder.study.loading import path_in
from podstep_builder.text import suggestion

MOST_FILES_NOTED = 5

_last_layout: dict[tuple[str, Shapes], Layout] = {}
"""Runs share their layout, so that each process reads the mesh and assembles its matrix once."""


@dataclass(frozen=True, eq=False)
class PythonSolver:
    study: Study
    version: Version
    function: UserFunction
    mesh: UserFunction | Path | None
    mass: UserFunction | Path | None
    fields: tuple[str, ...]
    """Those to keep, or none for all."""
    notes: tuple[str, ...] = ()

    def solve(self, name: str, parameters: Array, inputs: Array) -> FullRun:
        study, time = self.study, self.study.time
        times = time.times if time else np.zeros(1)
        saved = slice(None, None, time and time.save_every)
        given: dict[str, Any] = {
            "parameters": dict(zip(study.parameters, parameters.tolist(), strict=True)),
            "inputs": inputs.copy(),
        }
        given |= {"times": times} if time else {}
        roots = tuple(dict.fromkeys(function.root for function in self._functions))
        with user_code(roots), files_read(study.path.parent) as read:
            solve = self._bound(self.function, given)
            with self._blamed(self.function, RunFailedError):
                stack = stacked(solve(), time, list(study.fields), self.fields)
            layout = self._layout(stack.shapes)
        run = FullRun(name, layout, parameters, times[saved], inputs[saved], stack.snapshots)
        try:
            checked(run)
        except PodstepError as error:
            raise RunFailedError(str(error).removeprefix(f"Run {name}, ")) from None
        unseen = read - {file.resolve() for file, _ in self.version.files}
        notes = tuple(
            f"The solver reads {file}. Add it to `solver.files`, or edits to it will go unseen."
            for file in sorted(unseen)[:MOST_FILES_NOTED]
        )
        return replace(run, notes=stack.notes + notes)

    @property
    def _functions(self) -> tuple[UserFunction, ...]:
        return tuple(
            f for f in (self.function, self.mesh, self.mass) if isinstance(f, UserFunction)
        )

    def _layout(self, shapes: Shapes) -> Layout:
        key = (self.version.digest, shapes)
        if (layout := _last_layout.get(key)) is None:
            mesh, mass = map(self._evaluated, (self.mesh, self.mass))
            try:
                layout = solver_layout(self.study, shapes, mesh, mass)
            except PodstepError as error:
                raise PodstepError(f"{self.study.path}: {error}") from None
            _last_layout.clear()
            _last_layout[key] = layout
        return layout

    def _evaluated(self, source: UserFunction | Path | None) -> Any:
        if not isinstance(source, UserFunction):
            return source
        function = self._bound(source, {})
        with self._blamed(source, PodstepError):
            if (result := function()) is None:
                raise PodstepError("it returns nothing.")
        return result

    def _bound(self, function: UserFunction, given: dict[str, Any]) -> partial[Any]:
        """Return the function with those of the arguments and options that it names."""
        assert self.study.solver is not None
        options = self.study.solver.options
        with self._blamed(function, PodstepError):
            target = import_function(function, self.version)
            offered = copy.deepcopy(options) | given
            needed = [k for k in ("parameters", "inputs") if k in given and getattr(self.study, k)]
            arguments = _chosen(target, offered, [*needed, *options] if given else [])
        return partial(target, **arguments)

    @contextlib.contextmanager
    def _blamed(self, function: UserFunction, fault: type[Exception]) -> Iterator[None]:
        """Turn the user's exception into `fault`, placed at the last line of their own code."""
        try:
            yield
        except (Exception, SystemExit) as error:
            sources = {str(source) for f in self._functions for source in f.sources}
            frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in sources]
            if not frames and isinstance(error, PodstepError | RunFailedError):
                raise type(error)(f"`{function.name}` in {function.file}: {error}") from None
            place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else function.file
            message = f"{place}: {type(error).__name__}: {error}"
            if isinstance(error, FileNotFoundError):
                message += ". A file beside the solver is `Path(__file__).with_name(...)`."
            raise fault(message) from error


def _chosen(target: Any, offered: dict[str, Any], needed: Sequence[str]) -> dict[str, Any]:
    """Match arguments by name. One that is `needed` and not taken would silently do nothing."""
    taken = inspect.signature(target).parameters
    for name, argument in taken.items():
        variadic = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        if name not in offered and argument.default is argument.empty and not variadic:
            remedy = f"Rename it, or add it to `solver.options`. {suggestion(name, offered)}"
            if name in offered.get("parameters", ()):
                remedy = f'Take `parameters`, and read `parameters["{name}"]`.'
            if name == "times" and "parameters" in offered:
                remedy = "The study's `[time]` is missing. Add it, with `step` and `steps`."
            raise PodstepError(
                f"arguments go by name, and podstep has no `{name}` to give. {remedy}"
            )
    if any(argument.kind is argument.VAR_KEYWORD for argument in taken.values()):
        return offered
    for name in needed:
        if name not in taken:
            raise PodstepError(f"the study gives `{name}`, but it has no argument of that name.")
    return {name: value for name, value in offered.items() if name in taken}


def python_solver(study: Study, fields: Sequence[str]) -> PythonSolver:
    """Find and digest the solver's code. None of it runs before a case is loaded."""
    assert study.solver is not None and study.solver.function is not None
    locate = partial(path_in, study.path.parent)

    def found(key: str, reference: str) -> UserFunction:
        try:
            return find_function(reference, locate)
        except PodstepError as error:
            raise PodstepError(f"{study.path}: in `solver.{key}`, {error}") from None

    def function_or_file(key: str, reference: str | None) -> UserFunction | Path | None:
        if reference is None:
            return None
        return found(key, reference) if is_function(reference) else locate(reference)

    function = found("function", study.solver.function)
    mesh = function_or_file("mesh", study.solver.mesh)
    mass = function_or_file("mass", study.solver.mass)
    files = [*study.solver.files]
    for part in (function, mesh, mass):
        files += part.sources if isinstance(part, UserFunction) else [part] if part else []
    chosen = tuple(dict.fromkeys(fields))
    return PythonSolver(study, solver_version(study, files, chosen), function, mesh, mass, chosen)
