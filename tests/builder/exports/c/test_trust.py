"""The C flags the gaps that Python does, and gives the same bands."""

import numpy as np
import pytest

import podstep
from compiled import Compiled
from designs import runs_into_every_gap, with_every_gap
from synthetic import random_surrogate

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")


@pytest.mark.parametrize("precision", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
def test_statuses_and_bands_are_those_of_python(tmp_path, precision):
    c = Compiled(with_every_gap(precision=precision), tmp_path)
    parameters, inputs, statuses = runs_into_every_gap()
    assert c.rollout(parameters, inputs)[1].tolist() == statuses
    expected = podstep.load(tmp_path / "model.podstep").rollout(parameters, inputs).bands
    sim, bands = c.sim(), np.zeros(3, c.real)
    for i in reversed(range(len(inputs))):
        status = c("start", sim, parameters[i].tolist())
        for k, row in enumerate(inputs[i]):
            status |= c("step", sim, row.tolist())
            assert c("bands", sim, bands) == 0
            np.testing.assert_allclose(bands, np.asarray(expected)[i, k + 1], rtol=0.01)
        assert status == statuses[i]


def test_a_model_without_bands_gives_nan_and_fails(tmp_path):
    c = Compiled(random_surrogate(hidden=()), tmp_path, flags=["-O0"])
    bands = np.zeros(3, c.real)
    assert c("bands", c.sim([3.0, 4.0]), bands) < 0
    assert np.isnan(bands).all()
