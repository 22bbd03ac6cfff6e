import numpy as np
import onnxruntime
import pytest

import podstep
from compiled import Compiled
from hidden_models import hidden_surrogate, response
from podstep.bundle import open_bundle
from podstep_builder.bundle import write_bundle

SURROGATE, PARAMETERS = hidden_surrogate(precision="float64"), [3.0, 4.0]
INPUTS = np.random.default_rng(0).uniform(0, 40, (21, 2))
EXACT = response(SURROGATE, PARAMETERS, INPUTS)


@pytest.fixture(scope="module")
def c(tmp_path_factory):
    return Compiled(SURROGATE, tmp_path_factory.mktemp("fed"))


@pytest.fixture(scope="module", params=["onnxruntime", "library"])
def model(request, c):
    library = c.path if request.param == "library" else None
    return podstep.load(c.folder / "model.podstep", library=library)


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_each_time_of_a_rollout_shows_its_own_row_of_inputs(model):
    close(model.rollout(PARAMETERS, INPUTS, steps=20).coefficients, EXACT)
    batch = model.rollout([[2.0, 2.0], PARAMETERS], INPUTS[None], steps=20)
    close(batch.coefficients[1], EXACT)


def test_without_a_row_for_the_last_time_the_one_before_holds(model):
    held = response(SURROGATE, PARAMETERS, INPUTS[[*range(20), 19]])
    close(model.rollout(PARAMETERS, INPUTS[:20]).coefficients, held)


def test_an_input_that_switches_between_steps_shows_at_once(model):
    times = model.start_time + model.dt * np.array([0, 0.5, 0.5001, 2])
    run = model.rollout(PARAMETERS, [[9.0, 0], [9, 0], [9, 40], [9, 40]], times=times)
    jump = np.diff(
        response(SURROGATE, PARAMETERS, [[9, 40]]) - response(SURROGATE, PARAMETERS, [[9, 0]]),
        axis=0,
        prepend=0,
    )
    np.testing.assert_allclose(run.coefficients[2] - run.coefficients[1], jump[0], atol=1e-3)


def test_stepping_applies_the_next_inputs_and_advancing_by_nothing_the_present_ones(model):
    given, later = model.start(PARAMETERS), model.start(PARAMETERS)
    for k in range(20):
        given.step(INPUTS[k], next_inputs=INPUTS[k + 1])
        later.step(INPUTS[k])
        assert np.abs(later.coefficients - EXACT[k + 1]).max() > 1e-3
        later.advance(0, INPUTS[k + 1])
        close([given.coefficients, later.coefficients], [EXACT[k + 1]] * 2)


def test_an_input_that_feeds_through_is_held_over_a_long_advance(model):
    sim = model.start(PARAMETERS)
    sim.advance(3 * model.dt, INPUTS[0], next_inputs=INPUTS[1])
    close(sim.coefficients, response(SURROGATE, PARAMETERS, INPUTS[[0, 0, 0, 1]])[-1])


def test_an_input_that_is_only_applied_is_checked_too(model):
    sim = model.start(PARAMETERS)
    with pytest.warns(podstep.ExtrapolationWarning, match="outside the trained range"):
        assert sim.advance(0, [1.0, 50.0]) == podstep.Status.INPUT
    with pytest.raises(podstep.PodstepError, match="finite"):
        sim.step([1.0, 1.0], next_inputs=[1.0, np.nan])
    assert sim.steps == 0


def test_the_linearization_replays_the_outputs_with_a_d_that_is_not_zero(model):
    rest = np.array([20.0, 20.0])
    linear = model.start(PARAMETERS).linearize(rest)
    state, outputs = np.zeros(6), []
    for row in INPUTS - rest:
        outputs.append(linear.C @ state + linear.D @ row)
        state = linear.A @ state + linear.B @ row
    moved, still = (
        np.asarray(model.rollout(PARAMETERS, u, steps=20).outputs) for u in (INPUTS, rest)
    )
    close(outputs, moved - still)
    assert linear.D[:, 1].all()
    assert not linear.D[:, 0].any()


def test_the_c_feeds_and_linearizes_as_python_does(c, model):
    assert c("self_test") == 0
    states = c.rollout(np.array([PARAMETERS] * 3), np.array([INPUTS] * 3))[2]
    close(states[2, :-1, :2], EXACT[:-1])
    sim, result = c.sim(PARAMETERS), np.zeros(6 * (6 + 2 + 2 + 2 + 3 + 1) + 2 * 3)
    assert c("feed", sim, INPUTS[0].tolist()) == 0
    close(sim["state"][:2], EXACT[0])
    assert c("feed", sim, [0.0, np.inf]) == -2
    close(sim["state"][:2], EXACT[0])
    assert c("linearize", sim, INPUTS[0].tolist(), None, result) == 0
    linear = model.start(PARAMETERS).linearize(INPUTS[0])
    close(result[-6:].reshape(2, 3).T, linear.D)
    close(result[72:90].reshape(6, 3).T, linear.C)


def test_a_plain_onnx_host_and_casadi_apply_inputs_too(tmp_path):
    from podstep_builder.exports.casadi import casadi_functions

    write_bundle(SURROGATE, tmp_path / "model.podstep")
    graph = onnxruntime.InferenceSession(
        open_bundle(tmp_path / "model.podstep").graphs["feed.onnx"],
        providers=["CPUExecutionProvider"],
    )
    ports = {"state": np.zeros((1, 6)), "parameters": np.array([PARAMETERS]), "inputs": INPUTS[:1]}
    close(graph.run(["fed_state"], ports)[0][0, :2], EXACT[0])
    fed = casadi_functions(SURROGATE, "model")["feed"](np.zeros(6), PARAMETERS, INPUTS[0])
    close(fed.full()[:2, 0], EXACT[0])
