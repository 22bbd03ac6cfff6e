"""What the process looks like to a user's Python code while that code runs."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

_lock = threading.Lock()
_shared = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def user_code(roots: tuple[Path, ...]) -> Iterator[None]:
    """Let code import from `roots`, and send what it prints to standard error.

    Standard output belongs to the whole process, so the first thread in redirects it and the
    last one out restores it.
    """
    global _users
    with _lock:
        if not _users:
            _shared.enter_context(_output_diverted())
            # Bytecode is checked by size and whole seconds, so it can outlive a quick edit.
            _shared.callback(setattr, sys, "dont_write_bytecode", sys.dont_write_bytecode)
            sys.dont_write_bytecode = True
        _users += 1
        sys.path[:0] = map(str, roots)
    try:
        yield
    finally:
        with _lock:
            for root in roots:
                with contextlib.suppress(ValueError):
                    sys.path.remove(str(root))
            _users -= 1
            if not _users:
                _shared.close()


@contextlib.contextmanager
def _output_diverted() -> Iterator[None]:
    """Divert the descriptor as well as `sys.stdout`, for the sake of compiled solvers."""
    _flush()
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # A process may have no standard streams.
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            os.dup2(2, 1)
        stack.callback(_flush)
        with contextlib.redirect_stdout(sys.stderr):
            yield


def _flush() -> None:
    if sys.__stdout__ is not None:
        with contextlib.suppress(OSError, ValueError):
            sys.__stdout__.flush()
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
