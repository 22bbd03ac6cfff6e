from dataclasses import replace

import numpy as np
import pytest

import podstep
from autograd import autograd_jacobians
from synthetic import KINDS


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivatives_are_those_of_autograd(written, loaded, kind):
    model, stepper = loaded(kind), written(kind)[0].stepper
    m, p = len(model.inputs), np.array([3.0, 4.0])[: len(model.parameters)]
    now, then = np.array([5.0, 30.0])[:m], np.array([5.0, 12.0])[:m]
    sim = model.start(p)
    sim.advance(1.5, now)
    found = sim.linearize(now, next_inputs=then)
    then = then if len(stepper.ramped) else now
    expected = autograd_jacobians(kind, sim.get_state().state, p, now, then, 3)
    for name, matrix in zip(
        ("next_state", "A", "B", "B_parameters", "B_rise"), expected, strict=True
    ):
        np.testing.assert_allclose(getattr(found, name), matrix, atol=1e-13, err_msg=name)
    assert sim.steps == 3
    sim.step(now, next_inputs=then)
    np.testing.assert_allclose(sim.get_state().state, found.next_state, atol=1e-6)


def test_python_control_and_scipy_give_the_response_to_a_change(loaded):
    control, signal = pytest.importorskip("control"), pytest.importorskip("scipy.signal")
    model = loaded("linear", memory=2, precision="float64")
    lin = model.start([3, 4]).linearize([20, 20])
    change = np.random.default_rng(0).normal(size=(30, 2))
    moved, still = (model.rollout([3, 4], 20 + size * change).outputs for size in (1, 0))
    expected = (np.asarray(moved) - np.asarray(still))[:-1]
    system = control.ss(lin.A, lin.B, lin.C, lin.D, lin.dt)
    response = control.forced_response(system, model.dt * np.arange(30), change.T)
    np.testing.assert_allclose(response.outputs.T, expected, atol=1e-10)
    times, outputs, _ = signal.dlsim(signal.dlti(lin.A, lin.B, lin.C, lin.D, dt=lin.dt), change)
    np.testing.assert_allclose(outputs, expected, atol=1e-10)
    assert times[1] == model.dt and np.abs(expected).max() > 0.01


def test_inputs_are_checked_as_in_a_step(loaded):
    sim = loaded().start([3, 4])
    with pytest.raises(podstep.PodstepError, match="'u1' is nan"):
        sim.linearize([5, np.nan])
    with pytest.raises(podstep.PodstepError, match="Missing: 'u1'"):
        sim.linearize({"u0": 5})
    with pytest.warns(podstep.ExtrapolationWarning, match="'u0' is 50"):
        sim.linearize([50, 5])


@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
def test_derivatives_that_overflow_are_an_error(loaded):
    sim = loaded("linear", precision="float64").start([3, 4])
    sim.set_state(replace(sim.get_state(), state=np.full(5, 1e300), parameters=[1e9, 4]))
    with pytest.raises(podstep.PodstepError, match="not finite"):
        sim.linearize([5, 6])
