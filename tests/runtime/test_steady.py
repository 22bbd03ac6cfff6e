from dataclasses import replace

import numpy as np
import pytest

from equilibria import UNSETTLED, surrogate_that_is
from hidden_models import hidden_surrogate
from podstep import ExtrapolationWarning, PodstepError, Status


@pytest.mark.parametrize("kind", ["slow", "ringing"])
def test_an_equilibrium_far_beyond_the_horizon_is_exact(model_of, kind):
    rest = model_of(surrogate_that_is(kind, "float64")).steady(inputs=30)
    assert rest.times.shape == (1,) and rest.status == 0
    np.testing.assert_allclose(rest.coefficients, [[0.5, 0.5]], rtol=1e-11)


def test_of_several_equilibria_it_is_the_one_that_a_run_reaches(model_of):
    rest = model_of(surrogate_that_is("two wells")).steady(inputs=20)
    np.testing.assert_allclose(rest.coefficients, [[1, -1]], rtol=1e-6)


@pytest.mark.parametrize("changes", [{}, {"memory": 3, "ramped": (1,)}])
def test_it_is_where_a_long_run_ends(loaded, changes):
    model = loaded("driven", **changes)
    parameters, inputs = [[2, 3], [9, 8], [5, 1]], np.array([[0, 40], [10, 10], [33, 5]])
    end = model.rollout(parameters, inputs[:, None], steps=500).field(steps=[-1])
    rest = model.steady(parameters, inputs)
    np.testing.assert_allclose(rest.field(), end, rtol=1e-6)
    named = model.steady({"p0": 9, "p1": 8}, {"u0": 10, "u1": 10})
    np.testing.assert_array_equal(named.coefficients, rest.coefficients[1])


def test_a_run_that_starts_from_it_stays_there_with_hidden_state_and_feedthrough(model_of):
    model = model_of(hidden_surrogate())
    parameters, inputs = [[v.maximum for v in kind] for kind in (model.parameters, model.inputs)]
    rest = model.steady(parameters, inputs)
    end = model.rollout(parameters, inputs, steps=2000).coefficients[-1]
    warm = model.rollout(parameters, inputs, steps=20, initial=rest).coefficients
    np.testing.assert_allclose(warm, np.tile(end, (21, 1)), atol=1e-4 * np.abs(end).max())


@pytest.mark.parametrize("kind", UNSETTLED)
@pytest.mark.parametrize("level", [20, 30])
def test_no_stable_equilibrium_is_an_error(model_of, kind, level):
    with pytest.raises(PodstepError, match="no stable steady state"):
        model_of(surrogate_that_is(kind)).steady(inputs=level)


def test_a_model_with_a_clock_has_no_steady_state(loaded):
    with pytest.raises(PodstepError, match="depends on the time"):
        loaded("everything").steady([2, 3], [1, 1])


def test_what_training_did_not_cover_is_flagged(model_of):
    narrow = np.outer([-0.6, 0.6], np.ones(2))
    model = model_of(replace(surrogate_that_is("slow"), state_bounds=narrow))
    with pytest.warns(ExtrapolationWarning):
        rest = model.steady(inputs=[[30], [39], [50]])
    assert rest.status.tolist() == [0, Status.STATE, Status.STATE | Status.INPUT]
    with pytest.raises(PodstepError, match="outside the trained range"):
        model.steady(inputs=39, strict=True)
