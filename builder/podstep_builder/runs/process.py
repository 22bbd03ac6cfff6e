"""A process that does one task at a time, and ends with its parent however that ends.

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
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, cast

import cloudpickle
import psutil

from podstep.errors import PodstepError

START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve()"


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


class Worker:
    """The parent's end."""

    def __init__(self, folder: str, quiet: bool = False) -> None:
        theirs, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb")
        # In a session of its own, Ctrl-C reaches the parent alone, which then stops it quietly.
        self._process = subprocess.Popen(
            [sys.executable, "-c", START, str(theirs), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if quiet else None,
            cwd=folder,
            start_new_session=True,
            pass_fds=[theirs] if sys.platform == "linux" else [],
        )
        os.close(theirs)
        self.pid = self._process.pid
        self._tasks = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)

    def call(self, task: bytes) -> Any:
        """Return what the pickled task returns, or raise what it raises."""
        try:
            pickle.dump(task, self._tasks)
            self._tasks.flush()
            result, error = pickle.load(self._answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            status = self._process.returncode or 0
            cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
            raise WorkerDiedError(cause) from None
        if error is not None:
            raise error
        return result

    def kill(self) -> None:
        """End the process and all that it started. Any thread may call this."""
        if self._process.returncode is None:
            kill_tree(self._process.pid)

    def close(self) -> None:
        """End the process, giving an idle one a moment to run its solver's exit handlers."""
        with suppress(OSError, subprocess.TimeoutExpired):
            pickle.dump(None, self._tasks)
            self._tasks.flush()
            self._process.wait(5)
        self.kill()
        self._process.wait()
        for pipe in (self._tasks, self._answers, self._lifeline):
            with suppress(OSError):
                pipe.close()


def serve() -> None:
    """The worker's end: answer the tasks that come on standard input."""
    # The pipes move aside, so that a solver which prints or reads cannot disturb them.
    incoming, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    _end_when_closed(int(sys.argv[1]))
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
            kill_tree(os.getpid())
        del answer


def _end_when_closed(lifeline: int) -> None:
    """Have the kernel end this process group when the parent's end of the pipe closes.

    A compiled solver may hold Python's lock for hours, and so keep `_listen` from noticing.
    """
    if sys.platform == "linux":
        import fcntl

        fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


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
        kill_tree(os.getpid())
    tasks.put(None)


def kill_tree(pid: int) -> None:
    """End a process, and all that it started and still has."""
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in [*root.children(recursive=True), root]:
            with suppress(psutil.Error):
                process.kill()
