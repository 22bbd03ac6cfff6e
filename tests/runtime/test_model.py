import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import podstep
from podstep_builder.bundle import write_bundle
from synthetic import surrogate_of_kind

LARGE = 60_000
"""Nodes enough that the basis is left on disk."""


def final_fields(model, p0=3.0):
    sim = model.start([p0, 4])
    for k in range(200):
        sim.step([k % 40, 6])
    runs = model.rollout([p0, 4], [5, 6]), model.rollout([[p0, 4], [4, p0]], [5, 6])
    return np.vstack([sim.field(), *(run.field(steps=-1) for run in runs)])


def test_a_model_describes_itself_and_cannot_be_changed(written, loaded):
    model, description = loaded(), written()[0].description
    for name in ("name", "parameters", "inputs", "outputs", "fields", "dt", "accuracy", "horizon"):
        assert getattr(model, name) == getattr(description, name)
        with pytest.raises(AttributeError):
            setattr(model, name, None)
    assert model.self_test()
    assert not model.points.flags.writeable


def test_eight_threads_get_the_results_of_one(written):
    path, values = written(nodes=LARGE)[1], np.linspace(1, 10, 16)
    shared, alone = podstep.load(path), podstep.load(path)
    with ThreadPoolExecutor(8) as executor:
        results = list(executor.map(final_fields, [shared] * 16, values))
    assert_array_equal(results, [final_fields(alone, value) for value in values])


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods()[:2])
def test_a_model_is_sent_to_a_worker_and_its_run_comes_back(loaded, method):
    model = loaded()
    with ProcessPoolExecutor(1, multiprocessing.get_context(method)) as executor:
        run = executor.submit(model.rollout, [3, 4], [5, 6]).result(timeout=120)
    assert_array_equal(run.field(), model.rollout([3, 4], [5, 6]).field())


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_child_uses_the_model_that_it_inherits(written):
    model = podstep.load(written(nodes=LARGE)[1])
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=lambda: sender.send(final_fields(model)), daemon=True)
    child.start()
    assert receiver.poll(120)
    assert_array_equal(receiver.recv(), final_fields(model))
    child.join()


@pytest.mark.parametrize("nodes", [30, LARGE])
def test_a_model_outlives_a_later_build_of_its_file(written, loaded, tmp_path, nodes):
    path = shutil.copy(written(nodes=nodes)[1], tmp_path)
    model = podstep.load(path)
    write_bundle(surrogate_of_kind("linear", seed=1), path)
    for each in (pickle.loads(pickle.dumps(model)), model):
        assert_array_equal(final_fields(each), final_fields(loaded(nodes=nodes)))


@pytest.mark.parametrize("other", [{"nodes": 30}, {"nodes": LARGE, "seed": 1}])
def test_overwriting_a_mapped_file_gives_an_error_and_no_crash(written, tmp_path, other):
    path = shutil.copy2(written(nodes=LARGE)[1], tmp_path)
    sim = podstep.load(path).start([3, 4])
    before = sim.field()
    os.utime(path, (1, 1))
    assert_array_equal(sim.field(), before)
    shutil.copyfile(written(**other)[1], path)
    assert sim.step([5, 6]) == 0
    with pytest.raises(podstep.PodstepError, match="overwritten"):
        sim.field()


REPLAY = """
import os, sys

def sockets():
    folder = "/proc/self/fd"
    names = os.listdir(folder) if os.path.isdir(folder) else []
    return {name for name in names if "socket:" in os.path.realpath(f"{folder}/{name}")}

inherited, modules, events = sockets(), set(sys.modules), []
sys.addaudithook(lambda event, _: event.startswith("socket.") and events.append(event))
import podstep

model = podstep.load(sys.argv[1])
model.start([3, 4]).advance(100.0, [5, 6])
model.rollout([[3, 4]] * 2, [5, 6]).field()
assert not events and sockets() == inherited, (events, sockets())
assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
packages = {name.split(".")[0] for name in set(sys.modules) - modules}
print(*sorted(packages - sys.stdlib_module_names))
"""


def test_replay_opens_no_socket_and_imports_only_numpy_and_onnxruntime(written):
    environment = {k: v for k, v in os.environ.items() if k != "ORT_DISABLE_TELEMETRY"}
    command = [sys.executable, "-c", REPLAY, written()[1]]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    packages = [name for name in result.stdout.split() if not name.startswith(("_", "cython"))]
    assert packages == ["numpy", "onnxruntime", "podstep"]
