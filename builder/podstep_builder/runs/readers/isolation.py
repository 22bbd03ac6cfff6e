"""Run a reader in a process of its own, so that a library which crashes takes only that along.

The process is started once and then serves each call. It ends when its input closes.
"""

import atexit
import importlib
import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from podstep.errors import PodstepError
from podstep_builder.runs.readers.damage import reading

MAX_SECONDS = 1800

Arrays = dict[str, NDArray[Any]]

_lock = threading.Lock()
# By owner, because a forked process must not talk through its parent's pipes.
_servers: dict[int, "subprocess.Popen[bytes]"] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def isolated(
    reader: Callable[..., Arrays], path: Path, seconds: float = MAX_SECONDS, /, **arguments: Any
) -> Arrays:
    """Return `reader(path, **arguments)`, unless it computes for longer than `seconds`.

    The arguments must be fit for JSON.
    """
    request = [seconds, reader.__module__, reader.__name__, str(path.absolute()), arguments]
    with _lock:
        server = _server()
        assert server.stdin is not None and server.stdout is not None
        try:
            server.stdin.write(json.dumps(request).encode() + b"\n")
            server.stdin.flush()
            reply = _receive(server.stdout)
        except (EOFError, OSError):
            _stop()
            raise PodstepError(
                f"{path} made the library that reads it crash, run out of memory or hang. "
                "It is most likely damaged: write it again."
            ) from None
        except BaseException:
            # After Ctrl-C, half of a reply would be left in the pipe.
            _stop()
            raise
    if isinstance(reply, str):
        raise PodstepError(reply)
    return reply


def _server() -> "subprocess.Popen[bytes]":
    server = _servers.get(os.getpid())
    if server is None or server.poll() is not None:
        _stop()
        # The path is passed on whole, so that the current folder is searched only if it is here.
        code = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
        server = _servers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-c", code, *(str(Path(entry).absolute()) for entry in sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
    return server


@atexit.register
def _stop() -> None:
    if (server := _servers.pop(os.getpid(), None)) is not None:
        with suppress(OSError), server:
            server.kill()


def _receive(pipe: IO[bytes]) -> Arrays | str:
    line = pipe.readline()
    if not line.endswith(b"\n"):
        raise EOFError
    reply = json.loads(line)
    if isinstance(reply, str):
        return reply
    arrays = {}
    for name, dtype, shape, order in reply:
        values = np.empty(shape, dtype, order=order)
        raw = values.reshape(-1, order=order).view(np.uint8)
        if pipe.readinto(raw) != raw.size:  # type: ignore[attr-defined]
            raise EOFError
        arrays[name] = values
    return arrays


def serve() -> None:
    """Answer requests: with a line of JSON that is an error or lists arrays, then their bytes."""
    # Libraries print to standard output, which must not mix with the replies.
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    for line in sys.stdin.buffer:
        seconds, *request = json.loads(line)
        # The processor's time, which neither a busy machine nor a slow disk uses up.
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_PROF, seconds)
        _answer(replies, *request)
        replies.flush()


def _answer(pipe: IO[bytes], module: str, name: str, path: str, arguments: dict[str, Any]) -> None:
    try:
        with reading(path):
            arrays: Arrays = getattr(importlib.import_module(module), name)(Path(path), **arguments)
    except PodstepError as error:
        pipe.write(json.dumps(str(error)).encode() + b"\n")
        return
    listed = [
        (key, values.dtype.str, values.shape, "F" if np.isfortran(values) else "C")
        for key, values in arrays.items()
        if values.dtype.kind in "biufcSU" and values.dtype.itemsize
    ]
    pipe.write(json.dumps(listed).encode() + b"\n")
    for key, *_ in listed:
        pipe.write(arrays[key].ravel(order="A").view(np.uint8).data)
