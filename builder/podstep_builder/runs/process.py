"""Child processes, which end with their parent however that ends: a program, or a worker.

The standard library's pools import the user's script again, lose every task when one process
dies, and outlive a parent that is killed. A pair of pipes to a fresh interpreter does none of it.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, cast

import cloudpickle
import psutil

from podstep.errors import PodstepError

START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_WATCHDOG = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


class WorkerDiedError(Exception):
    """The process ended before it answered."""


class UnsendableError(PodstepError):
    """A task cannot be pickled."""


def pickled(task: Callable[[], object]) -> bytes:
    """Return the task as bytes, with any function of a script or a notebook that it uses."""
    try:
        return cast(bytes, cloudpickle.dumps(task))
    except Exception as error:
        raise UnsendableError(
            f"The solver cannot be sent to another process: {error}. Let it make such objects "
            "when it is called, or solve in this process with `--jobs 1`."
        ) from error


class Child(subprocess.Popen[bytes]):
    """A program in a session of its own, so that Ctrl-C reaches the parent alone.

    A watchdog kills the session if the parent dies with no chance to, as by `kill -9`. The child
    cannot be left to notice: it may be any program, or a solver that holds Python's lock for hours.
    """

    def __init__(self, arguments: Sequence[str], folder: Path | str, **streams: Any) -> None:
        super().__init__(arguments, cwd=folder, start_new_session=True, **streams)
        self._watchdog = None
        if sys.platform == "win32":
            return
        try:
            self._watchdog = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(self.pid)],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        """End the process and all that it started and still has. Any thread may call this."""
        if self.returncode is None:
            _kill_tree(self.pid)

    def end(self) -> None:
        """Kill it, and what it has left behind in its session."""
        self.kill()
        if self._watchdog and self._watchdog.returncode is None:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)
            self._watchdog.kill()
            self._watchdog.communicate()
        self.wait()


def run_program(arguments: Sequence[str], folder: Path, log: Path, time_limit: float) -> int | None:
    """Return the exit status, or None if the time ran out. No shell sees the arguments."""
    with log.open("wb") as output:
        child = Child(arguments, folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        return child.wait(time_limit)
    except subprocess.TimeoutExpired:
        return None
    finally:
        child.end()


class Worker(Child):
    """An interpreter that does one task at a time."""

    def __init__(self, folder: str, quiet: bool = False) -> None:
        super().__init__(
            [sys.executable, "-c", START, *map(str, sys.path)],
            folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if quiet else None,
        )
        self._tasks, self._answers = cast(IO[bytes], self.stdin), cast(IO[bytes], self.stdout)

    def call(self, task: bytes) -> Any:
        """Return what the pickled task returns, or raise what it raises."""
        try:
            pickle.dump(task, self._tasks)
            self._tasks.flush()
            result, error = pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self.wait(5)
            status = self.returncode or 0
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise WorkerDiedError(cause) from None
        if error is not None:
            raise error
        return result

    def close(self) -> None:
        """End the process, giving an idle one a moment to run its solver's exit handlers."""
        with suppress(OSError, subprocess.TimeoutExpired):
            pickle.dump(None, self._tasks)
            self._tasks.flush()
            self.wait(5)
        self.end()
        for pipe in (self._tasks, self._answers):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    """The worker's end: answer the tasks that come on standard input."""
    # The pipes move aside, so that a solver which prints or reads cannot disturb them.
    incoming, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    del sys.argv[1:]
    tasks: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(incoming, tasks), daemon=True).start()
    while (task := tasks.get()) is not None:
        answer = _attempt(task)
        sys.stdout.flush()
        try:
            cloudpickle.dump(answer, answers)
            answers.flush()
        except BrokenPipeError:
            _kill_tree(os.getpid())
        del answer


def _attempt(task: bytes) -> tuple[object, Exception | None]:
    try:
        return pickle.loads(task)(), None
    except Exception as error:
        story = traceback.format_exc()
        try:
            sendable: Exception = pickle.loads(cloudpickle.dumps(error))
        except Exception:
            return None, RuntimeError(story)
        if not isinstance(error, PodstepError):
            sendable.add_note(f"In a worker process:\n{story}")
        return None, sendable


def _listen(incoming: IO[bytes], tasks: "queue.SimpleQueue[bytes | None]") -> None:
    """Pass tasks on until told to stop. The pipe closes without that only if the parent is gone."""
    try:
        while (task := pickle.load(incoming)) is not None:
            tasks.put(task)
    except (EOFError, OSError, pickle.UnpicklingError):
        _kill_tree(os.getpid())
    tasks.put(None)


def _kill_tree(pid: int) -> None:
    """End a process, and all that it started and still has."""
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in [*root.children(recursive=True), root]:
            with suppress(psutil.Error):
                process.kill()
