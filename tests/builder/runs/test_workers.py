import os
import signal
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import psutil
import pytest

import logged_runs
from logged_runs import LoggedCase, ensemble_bytes, logged_source, solves, wait_for
from podstep.errors import PodstepError
from podstep_builder.ensemble.gather import gather
from podstep_builder.runs import workers

UNGUARDED_SCRIPT = """
import ctypes, subprocess, sys, time
from pathlib import Path
from logged_runs import LoggedCase
from podstep_builder.ensemble.gather import gather
from podstep_builder.runs.run import Source

class Case(LoggedCase):
    def load(self):
        print("a solver that talks")
        if self.fault:
            program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
            Path("program").write_text(str(program.pid))
            if sys.platform == "linux":  # Hang as compiled code does, holding Python's lock.
                time.sleep = lambda seconds: ctypes.PyDLL(None).sleep(seconds)
        return super().load()

cases = [Case(Path.cwd(), i, fault="hangs once" if str(i) in sys.argv else None) for i in range(4)]
jobs = int(sys.argv[1].removeprefix("jobs="))
print(len(gather(Source("script", (), (), cases), cache=Path("cache"), jobs=jobs).runs))
"""


def start_script(folder, *arguments):
    (folder / "script.py").write_text(UNGUARDED_SCRIPT)
    return subprocess.Popen(
        [sys.executable, "script.py", *arguments],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(Path(logged_runs.__file__).parent)},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_the_ensemble_has_the_same_bytes_in_whatever_order_workers_finish(tmp_path):
    source = logged_source(tmp_path, 5)
    source.cases[0] = replace(source.cases[0], seconds=0.7)
    ensemble = gather(source, jobs=2)
    processes = {pid for _, pid in solves(tmp_path)}
    assert len(processes - {os.getpid()}) == 2
    assert all(map(is_gone, processes))
    assert ensemble_bytes(ensemble) == ensemble_bytes(gather(logged_source(tmp_path, 5), jobs=1))


def test_quick_runs_start_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "START_UP", 30)
    gather(logged_source(tmp_path, 5))
    assert {pid for _, pid in solves(tmp_path)} == {os.getpid()}


def test_slow_runs_move_to_workers_while_the_first_is_still_going(tmp_path, monkeypatch):
    class Waits(LoggedCase):
        def load(self):
            wait_for(lambda: len(list(tmp_path.glob("*.record"))) == 3)
            return super().load()

    monkeypatch.setattr(workers, "START_UP", 0.02)
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    source = logged_source(tmp_path, 3)
    source.cases[0] = Waits(tmp_path, 0)
    assert len(gather(source, cache=tmp_path).runs) == 3
    assert [pid == os.getpid() for _, pid in solves(tmp_path)] == [False, False, True]


def test_a_solver_that_cannot_be_pickled_stays_here_unless_jobs_are_asked_for(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(workers, "START_UP", 0.02)
    source = logged_source(tmp_path, 3, dict.fromkeys(range(3), threading.Lock()), seconds=0.1)
    assert len(gather(source).runs) == 3
    with pytest.raises(PodstepError, match="--jobs 1"):
        gather(source, jobs=2)


def test_an_error_in_a_worker_stops_the_others_at_once(tmp_path):
    class Broken(LoggedCase):
        def load(self):
            wait_for(lambda: solves(self.folder))
            raise PodstepError("no such field")

    source = logged_source(tmp_path, 2, {0: "hangs once"})
    source.cases[1] = Broken(tmp_path, 1)
    with pytest.raises(PodstepError, match="no such field"):
        gather(source, jobs=2)
    assert is_gone(solves(tmp_path)[0][1])


@pytest.mark.slow
def test_a_worker_that_dies_costs_only_its_own_run(tmp_path):
    ensemble = gather(logged_source(tmp_path, 5, {1: "crashes once", 3: "crashes"}), jobs=2)
    assert [run.name for run in ensemble.runs] == ["run 0", "run 1", "run 2", "run 4"]
    assert "run 3 failed" in ensemble.notes[0]
    assert "exit status 3" in ensemble.notes[0]
    assert sorted(number for number, _ in solves(tmp_path)) == [0, 1, 1, 2, 3, 3, 4]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill -9"])
def test_a_stopped_build_leaves_no_process_and_carries_on(tmp_path, stop):
    with start_script(tmp_path, "jobs=2", "1") as build:
        try:
            wait_for(lambda: len(list(tmp_path.glob("cache/[!.]*"))) == len(solves(tmp_path)) == 4)
        finally:
            build.send_signal(stop)
    processes = [int((tmp_path / "program").read_text()), *(pid for _, pid in solves(tmp_path))]
    wait_for(lambda: all(map(is_gone, processes)))
    assert start_script(tmp_path, "jobs=2").communicate()[0] == "4\n"
    assert sorted(number for number, _ in solves(tmp_path)) == [0, 1, 1, 2, 3]


@pytest.mark.slow
def test_two_builds_share_a_cache(tmp_path):
    builds = [start_script(tmp_path, "jobs=1") for _ in range(2)]
    assert [build.communicate()[0].split()[-1] for build in builds] == ["4", "4"]
    before = len(solves(tmp_path))
    ensemble = gather(logged_source(tmp_path, 4), cache=tmp_path / "cache")
    assert len(solves(tmp_path)) == before
    assert ensemble_bytes(ensemble) == ensemble_bytes(gather(logged_source(tmp_path, 4)))
