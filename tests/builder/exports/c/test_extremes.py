"""Outputs that are not linear, in the generated C."""

import numpy as np
import pytest

import podstep
from compiled import Compiled, CompiledObserver, random_runs
from synthetic import surrogate_of_kind, with_extremes

PARAMETERS, NAN = [3.0, 4.0], float("nan")


@pytest.fixture(scope="module")
def c(tmp_path_factory):
    surrogate = with_extremes(surrogate_of_kind("linear", memory=2))
    return Compiled(surrogate, tmp_path_factory.mktemp("extremes"))


def test_a_batch_and_a_single_run_give_the_extremes_of_their_fields(c):
    assert c("self_test") == 0
    parameters, inputs = random_runs(c.surrogate, 11)
    _, _, states, outputs = c.rollout(parameters, inputs)
    fields = c.surrogate.space.reference + states[..., :5] @ c.surrogate.space.basis.T
    np.testing.assert_allclose(outputs[..., 0], fields.max(axis=-1), 3e-7)
    np.testing.assert_allclose(outputs[..., 4], fields.min(axis=-1), 3e-7)
    np.testing.assert_allclose(outputs, c.surrogate.readout(states[..., :5]), 1e-6)
    np.testing.assert_allclose(c.rollout(parameters[:1], inputs[:1])[3], outputs[:1], 1e-5)


def test_the_observer_gives_their_deviations_and_takes_no_reading_of_them(c):
    observer, model = CompiledObserver(c, PARAMETERS, 1.0, None), podstep.load(c.bundle.origin)
    twin = podstep.Observer(model, PARAMETERS, sensors=["y0", "y1"], noise=0.1)
    assert observer("correct", [300.0, 294.0, 293.0, NAN, NAN, NAN], [0.1] * 6) == -6
    assert observer("correct", [NAN, 294.0, 293.0, NAN, NAN, NAN], [0.1] * 6) >= 0
    twin.correct([294.0, 293.0])
    np.testing.assert_allclose(observer.std()[0], np.asarray(twin.output_std), 1e-4)
