"""Run a reader in a worker, so that a library which crashes takes only that process along."""

import atexit
import os
import signal
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

from podstep.errors import PodstepError
from podstep_builder.runs.process import Worker, WorkerDiedError, pickled
from podstep_builder.runs.readers.damage import reading

Found = TypeVar("Found")

MAX_SECONDS = 1800

_lock = threading.Lock()
# By owner, because a forked process must not talk through its parent's pipes.
_workers: dict[int, Worker] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def isolated(
    reader: Callable[..., Found], path: Path, seconds: float = MAX_SECONDS, /, **arguments: Any
) -> Found:
    """Return `reader(path, **arguments)`, unless it computes for longer than `seconds`."""
    task = pickled(partial(_limited, partial(reader, **arguments), path.absolute(), seconds))
    with _lock:
        if os.getpid() not in _workers:
            _workers[os.getpid()] = Worker(str(Path.cwd()), quiet=True)
        try:
            return cast(Found, _workers[os.getpid()].call(task))
        except PodstepError:
            raise
        except WorkerDiedError:
            stop_worker()
            raise PodstepError(
                f"{path} made the library that reads it crash, run out of memory or hang. "
                "It is most likely damaged: write it again."
            ) from None
        except BaseException:
            # After Ctrl-C, half of an answer would be left in the pipe.
            stop_worker()
            raise


@atexit.register
def stop_worker() -> None:
    if (worker := _workers.pop(os.getpid(), None)) is not None:
        worker.kill()
        worker.close()


def _limited(reader: Callable[[Path], Found], path: Path, seconds: float) -> Found:
    # The processor's time, which neither a busy machine nor a slow disk uses up.
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, seconds)
    with reading(path):
        return reader(path)
