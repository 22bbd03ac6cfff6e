import numpy as np
import pytest

import podstep
from compiled import Compiled
from hidden_models import hidden_surrogate, response
from podstep_builder.bundle import write_bundle
from synthetic import surrogate_of_kind

SURROGATE, PARAMETERS = hidden_surrogate(precision="float64"), [3.0, 4.0]
INPUTS = np.random.default_rng(0).uniform(0, 40, (41, 2))
EXACT = response(SURROGATE, PARAMETERS, INPUTS)


@pytest.fixture(scope="module")
def c(tmp_path_factory):
    return Compiled(SURROGATE, tmp_path_factory.mktemp("hidden"))


@pytest.fixture(scope="module", params=["onnxruntime", "library"])
def model(request, c):
    library = c.path if request.param == "library" else None
    return podstep.load(c.folder / "model.podstep", library=library)


def loaded(surrogate, folder):
    write_bundle(surrogate, folder / "other.podstep")
    return podstep.load(folder / "other.podstep")


def goes_on(model, **start):
    return model.rollout(PARAMETERS, INPUTS[20:], steps=20, **start).coefficients


def test_a_snapshot_alone_loses_the_hidden_state_which_a_history_finds(model):
    snapshots = model.reconstruct(EXACT)
    assert np.abs(goes_on(model, initial=snapshots[20]) - EXACT[20:]).max() > 0.1
    history = snapshots[10:21], INPUTS[10:21]
    np.testing.assert_allclose(goes_on(model, history=history), EXACT[20:], atol=1e-5)
    sim = model.start(PARAMETERS, history=history)
    sim.step(INPUTS[20], next_inputs=INPUTS[21])
    np.testing.assert_allclose(sim.coefficients, EXACT[21], atol=1e-5)


def test_each_run_of_a_batch_has_its_own_history(model):
    parts = [slice(0, 11), slice(10, 21)]
    history = model.reconstruct([EXACT[part] for part in parts]), [INPUTS[part] for part in parts]
    run = model.rollout(PARAMETERS, [INPUTS[10:21], INPUTS[20:31]], steps=10, history=history)
    np.testing.assert_allclose(run.coefficients, [EXACT[10:21], EXACT[20:31]], atol=1e-5)


def test_a_run_or_a_saved_state_carries_the_hidden_state(model):
    run, sim = model.rollout(PARAMETERS, INPUTS[:20]), model.start(PARAMETERS)
    for row in INPUTS[:20]:
        sim.step(row)
    for initial in (run, sim.get_state(), model.start(PARAMETERS, initial=run).get_state()):
        np.testing.assert_allclose(goes_on(model, initial=initial), EXACT[20:], atol=1e-10)
    batch = model.rollout([PARAMETERS] * 2, INPUTS[None, :20])
    np.testing.assert_allclose(goes_on(model, initial=batch)[1], EXACT[20:], atol=1e-10)


def test_the_observer_finds_the_hidden_state_from_one_output(model):
    outputs = model.rollout(PARAMETERS, INPUTS, steps=40).outputs
    name = model.outputs[0].name
    observer = podstep.Observer(model, PARAMETERS, sensors=[name], noise=1e-6)
    for k in range(10, 20):
        observer.step(INPUTS[k], [outputs[name][k + 1]], next_inputs=INPUTS[k + 1])
    np.testing.assert_allclose(goes_on(model, initial=observer.get_state()), EXACT[20:], atol=1e-4)


def test_a_history_that_is_too_short_is_flagged(model):
    with pytest.warns(podstep.ExtrapolationWarning, match="hidden state unknown"):
        sim = model.start(PARAMETERS, history=(model.reconstruct(EXACT[20:21]), INPUTS[20:21]))
    assert sim.status == podstep.Status.STATE


def test_a_model_without_hidden_state_starts_from_the_last_snapshot(tmp_path):
    model = loaded(surrogate_of_kind("driven"), tmp_path)
    run = model.rollout(PARAMETERS, INPUTS[:5])
    sim = model.start(PARAMETERS, history=(run.field(), INPUTS[:5]))
    np.testing.assert_allclose(sim.coefficients, run.coefficients[-1], atol=1e-5)


def test_going_on_from_a_run_warns_that_a_clock_begins_again(tmp_path):
    model = loaded(surrogate_of_kind("everything"), tmp_path)
    with pytest.warns(podstep.ExtrapolationWarning, match="begins again"):
        model.start(PARAMETERS, initial=model.rollout(PARAMETERS, INPUTS[:5]))


def test_a_start_that_is_malformed_is_refused(model, tmp_path):
    snapshots = model.reconstruct(EXACT[:5])
    other = loaded(surrogate_of_kind("driven", rank=6), tmp_path)
    for start, message in [
        ({"history": snapshots}, r"history=\(snapshots, inputs\)"),
        ({"history": (snapshots, INPUTS[:4])}, "5 snapshots and 4 rows"),
        ({"history": (snapshots[0], INPUTS[:1])}, "the oldest first"),
        ({"history": (snapshots * np.nan, INPUTS[:5])}, "not finite"),
        ({"history": (snapshots, INPUTS[:5] * np.nan)}, "finite"),
        ({"history": (snapshots, INPUTS[:5]), "initial": snapshots[0]}, "only one of"),
        ({"initial": other.rollout(PARAMETERS, INPUTS)}, "of this model"),
    ]:
        with pytest.raises(podstep.PodstepError, match=message):
            model.start(PARAMETERS, **start)
