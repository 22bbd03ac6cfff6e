"""A run that is yet to be solved, and the key that it is cached under."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.runs.run import FullRun, RunFailedError
from podstep_builder.study import Study
from podstep_builder.study.signals import on_solver_steps
from podstep_builder.study.tables import Role

KEY_FORMAT = 1
"""Raised whenever podstep would make another run from the same solver and study."""


@dataclass(frozen=True)
class Version:
    """A digest of all that the runs of a solver share, and the files that went into it."""

    digest: str
    files: tuple[tuple[Path, str], ...]

    def check(self) -> None:
        """Refuse to go on after an edit, which would put new results under the old key."""
        for file, digest in self.files:
            if file_digest(file) != digest:
                raise PodstepError(
                    f"{file} changed during the build. Run the command again. "
                    "If the solver writes that file, take it out of `solver.files`."
                )


class Solver(Protocol):
    @property
    def study(self) -> Study: ...

    @property
    def version(self) -> Version: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    def solve(self, name: str, parameters: Array, inputs: Array) -> FullRun:
        """Return the run at the saved times. `inputs` has a row for each of the solver's times."""


@dataclass(frozen=True, eq=False)
class SolverCase:
    solver: Solver
    role: Role | None
    parameters: Array
    inputs: Array
    """(saved times, inputs)"""

    @property
    def name(self) -> str:
        """Short, safe as a folder's name, and the same however the design grows."""
        return f"{self.role or 'run'}-{self._digest('')[:6]}"

    def key(self) -> str:
        return self._digest(self.solver.version.digest)

    def load(self) -> FullRun:
        study = self.solver.study
        save_every = study.time.save_every if study.time else 1
        inputs = on_solver_steps(self.inputs, list(study.inputs.values()), save_every)
        self.solver.version.check()
        try:
            run = self.solver.solve(self.name, self.parameters, inputs)
        except RunFailedError as error:
            pairs = zip(study.parameters, self.parameters, strict=True)
            values = ", ".join(f"{name} = {value:.6g}" for name, value in pairs)
            raise RunFailedError(f"at {values}: {error}" if values else str(error)) from error
        self.solver.version.check()
        return run

    def _digest(self, prefix: str) -> str:
        numbers = self.parameters.astype("<f8").tobytes() + self.inputs.astype("<f8").tobytes()
        return hashlib.sha256(prefix.encode() + numbers).hexdigest()


def solver_version(study: Study, files: Iterable[Path], *others: Any) -> Version:
    """Digest what determines a run, and leave out what does not: ranges, counts, the fit.

    Files count by name and content, so a study that is moved or checked out again keeps its runs.
    """
    assert study.solver is not None
    digests = tuple((file, file_digest(file)) for file in expanded(files))
    content = [
        KEY_FORMAT,
        study.solver.model_dump(exclude={"deck", "files", "time_limit"}),
        study.time and study.time.model_dump(),
        list(study.parameters),
        [(name, table.interpolation == "linear") for name, table in study.inputs.items()],
        [(name, table.unit) for name, table in study.fields.items()],
        [(file.name, digest) for file, digest in digests],
        others,
    ]
    text = json.dumps(content, sort_keys=True, default=_portable)
    return Version(hashlib.sha256(text.encode()).hexdigest(), digests)


def _portable(value: Any) -> str:
    return value.name if isinstance(value, Path) else str(value)


def expanded(paths: Iterable[Path]) -> list[Path]:
    """Return the files among and under the paths, each once."""
    files = []
    for path in paths:
        inside = sorted(path.rglob("*")) if path.is_dir() else []
        files += [file for file in inside if file.is_file() and "__pycache__" not in file.parts]
        files += [] if path.is_dir() else [path]
    return list(dict.fromkeys(files))


def file_digest(file: Path) -> str:
    try:
        status = file.stat()
        if status.st_size < 2**20:  # Two quick edits can share a time stamp, so read when cheap.
            return hashlib.sha256(file.read_bytes()).hexdigest()
        return _large_digest(file, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    except OSError as error:
        raise PodstepError(
            f"cannot read {file}, which the solver needs: {error.strerror}."
        ) from None


@lru_cache(maxsize=256)
def _large_digest(file: Path, stamp: tuple[int, int, int]) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
