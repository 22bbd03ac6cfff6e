import numpy as np
import pytest
from numpy.testing import assert_allclose

import podstep
from compiled import Compiled
from equilibria import UNSETTLED, surrogate_that_is
from hidden_models import hidden_surrogate

OUTSIDE_INPUTS, BAD_INPUTS, NO_STEADY_STATE = 2, -2, -8


def test_it_is_the_equilibrium_of_the_runtime_and_a_step_stays_there(compiled):
    c = compiled("driven")
    model, sim = podstep.load(c.folder / "model.podstep"), c.sim()
    assert c("steady", sim, [2.0, 3.0], [30.0, 5.0]) == 0 and sim["steps"] == 0
    rest = model.steady([2, 3], [30, 5]).coefficients[0]
    assert_allclose(sim["state"], rest, atol=1e-5)
    assert c("step", sim, [30.0, 5.0]) == 0
    assert_allclose(sim["state"], rest, atol=1e-5)
    assert c("steady", sim, [2.0, 3.0], [41.0, 5.0]) == OUTSIDE_INPUTS
    assert c("steady", sim, [2.0, 3.0], [np.nan, 5.0]) == BAD_INPUTS


@pytest.mark.slow
def test_with_hidden_state_and_feedthrough_it_is_the_runtimes(tmp_path):
    c = Compiled(hidden_surrogate(), tmp_path, ["-O0"])
    model, sim = podstep.load(tmp_path / "model.podstep"), c.sim()
    parameters, inputs = [[v.maximum for v in kind] for kind in (model.parameters, model.inputs)]
    assert c("steady", sim, parameters, inputs) >= 0
    rest = model.start(parameters, initial=model.steady(parameters, inputs)).get_state().state
    assert_allclose(sim["state"], rest, atol=1e-4 * np.abs(rest).max())


def test_a_model_with_a_clock_has_none(compiled):
    c = compiled("everything")
    assert c("steady", c.sim(), [2.0, 3.0], [30.0, 5.0]) == NO_STEADY_STATE


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "level", "exact"),
    [("slow", 30.0, [0.5, 0.5]), ("ringing", 30.0, [0.5, 0.5]), ("two wells", 20.0, [1, -1])],
)
def test_it_is_the_exact_one(tmp_path, kind, level, exact):
    c = Compiled(surrogate_that_is(kind), tmp_path, ["-O0"])
    sim = c.sim()
    assert c("steady", sim, None, [level]) == 0
    assert_allclose(sim["state"], exact, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", UNSETTLED)
def test_no_stable_equilibrium_fails_and_leaves_the_simulation(tmp_path, kind):
    c = Compiled(surrogate_that_is(kind), tmp_path, ["-O0"])
    sim = c.sim([])
    before = sim.tobytes()
    for level in (20.0, 30.0):
        assert c("steady", sim, None, [level]) == NO_STEADY_STATE
    assert sim.tobytes() == before
