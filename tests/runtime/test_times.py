import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import podstep
from equations import continuous_surrogate, solved
from podstep.replay.times import interpolated

RNG = np.random.default_rng(0)


def test_interpolation_is_exact_for_polynomials_on_both_sides_of_a_kink():
    def course(k):
        return np.column_stack([np.where(k < 6, k**3, 216 - 90 * (k - 6) + (k - 6) ** 4), 0 * k])

    positions = np.linspace(0, 12, 50)
    states = np.stack([course(np.arange(13.0))] * 2)
    assert_allclose(interpolated(states, positions)[1], course(positions), atol=1e-9)
    assert_array_equal(interpolated(states, np.array([0.0, 7, 12])), states[:, [0, 7, 12]])


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_a_continuous_model_is_integrated_to_any_times(model_of, kind):
    surrogate = continuous_surrogate(kind, precision="float64")
    model, stepper, p = model_of(surrogate), surrogate.stepper, np.array([3.0, 4.0])
    times, inputs = np.append(0, np.geomspace(1e-6, 20, 11)), RNG.uniform(0, 40, (12, 2))
    expected = solved(stepper, stepper.start(p), p, inputs, times / model.dt)
    run = model.rollout(p, inputs[:-1], times=times)
    assert model.continuous
    assert_array_equal(run.times, times)
    assert_allclose(run.coefficients, expected, atol=1e-8 if kind == "linear" else 2e-3)
    batch = model.rollout([p, p], inputs[None], times=times + 7, coefficients=expected[0])
    assert_allclose(batch.coefficients[1], run.coefficients, atol=1e-8)


def test_a_discrete_model_is_interpolated_and_keeps_a_short_pulse(loaded):
    model, inputs = (
        loaded("linear", precision="float64"),
        np.array([[0, 5], [40, 5], [0, 5], [0, 5]]),
    )
    run = model.rollout([3, 4], inputs, times=[0, 0.6, 0.7, 1.25, 2])
    steps = model.rollout([3, 4], [[0, 5], [8, 5], [0, 5], [0, 5]]).coefficients
    assert not model.continuous
    assert_allclose(run.coefficients[[0, -1]], steps[[0, -1]], atol=1e-12)
    assert_allclose(run.coefficients[3], steps[2:4].mean(axis=0), atol=0.01)


def test_later_times_are_those_of_the_run_from_the_models_start(loaded):
    model = loaded("everything")
    whole = model.rollout([3, 4], [5, 6], steps=20).coefficients
    assert_array_equal(
        model.rollout([3, 4], [5, 6], times=[2, 3.5, 10]).coefficients, whole[[4, 7, 20]]
    )
    with pytest.warns(podstep.ExtrapolationWarning, match="The time is 40"):
        assert model.rollout([3, 4], [5, 6], times=40).status == podstep.Status.TIME


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 1, 1]}, "entry 2 is 1, after 1"),
        ({"times": [0, np.nan]}, "not finite"),
        ({"times": []}, "at least one"),
        ({"times": [-1, 0]}, "before the model's start"),
        ({"times": [0, 1e12]}, "past the limit"),
        ({"times": [0, 1], "steps": 1}, "not both"),
        ({"times": [0, 1], "inputs": np.ones((9, 2))}, "9 rows, for 2 times"),
        ({"times": [3, 4], "coefficients": np.zeros(5)}, "must begin at 0"),
    ],
)
def test_times_that_cannot_be_followed_are_refused(loaded, arguments, message):
    with pytest.raises(podstep.PodstepError, match=message):
        loaded("everything").rollout([3, 4], **{"inputs": [5, 6]} | arguments)
