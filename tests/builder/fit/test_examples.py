"""The README's claim on the examples, from the solver to the replayed bundle."""

import pytest

import podstep
import podstep_builder


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["advection1d", "advection2d", "nonaffine", "burgers", "porous", "plate"]
)
def test_an_example_is_within_the_default_tolerance_on_runs_that_took_no_part(name, tmp_path):
    accuracy = podstep.load(podstep_builder.build(name, tmp_path, jobs=1).bundle).accuracy
    assert accuracy.method == "held-out"
    assert accuracy.mean < 1e-4
