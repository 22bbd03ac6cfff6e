"""Run a program under a time limit, and leave none of its processes behind."""

import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from podstep_builder.runs.process import kill_tree

_WATCHDOG = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


def run_program(arguments: Sequence[str], folder: Path, log: Path, time_limit: float) -> int | None:
    """Return the exit status, or None if the time ran out. No shell sees the arguments."""
    with log.open("wb") as output:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        with _watchdog(process.pid):
            return process.wait(time_limit)
    except subprocess.TimeoutExpired:
        return None
    finally:
        _kill_with_children(process)
        process.wait()


def _kill_with_children(process: subprocess.Popen[bytes]) -> None:
    if sys.platform != "win32":
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        kill_tree(process.pid)


@contextlib.contextmanager
def _watchdog(group: int) -> Iterator[None]:
    """Have the group killed if this process dies with no chance to do that, as by `kill -9`."""
    if sys.platform == "win32":
        yield
        return
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCHDOG, str(group)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    ) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()
