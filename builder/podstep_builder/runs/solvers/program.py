"""A solver that is any program: it gets a folder with a deck, and leaves a result file there."""

import csv
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.runs.process import run_program
from podstep_builder.runs.run import FullRun, RunFailedError
from podstep_builder.runs.solvers.cases import Version, expanded, file_digest, solver_version
from podstep_builder.runs.solvers.code import local_sources
from podstep_builder.runs.solvers.deck import filled, names_used, read_deck, template_values
from podstep_builder.runs.solvers.results import read_result
from podstep_builder.study import Study
from podstep_builder.study.data import DataOptions
from podstep_builder.study.loading import path_in
from podstep_builder.study.tables import SolverTable
from podstep_builder.text.paths import matches

DEFAULT_TIME_LIMIT = 24 * 3600.0
LOG_NAME = "podstep.log"
LOG_LINES_SHOWN = 6


@dataclass(frozen=True, eq=False)
class ProgramSolver:
    study: Study
    version: Version
    command: tuple[str, ...]
    decks: tuple[tuple[Path, str], ...]
    """Each template's file and text."""
    files: tuple[Path, ...]
    """Copied as they are."""
    options: DataOptions
    notes: tuple[str, ...]

    def solve(self, name: str, parameters: Array, inputs: Array) -> FullRun:
        table = self.study.solver
        assert table is not None and table.result is not None
        values = template_values(self.study, parameters, inputs)
        place = f"{self.study.path}: `solver.command`"
        arguments = [filled(argument, place, values) for argument in self.command]
        limit = table.time_limit or DEFAULT_TIME_LIMIT
        try:
            folder = self._prepared(name, values)
            status = run_program(arguments, folder, folder / LOG_NAME, limit)
        except (OSError, ValueError) as error:
            raise PodstepError(f"{place} cannot be started: {error}") from None

        result = path_in(folder, filled(table.result, f"{self.study.path}: `result`", values))
        program = Path(arguments[0]).name
        try:
            if status is None:
                raise RunFailedError(f"{program} was stopped at `time_limit`, {limit:g} s.")
            if status:
                how = f"with status {status}" if status > 0 else f"by signal {-status}"
                raise RunFailedError(f"{program} ended {how}.")
            if not matches(result):
                raise RunFailedError(f"{program} wrote no {result.name}.")
            return read_result(result, self.options, self.study, name, parameters, inputs)
        except RunFailedError as error:
            raise RunFailedError(f"{error} {_log_ending(folder / LOG_NAME)}") from None

    def _prepared(self, name: str, values: dict[str, Any]) -> Path:
        """Return a new folder, so that no earlier try's result can pass for this one's."""
        home = self.study.path.parent
        parent = home / f"{self.study.name}-runs"
        parent.mkdir(exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=parent))
        shutil.copymode(parent, folder)
        (folder / "parameters.json").write_text(json.dumps(values["parameters"], indent=1))
        if self.study.time is not None:
            with (folder / "inputs.csv").open("w", encoding="utf-8", newline="") as stream:
                writer = csv.writer(stream, lineterminator=os.linesep)
                writer.writerow(["time", *values["inputs"]])
                writer.writerows(zip(values["times"], *values["inputs"].values(), strict=True))
        decks = dict(self.decks)
        for file in (*self.files, *decks):
            copy = folder / _inside(file, self.study)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if file in decks:
                copy.write_text(filled(decks[file], str(file), values), "utf-8", "surrogateescape")
            else:
                shutil.copyfile(file, copy)
            copy.chmod(file.stat().st_mode | 0o200)
        return folder


def _inside(file: Path, study: Study) -> Path:
    """Return a file's place in a run's folder: as under the study's, or else at the top."""
    assert study.solver is not None
    plain, home = Path(os.path.normpath(file)), Path(os.path.normpath(study.path.parent))
    if plain.is_relative_to(home):
        return plain.relative_to(home)
    folders = [path.parent for path in study.solver.files if file.is_relative_to(path)]
    return file.relative_to(folders[0]) if folders else Path(file.name)


def _log_ending(log: Path) -> str:
    with log.open("rb") as stream:
        stream.seek(max(0, log.stat().st_size - 2000))
        lines = [line.strip() for line in stream.read().decode(errors="replace").splitlines()]
    last = [f"\n    {line[:200]}" for line in lines if line][-LOG_LINES_SHOWN:]
    return f"Its log, {log}, " + ("ends:" + "".join(last) if last else "is empty.")


def program_solver(study: Study, options: DataOptions) -> ProgramSolver:
    """Check the templates and digest all that the program is known to read. Nothing runs yet."""
    table = study.solver
    assert table is not None and table.command is not None
    decks = {deck: read_deck(deck) for deck in table.deck}
    rows = study.time.steps + 1 if study.time else 1
    parameters = np.array([t.range[0] for t in study.parameters.values() if t.range])
    known = template_values(study, parameters, np.zeros((rows, len(study.inputs))))
    templates = [(f"{study.path}: `solver.command`", argument) for argument in table.command]
    templates += [(str(deck), text) for deck, text in decks.items()]
    used = {name for place, text in templates for name in names_used(text, place, known)}

    program = _program(study, filled(table.command[0], templates[0][0], known))
    named = _named_files(study, table)
    files = [file for file in expanded([*table.files, *named]) if file not in decks]
    places = [_inside(file, study).as_posix() for file in (*decks, *files)]
    if table.result in places:
        raise PodstepError(
            f"{study.path}: {table.result} would be copied into each run's folder, where it could "
            "pass for the result. Take it out of `solver.files` and `solver.deck`."
        )
    read = [*decks, *files, *filter(None, (options.mesh, options.mass))]
    version = solver_version(study, read, places, file_digest(program), options.model_dump())
    command = ("{% raw %}" + str(program) + "{% endraw %}", *table.command[1:])
    notes = _unused(study, used)
    return ProgramSolver(
        study, version, command, tuple(decks.items()), tuple(files), options, notes
    )


def _program(study: Study, written: str) -> Path:
    """Look beside the study for a name with a slash in it, and otherwise on the PATH first."""
    beside = str(path_in(study.path.parent, written))
    found = None if {"/", "\\"} & set(written) else shutil.which(written)
    found = found or shutil.which(beside)
    if found is None:
        hint = " Give each argument as an entry of its own." if " " in written else ""
        raise PodstepError(
            f"{study.path}: `solver.command` starts with `{written}`, which is no executable on "
            f"the PATH or beside the study. Install it, or give its path.{hint}"
        )
    return Path(found).absolute()


def _named_files(study: Study, table: SolverTable) -> list[Path]:
    """Return the files beside the study that arguments name, with the modules a script imports."""
    files: list[Path] = []
    for argument in (table.command or ())[1:]:
        file = study.path.parent / argument
        exists = os.path.isfile(file)  # noqa: PTH113 - Path's raises on a name that is too long
        if exists and argument != table.result and ".." not in Path(argument).parts:
            files += local_sources(file, file.parent) if file.suffix == ".py" else [file]
    return files


def _unused(study: Study, used: set[str]) -> tuple[str, ...]:
    """Warn of a deck that ignores a variable. Without a deck, the files are plainly the route."""
    assert study.solver is not None
    routes = {"parameters": "parameters.json", "inputs": "inputs.csv"}
    return tuple(
        f"No template uses `{name}`, so it has no effect unless the program reads {file}."
        for kind, file in routes.items()
        for name in getattr(study, kind)
        if study.solver.deck and not {name, kind} & used
    )
