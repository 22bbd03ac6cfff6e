"""What a bundle says of its ranges, its time limit and its noise follows from the runs."""

import numpy as np
import pytest
from scipy import sparse

from podstep.variables import Field
from podstep_builder.basis.pod import Basis
from podstep_builder.calibration.assemble import assemble
from podstep_builder.calibration.bounds import covered_states
from podstep_builder.calibration.outputs import reduced_outputs
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.result import Fit
from podstep_builder.runs.run import Layout, Variable
from synthetic import random_surrogate

FACTOR = 1e-3 * np.array([[1.0, 0.0], [2.0, 0.5]])
PARAMETERS = np.array([[1.3, 1.1], [6.0, 5.0], [4.0, 9.0]])


def assembled(steps=10, lasting=1, **kind):
    """Assemble a stepper from its own runs, each step of which is pushed by known noise."""
    stepper, rng = random_surrogate(rank=2, **kind).stepper, np.random.default_rng(0)
    count = len(stepper.input_scaling.gain)
    inputs = rng.uniform(0, 40, (steps + 1, 3, count))
    states = [stepper.start(PARAMETERS)]
    for k in range(steps):
        if k % lasting == 0:
            pushed = rng.normal(size=(3, 2)) @ FACTOR.T
        states.append(stepper.step(states[-1], PARAMETERS, inputs[k], inputs[k + 1], k) + pushed)
    cases = zip(PARAMETERS, inputs.swapaxes(0, 1), np.swapaxes(states, 0, 1), strict=True)
    runs = tuple(ReducedRun("run", None, *case, np.zeros((steps + 1, 1))) for case in cases)
    layout = Layout((Field("u", "", 0, 2),), (sparse.eye_array(2, format="csr"),), "uniform")
    declared = tuple(Variable(name, range=(1.0, 10.0)) for name in "ab")
    signals = tuple(Variable(f"u{i}") for i in range(count))
    ensemble = Ensemble("p", layout, declared, signals, 1.0, 0.0, np.zeros(2), (np.eye(2),), runs)
    basis = Basis(np.zeros(2), np.eye(2), np.ones(2), np.ones(2))
    fit = Fit(basis, stepper, (0, 1, 2), None, (), True, False, 0.0, {})
    return assemble(
        ensemble, fit, reduced_outputs(ensemble, {}), covered_states(ensemble, fit)
    ), np.array(states)


def test_a_declared_end_counts_only_if_a_run_comes_near_it():
    ranges = [(p.minimum, p.maximum) for p in assembled()[0].description.parameters]
    assert ranges == [(1, 6), (1, 10)]


def test_the_process_noise_is_that_of_one_step_and_the_bounds_hold_the_runs():
    surrogate, states = assembled(steps=400)
    covariance = surrogate.process_noise @ surrogate.process_noise.T
    # White errors need no inflation, but for the chance by which one run is the worst.
    inflation = covariance[0, 0] / FACTOR[0, 0] ** 2
    assert 0.9 < inflation < 1.6
    np.testing.assert_allclose(covariance, inflation * FACTOR @ FACTOR.T, rtol=0.1)
    low, high = surrogate.state_bounds
    assert ((low < states) & (states < high)).all()
    assert (high - low < 5 * np.ptp(states, axis=(0, 1))).all()


def test_errors_that_persist_raise_the_process_noise():
    # A step keeps 0.8 of the state, so a lasting push has (1 + 0.8) / (1 - 0.8) times the variance.
    noise = assembled(steps=400, lasting=20, hidden=())[0].process_noise
    assert 4 < np.square(noise).sum() / np.square(FACTOR).sum() < 15


@pytest.mark.parametrize(
    ("kind", "trusted"),
    [
        ({}, None),
        ({"inputs": 0}, 10),
        ({"inputs": 0, "frequencies": (0.1,)}, None),
        ({"schedule": 1}, 10),
    ],
)
def test_time_is_limited_unless_the_system_is_driven(kind, trusted):
    assert assembled(**kind)[0].description.trusted_steps == trusted
