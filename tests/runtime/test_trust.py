import warnings
from dataclasses import replace

import numpy as np
import pytest

import podstep
from podstep import ExtrapolationWarning, Status
from podstep.replay.trust import trusted_range
from podstep.variables import Parameter
from synthetic import surrogate_of_kind, with_tables

pytestmark = pytest.mark.filterwarnings("error")

DEPARTURES = [
    (Status.PARAMETER, {"parameters": [11, 4]}, r"'p0' is 11 W/\(m K\).*range 1 to 10 W"),
    (Status.INPUT, {"inputs": [5, -1]}, "'u1' is -1 W.*range 0 to 40 W"),
    (Status.TIME, {"steps": 51}, r"time is 25.5 s.*range 0 to 25 s"),
    (Status.STATE, {"coefficients": [0, 90, 0, 0, 0], "steps": 2}, "Entry 1 .* 90 .*-20 to 20"),
]
USUAL = {"parameters": [3, 4], "inputs": [5, 6], "steps": 50}


def by_steps(model, inputs, steps, **start):
    sim = model.start(**start)
    for _ in range(steps):
        assert sim.step(inputs) == sim.status
    return sim


def described(surrogate, **changes):
    return replace(surrogate, description=replace(surrogate.description, **changes))


@pytest.mark.parametrize("go", [podstep.Model.rollout, by_steps])
@pytest.mark.parametrize(("status", "change", "message"), DEPARTURES)
def test_a_departure_sets_its_bit_and_warns_once_or_raises(loaded, go, status, change, message):
    model = loaded("everything")
    assert go(model, **USUAL, strict=True).status == 0
    with pytest.warns(ExtrapolationWarning, match=message) as caught:
        assert go(model, **USUAL | change).status == status
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(podstep.PodstepError, match=message):
        go(model, **USUAL | change, strict=True)


def test_each_variable_has_its_own_warning_and_the_status_clears(loaded):
    sim = loaded().start([3, 4])
    with pytest.warns(ExtrapolationWarning) as caught:
        statuses = [sim.step(u) for u in ([41, 5], [42, 5], [5, 5], [43, 44], [5, 45])]
    assert statuses == [2, 2, 0, 2, 2]
    assert [str(warning.message)[10:20] for warning in caught] == ["'u0' is 41", "'u1' is 44"]


def test_a_state_that_strays_while_stepping_is_flagged(model_of):
    surrogate = surrogate_of_kind("linear")
    model = model_of(replace(surrogate, state_bounds=surrogate.state_bounds / 40))
    with pytest.warns(ExtrapolationWarning, match="of the state"):
        run = model.rollout([3, 4], [5, 6])
    outside = (np.abs(run.coefficients) > 0.5).any(axis=1)
    sim, careful = model.start([3, 4]), model.start([3, 4], strict=True)
    with pytest.warns(ExtrapolationWarning, match=f"at step {outside.argmax()}"):
        assert [sim.step([5, 6]) for _ in range(50)] == (8 * outside[1:]).tolist()
    with pytest.raises(podstep.PodstepError, match="of the state"):
        careful.advance(25, [5, 6])
    assert careful.steps == 0


def test_a_batch_has_a_status_for_each_run(loaded):
    inputs = np.full((4, 10, 2), 5.0)
    inputs[2:, 7, 0] = 41
    with pytest.warns(ExtrapolationWarning):
        run = loaded().rollout([[3, 4], [11, 4], [3, 4], [3, 11]], inputs)
    assert run.status.tolist() == [0, 1, 2, 3]


def test_rounding_at_the_ends_of_a_range_is_no_departure(model_of):
    surrogate = surrogate_of_kind("driven")
    ranges = (Parameter("a", "", 1.3, 1.3), Parameter("b", "", 1e-9, 9.1))
    model = model_of(described(surrogate, parameters=ranges))
    assert model.rollout(np.float32([1.3, 9.1]), [0.3 - 0.1 - 0.2, 40], steps=1).status == 0
    with pytest.raises(podstep.PodstepError, match="'b' is 9e-10"):
        model.start([1.3, 0.9e-9], strict=True)


def test_values_that_no_step_uses_are_not_judged(loaded):
    model = loaded("everything")
    assert model.rollout([3, 4], [[5, 6], [99, 6], [np.nan, 99]], steps=1).status == 0
    assert model.start([3, 4]).step([5, 6], next_inputs=[99, 6]) == 0


def test_a_warning_that_is_made_an_error_leaves_the_state(loaded):
    sim = loaded().start([3, 4])
    before = sim.coefficients
    with pytest.raises(ExtrapolationWarning):
        sim.step([41, 5])
    assert (sim.steps, sim.coefficients.tolist()) == (0, before.tolist())


def test_divergence_is_an_error_also_after_a_warning(model_of):
    model = model_of(surrogate_of_kind("linear", edit=with_tables(transition=9 * np.eye(5)[None])))
    with pytest.raises(podstep.PodstepError, match=r"not finite at step \d\d"):
        model.rollout([3, 4], [5, 6])
    sim = model.start([3, 4])
    with warnings.catch_warnings(action="ignore"), pytest.raises(podstep.PodstepError):
        for _ in range(50):
            sim.step([5, 6])
    assert 1e37 < np.abs(sim.coefficients).max() < np.inf


def test_an_initial_snapshot_far_outside_the_basis_is_doubted(loaded):
    model = loaded()
    snapshot, noise = model.reconstruct(np.ones(5)), np.random.default_rng(0).normal(size=30)
    assert model.start([3, 4], initial=snapshot + 0.01 * noise).status == 0
    assert model.start([3, 4], initial=model.reconstruct(np.zeros(5)) + 0.01 * noise).status == 0
    with pytest.warns(ExtrapolationWarning, match="outside the basis"):
        run = model.rollout([3, 4], [5, 6], initial=[snapshot, snapshot + 2 * noise])
    assert run.status.tolist() == [0, 8]


def test_a_model_that_forgets_its_start_says_so_for_a_new_one(model_of):
    model = model_of(described(surrogate_of_kind("driven"), follows_initial=False))
    assert model.start([3, 4], initial=model.start([3, 4]).field()).status == 0
    with pytest.warns(ExtrapolationWarning, match="does not follow"):
        model.start([3, 4], initial=model.reconstruct(np.ones(5)))


def test_a_model_that_needs_a_start_says_so_without_one(model_of):
    model = model_of(described(surrogate_of_kind("driven"), needs_initial=True))
    assert model.rollout([3, 4], [5, 6], coefficients=np.ones(5)).status == 0
    with pytest.warns(ExtrapolationWarning, match="Without initial="):
        model.rollout([3, 4], [5, 6])


def test_a_model_that_has_seen_one_start_doubts_any_other(model_of):
    model = model_of(described(surrogate_of_kind("driven"), start_slack=0.01))
    learned = model.start([3, 4]).coefficients
    with pytest.warns(ExtrapolationWarning, match="not the one that training runs.*get_state"):
        run = model.rollout([3, 4], [5, 6], coefficients=learned + np.c_[[0.004, 0.005]])
    assert run.status.tolist() == [0, 8]


def test_a_snapshot_is_held_to_the_slack_that_the_bundle_states(model_of):
    surrogate = described(surrogate_of_kind("driven"), basis_slack=1e-4)
    model, space = model_of(surrogate), surrogate.space
    across = np.random.default_rng(0).normal(size=30)
    across -= space.basis @ (space.basis.T @ (space.weights.values * across))
    across /= np.sqrt(space.weights.values @ across**2)
    snapshot = space.reference + space.basis @ np.full(5, 3.0)
    with pytest.warns(ExtrapolationWarning, match=r"misses 0.0016% of"):
        run = model.rollout([3, 4], [5, 6], initial=snapshot + np.c_[[0.9e-4, 1.1e-4]] * across)
    assert run.status.tolist() == [0, 8]


def test_the_slack_of_a_narrow_range_far_from_zero_is_narrow_too():
    low, high = trusted_range(Parameter("frequency", "Hz", 1e9, 1e9 + 100))
    assert 1e9 - 1 < low < 1e9 and 1e9 + 100 < high < 1e9 + 101
