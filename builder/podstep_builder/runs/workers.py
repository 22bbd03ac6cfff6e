"""Doing a list of tasks on this machine: in this process, or in several others."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from podstep_builder.runs.process import UnsendableError, Worker, WorkerDiedError, pickled
from podstep_builder.runs.run import RunFailedError

START_UP = 1.0
"""About how many seconds a worker takes to start and import a solver."""
BYTES_A_SECOND = 1e8


@dataclass(frozen=True)
class Workload:
    """Work to be done in any order. The two functions are never called at the same time."""

    indices: list[int]
    prepare: Callable[[int], Callable[[], object] | None]
    """Returns a task when its turn comes, or None if it is no longer needed."""
    deliver: Callable[[int, Any], None]
    """Takes its result, or a `RunFailedError` if it kills the process that does it."""


def run_locally(tasks: Workload, jobs: int | None) -> None:
    """Do the tasks in `jobs` processes, of which a single one is this one.

    With None, begin in this process, and move to one for each core once that will pay.
    """
    crew = _Crew(tasks)
    try:
        if jobs is None:
            crew.start(crew.hire_when_worthwhile)
        elif jobs > 1:
            crew.hire(jobs)
        if jobs is None or jobs == 1:
            crew.work_here()
        crew.wait()
        crew.retry_alone()
    finally:
        crew.stop()


def usable_cores() -> int:
    """Return the cores that this process may use, within any container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores or 1, math.ceil(int(quota) / int(period)))
    return cores or 1


def _seconds_to_send(task: Callable[[], object]) -> float:
    """Arrays that are already in memory take longer to send than to compress."""
    try:
        return len(pickled(task)) / BYTES_A_SECOND
    except UnsendableError:
        return math.inf


class _Crew:
    """A thread for each worker, so that a result is delivered while this process is busy too."""

    def __init__(self, tasks: Workload) -> None:
        self._tasks = tasks
        self._waiting = deque(tasks.indices)
        self._folder = str(Path.cwd())
        self._lock = threading.RLock()
        self._stopped = threading.Event()
        self._left_here = threading.Event()
        self._threads: list[threading.Thread] = []
        self._workers: list[Worker] = []
        self._errors: list[BaseException] = []
        self._fatal: list[int] = []
        self._hired = False

    def work_here(self) -> None:
        while not self._hired and (turn := self._next()):
            self._deliver(turn[0], turn[1]())
        self._left_here.set()
        if self._hired:
            self.hire(1)

    def hire(self, count: int) -> None:
        for _ in range(min(count, len(self._waiting))):
            self.start(self._work_elsewhere)

    def hire_when_worthwhile(self) -> None:
        began, cores = time.monotonic(), usable_cores()
        while cores > 1 and not self._left_here.wait(START_UP):
            with self._lock:
                begun = len(self._tasks.indices) - len(self._waiting)
                each = (time.monotonic() - began) / max(begun, 1)
                if each * len(self._waiting) < 3 * START_UP:
                    continue
                if (task := self._tasks.prepare(self._waiting[0])) is None:
                    self._waiting.popleft()
                    continue
                # A worker will need about as much memory as this process does now.
                room = psutil.virtual_memory().available // psutil.Process().memory_info().rss
                if room and _seconds_to_send(task) < each:
                    self.hire(min(cores - 1, room))
                    self._hired = True
                return

    def retry_alone(self) -> None:
        """Give each task whose worker died a second chance, with all the memory to itself."""
        self._waiting.extend(sorted(self._fatal))
        self.start(lambda: self._work_elsewhere(last_chance=True))
        self.wait()

    def start(self, work: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                work()
            except BaseException as error:
                self._errors.append(error)
                self._interrupt()

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        self._threads.append(thread)

    def wait(self) -> None:
        self._join()
        if self._errors:
            raise self._errors[0]

    def stop(self) -> None:
        self._interrupt()
        self._join()

    def _join(self) -> None:
        for thread in self._threads:
            while thread.is_alive():
                thread.join(0.5)  # Without a limit, Windows would not see Ctrl-C.

    def _interrupt(self) -> None:
        self._stopped.set()
        self._left_here.set()
        with self._lock:
            for worker in self._workers:
                worker.kill()

    def _work_elsewhere(self, last_chance: bool = False) -> None:
        worker = None
        try:
            while turn := self._next():
                index, task = turn
                with self._lock:
                    if self._stopped.is_set():
                        return
                    if worker is None:
                        worker = Worker(self._folder)
                        self._workers.append(worker)
                try:
                    self._deliver(index, worker.call(pickled(task)))
                except WorkerDiedError as death:
                    worker.close()
                    worker = None
                    if last_chance and not self._stopped.is_set():
                        cause = (
                            f"it ended its process twice ({death}): a crash, or too little memory"
                        )
                        self._deliver(index, RunFailedError(cause))
                    else:
                        self._fatal.append(index)
        finally:
            if worker is not None:
                worker.close()

    def _next(self) -> tuple[int, Callable[[], object]] | None:
        with self._lock:
            while self._waiting and not self._stopped.is_set():
                index = self._waiting.popleft()
                if task := self._tasks.prepare(index):
                    return index, task
        return None

    def _deliver(self, index: int, result: object) -> None:
        with self._lock:
            self._tasks.deliver(index, result)
