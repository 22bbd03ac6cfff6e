"""`podstep.load(bundle, library=...)` against the same bundle on onnxruntime."""

import pickle
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import podstep
from compiled import Compiled, exported, random_runs, tool
from podstep import ExtrapolationWarning, PodstepError
from podstep_builder.bundle import write_bundle
from podstep_builder.exports.c.compiler import compile_library
from synthetic import surrogate_of_kind


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    tool("cc")
    folder, surrogate = tmp_path_factory.mktemp("native"), surrogate_of_kind("everything")
    exported(surrogate, folder, name="plate", field=False)
    return surrogate, folder / "plate.podstep", compile_library(folder / "plate.c")


@pytest.fixture
def models(made):
    _, bundle, library = made
    return podstep.load(bundle, library=library), podstep.load(bundle)


def test_rollouts_match(made, models):
    parameters, inputs = random_runs(made[0], 11)
    start = made[0].space.reference + made[0].space.basis[:, 0]
    for arguments, options in [
        ((parameters[0], inputs[0]), {}),
        ((parameters, inputs), {}),
        ((parameters, inputs[0]), {"steps": 7}),
        ((parameters[0], np.asfortranarray(inputs)), {"initial": start}),
        ((parameters, [5.0, 6.0]), {"steps": 0}),
    ]:
        ours, theirs = (model.rollout(*arguments, **options) for model in models)
        assert ours.coefficients.dtype == theirs.coefficients.dtype
        np.testing.assert_allclose(ours.coefficients, theirs.coefficients, rtol=0, atol=3e-6)
        np.testing.assert_allclose(ours.field(), theirs.field(), rtol=1e-7)


def test_simulations_match_and_share_saved_states(models):
    ours, theirs = (model.start([2.0, 3.0]) for model in models)
    theirs.advance(3.2, [30.0, 1.0])
    ours.set_state(theirs.get_state())
    for sim in (ours, theirs):
        sim.step([1, 2], next_inputs=[3, 4])
        sim.advance(2.4, {"u0": 5.0, "u1": 6.0})
    assert ours.time == theirs.time == 6.0
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, rtol=0, atol=1e-6)


def test_warnings_and_errors_are_those_of_onnxruntime(models):
    for model in models:
        sim = model.start([2.0, 3.0], strict=True)
        before = sim.coefficients
        with pytest.raises(PodstepError, match="outside the trained range"):
            sim.step([50.0, 0.0])
        np.testing.assert_array_equal(sim.coefficients, before)
        sim = model.start([2.0, 3.0])
        with pytest.raises(PodstepError, match="not finite"):
            sim.step([1e300, 0.0])
        np.testing.assert_array_equal(sim.coefficients, before)
        with pytest.warns(ExtrapolationWarning):
            assert sim.step([1e6, 0.0]) == 2 | 8
        with pytest.warns(ExtrapolationWarning, match="of the state"):
            model.rollout([2.0, 3.0], [1.0, 2.0], coefficients=[30.0, 0, 0, 0, 0])
        with pytest.warns(ExtrapolationWarning), pytest.raises(PodstepError, match="not finite"):
            model.rollout([2.0, 3.0], [1e300, 2.0])


def test_threads_split_a_batch_and_change_no_digit(made, monkeypatch):
    surrogate, bundle, library = made
    parameters, inputs = random_runs(surrogate, 3 * 328 + 1)
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (started.append(self), start(self)))
    one, three = (podstep.load(bundle, library=library, threads=count) for count in (1, 3))
    expected = one.rollout(parameters, inputs).coefficients
    assert not started
    np.testing.assert_array_equal(three.rollout(parameters, inputs).coefficients, expected)
    assert 1 <= len(started) <= 3
    np.testing.assert_array_equal(
        one.rollout(parameters[-2:], inputs[-2:]).coefficients, expected[-2:]
    )


def test_a_model_is_shared_by_threads_and_pickled(made, models):
    parameters, inputs = random_runs(made[0], 16)
    copy = pickle.loads(pickle.dumps(models[0]))
    with ThreadPoolExecutor(8) as executor:
        runs = list(executor.map(copy.rollout, parameters, inputs))
    for run, *given in zip(runs, parameters, inputs, strict=True):
        np.testing.assert_array_equal(run.coefficients, models[0].rollout(*given).coefficients)


def test_onnxruntime_is_not_even_imported(made):
    code = (
        "import sys, podstep; model = podstep.load(sys.argv[1], library=sys.argv[2]); "
        "model.rollout([2, 3], [1, 1]); assert 'onnxruntime' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code, *made[1:]], check=True)


def test_the_library_also_serves_the_bundle_without_its_field(made, tmp_path):
    write_bundle(replace(made[0], space=None), tmp_path / "small.podstep")
    assert podstep.load(tmp_path / "small.podstep", library=made[2]).self_test()


def test_a_foreign_library_is_refused_before_it_is_loaded(made, tmp_path, monkeypatch):
    _, bundle, library = made
    write_bundle(surrogate_of_kind("everything", seed=1), tmp_path / "other.podstep")
    monkeypatch.setattr("ctypes.CDLL", None)
    with pytest.raises(PodstepError, match=r"another bundle.*--compile"):
        podstep.load(tmp_path / "other.podstep", library=library)
    content = library.read_bytes()
    for changed, message in [
        (b"", "not a compiled podstep model"),
        (content.replace(b"podstep-c/1", b"podstep-c/9"), "another version"),
        (content.replace(b" float32 ", b" float64 "), "--precision float64"),
    ]:
        (tmp_path / "changed.so").write_bytes(changed)
        with pytest.raises(PodstepError, match=message):
            podstep.load(bundle, library=tmp_path / "changed.so")
    for options, message in [
        ({"library": tmp_path / "absent.so"}, "not a file"),
        ({"library": library, "threads": 0}, "at least 1"),
        ({"threads": 2}, "Give library="),
    ]:
        with pytest.raises(PodstepError, match=message):
            podstep.load(bundle, **options)


def test_a_library_made_again_at_the_same_path_replaces_the_old_one(made, tmp_path):
    path = tmp_path / "library.so"
    shutil.copy(made[2], path)
    old = podstep.load(made[1], library=path)
    other = Compiled(surrogate_of_kind("bare", precision="float64"), tmp_path, ["-O0"])
    shutil.copy(other.path, tmp_path / "new.so").replace(path)
    new, stepper = podstep.load(other.bundle.origin, library=path), other.surrogate.stepper
    expected = stepper.rollout(stepper.start(np.zeros(0)), np.zeros(0), np.zeros((51, 0)))
    np.testing.assert_allclose(new.rollout().coefficients, expected, rtol=0, atol=1e-14)
    assert old.self_test()
