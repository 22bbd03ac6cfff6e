"""Cases that log each solve in a folder, and can be slow, fail or crash on request."""

import os
import time
from dataclasses import dataclass
from pathlib import Path

from made_runs import layout_of, mass_matrix, pulse, run_of
from podstep_builder.runs.run import RunFailedError, Source


@dataclass(frozen=True)
class LoggedCase:
    folder: Path
    number: int
    seconds: float = 0
    fault: str | None = None
    role: str | None = None

    @property
    def name(self):
        return f"run {self.number}"

    def key(self):
        return str(self.number)

    def load(self):
        with (self.folder / "solves").open("a") as log:
            log.write(f"{self.number} {os.getpid()}\n")
        first_try = [number for number, _ in solves(self.folder)].count(self.number) == 1
        if self.fault == "fails":
            raise RunFailedError("the solver diverged")
        if self.fault == "crashes" or (self.fault == "crashes once" and first_try):
            os._exit(3)
        time.sleep(600 if self.fault == "hangs once" and first_try else self.seconds)
        return run_of(pulse(0.05 * self.number), self.name, layout_of(mass_matrix(120)))


def logged_source(folder, count, faults=None, seconds=0):
    cases = [LoggedCase(folder, i, seconds, (faults or {}).get(i)) for i in range(count)]
    return Source("logged", (), (), cases)


def solves(folder):
    """The number and the process of each solve that was begun."""
    log = folder / "solves"
    lines = log.read_text().splitlines() if log.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


def ensemble_bytes(ensemble):
    arrays = [
        ensemble.origin,
        *ensemble.frames,
        *(a for r in ensemble.runs for a in (r.coordinates, r.leftover)),
    ]
    return b"".join(array.tobytes() for array in arrays), ensemble.notes


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return result
