"""A real scheduler and real workers, each a process of its own, on loopback only."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import logged_runs
from logged_runs import ensemble_bytes, logged_source, solves, wait_for
from podstep.errors import PodstepError
from podstep_builder.ensemble.gather import gather
from podstep_builder.runs import cluster

pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Start `dask scheduler` or `dask worker`, and end them all after the test."""
    processes = []

    def start(*arguments):
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *LOOPBACK],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(Path(logged_runs.__file__).parent)},
            stderr=subprocess.DEVNULL,
        )
        processes.append(process)
        return process

    yield start
    for process in processes:
        process.kill()
        process.wait()


def start_scheduler(dask, folder):
    file = folder / "scheduler.json"
    process = dask("scheduler", "--port", "0", "--scheduler-file", file.name)
    wait_for(lambda: file.exists() and file.read_text().endswith("}"))
    return process, json.loads(file.read_text())["address"]


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_midway_gives_the_local_result(tmp_path, dask):
    _, address = start_scheduler(dask, tmp_path)
    options = ["--nthreads", "1", "--no-nanny", "--local-directory", "."]
    workers = [dask("worker", address, *options) for _ in range(2)]
    source = logged_source(tmp_path, 8, {3: "hangs once", 6: "fails"})
    with ThreadPoolExecutor(1) as background:
        executor = background.submit(gather, source, cache=tmp_path / "cache", scheduler=address)
        victim = wait_for(lambda: dict(solves(tmp_path)).get(3))
        next(worker for worker in workers if worker.pid == victim).kill()
        found = ensemble_bytes(executor.result(120))
    assert {pid for _, pid in solves(tmp_path)} == {worker.pid for worker in workers}
    assert found == ensemble_bytes(gather(source, jobs=1))


@pytest.mark.slow
def test_waiting_for_workers_is_shown_and_a_lost_scheduler_is_explained(tmp_path, dask):
    scheduler, address = start_scheduler(dask, tmp_path)
    stages = []

    def progress(stage, done, total):
        stages.append(stage)
        if stages.count("Waiting for workers") == 2:
            scheduler.kill()

    with pytest.raises(PodstepError, match="was lost"):
        gather(logged_source(tmp_path, 2), scheduler=address, progress=progress)


def test_an_address_without_a_scheduler_is_explained(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(PodstepError, match="No Dask scheduler answers"):
            gather(logged_source(tmp_path, 2), scheduler=address)
