"""A batch of a model whose step is mostly one product of its inputs goes by blocks of steps."""

from dataclasses import replace

import numpy as np
import pytest

import podstep
from compiled import Compiled, random_runs
from designs import runs_into_every_gap, with_every_gap
from podstep.program import Program, concatenate, port
from podstep.stepper import input_signals
from synthetic import random_surrogate

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")


def in_blocks(surrogate, folder, flags=("-O1",)):
    """Give it a modal step, with more hoisted weights than any width of vector has lanes for."""
    stepper, rng = surrogate.stepper, np.random.default_rng(0)
    n, inputs = stepper.state_size, input_signals(len(stepper.input_scaling.gain), stepper.ramped)
    waves = (inputs @ rng.normal(size=(inputs.width, 1)))[[0] * 140] * rng.normal(size=140)
    signals = concatenate([inputs, waves.map("tanh")])
    weights = port("parameters", 2) @ rng.normal(0, 1e-3, (2, signals.width * n))
    state = port("state", n) * rng.uniform(0.5, 0.9, n) + signals @ weights
    program = Program.of({**stepper.program.results, "next_state": state.operation})
    surrogate = replace(surrogate, stepper=replace(stepper, program=program))
    c = Compiled(surrogate, folder, flags, field=False)
    assert "roll_in_blocks" in (folder / "model.c").read_text()
    return c


@pytest.fixture(scope="module", params=["-O1", pytest.param("-O2", marks=pytest.mark.slow)])
def c(tmp_path_factory, request):
    surrogate = random_surrogate(rank=21, hidden=(), ramped=(1,))
    return in_blocks(surrogate, tmp_path_factory.mktemp("blocks"), [request.param])


@pytest.mark.parametrize("steps", [0, 3, 8, 21])
def test_any_number_of_steps_agrees_with_numpy(c, steps):
    stepper, (parameters, inputs) = c.surrogate.stepper, random_runs(c.surrogate, 3, steps)
    expected = stepper.rollout(stepper.start(parameters), parameters, inputs)
    overall, _, states, outputs = c.rollout(parameters, inputs)
    assert overall == 0
    np.testing.assert_allclose(states, expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(outputs, c.surrogate.readout(expected), rtol=1e-5)


def test_each_run_has_the_status_that_it_has_alone(c):
    (parameters, inputs), initial = random_runs(c.surrogate, 5), np.zeros((5, 21), "f4")
    inputs[1, 20, 0], inputs[2, 10, 0], inputs[3, 30:32, 1] = 50, np.nan, (-3e38, 3e38)
    initial[4, 20] = 400
    _, statuses, states, _ = c.rollout(parameters, inputs, initial)
    alone = [c.rollout(parameters[[i]], inputs[[i]], initial[[i]])[0] for i in range(5)]
    assert statuses.tolist() == alone == [0, 2, -2, -3, 8]
    assert (~np.isnan(states)).any(axis=2).sum(axis=1).tolist() == [51, 51, 11, 31, 51]


def test_gaps_are_flagged_as_in_python(tmp_path):
    c, (parameters, inputs, gaps) = (
        in_blocks(with_every_gap(rank=21), tmp_path),
        runs_into_every_gap(),
    )
    statuses = c.rollout(parameters, inputs)[1]
    assert (statuses & 3).tolist() == gaps
    assert statuses.tolist() == [*podstep.load(c.bundle.origin).rollout(parameters, inputs).status]
