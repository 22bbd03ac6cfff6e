"""Doing a list of tasks on a Dask cluster, which hands those of a lost worker to the others."""

import pickle
import queue
import warnings
from collections import deque
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from podstep.errors import PodstepError
from podstep_builder.extras import library
from podstep_builder.runs.process import pickled
from podstep_builder.runs.run import RunFailedError
from podstep_builder.runs.workers import Workload

CONNECT_SECONDS = 20


def run_on_cluster(tasks: Workload, address: str, on_idle: Callable[[], None]) -> None:
    """Do the tasks at this scheduler. `on_idle` is called while it has no workers."""
    distributed = library("--scheduler", "distributed")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise PodstepError(
            f"No Dask scheduler answers at {address}: {error}. Give the address that "
            "`dask scheduler` prints, such as tcp://head-node:8786."
        ) from error
    try:
        _feed(client, tasks, on_idle)
    except (CancelledError, OSError) as error:
        raise PodstepError(
            f"The Dask scheduler at {address} was lost: {error}. Finished runs are in the "
            "cache, so the same command carries on once it is back."
        ) from error
    finally:
        with suppress(OSError, TimeoutError):
            client.close(timeout=5)


def _feed(client: Any, tasks: Workload, on_idle: Callable[[], None]) -> None:
    waiting = deque(tasks.indices)
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while waiting or running:
        if client.status != "running":
            raise ConnectionError("it closed the connection")
        threads = sum(client.nthreads().values())
        if not threads:
            on_idle()
        # Enough to keep all busy and let a cluster grow, and too few for results to pile up.
        while waiting and len(running) < 2 * threads + 2:
            index = waiting.popleft()
            if task := tasks.prepare(index):
                future = _submit(client, pickled(task))
                running[future] = index
                future.add_done_callback(finished.put)
        try:
            future = finished.get(block=bool(running), timeout=1)
        except queue.Empty:
            continue
        tasks.deliver(running.pop(future), _result(future))
        future.release()


def _submit(client: Any, task: bytes) -> Any:
    # A local function travels by value, so the scheduler needs neither podstep nor the solver.
    def podstep_run(task: bytes) -> object:
        return pickle.loads(task)()

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(podstep_run, task, pure=False)


def _result(future: Any) -> object:
    import distributed

    try:
        return future.result()
    except distributed.KilledWorker:
        return RunFailedError("it ended each worker that tried it: a crash, or too little memory")
    except (ImportError, OSError) as error:
        raise PodstepError(
            f"A Dask worker could not do its run: {error}. Each needs the same packages as this "
            "machine, and the study's files at the same paths."
        ) from error
