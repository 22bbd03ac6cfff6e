"""A start is flagged where the step's linear term has an eigenvalue outside the unit circle."""

from dataclasses import replace

import numpy as np
import pytest

import podstep
from compiled import Compiled
from designs import ERROR, TIMES
from podstep.program import Expression, program_of
from podstep_builder.calibration.bands import Misses
from podstep_builder.calibration.bounds import Covered
from podstep_builder.calibration.coverage.probing import steps_of
from podstep_builder.calibration.instability import _linear_term
from podstep_builder.calibration.trust import with_trust
from synthetic import random_surrogate

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")


def radii(stepper, points):
    zeros = np.zeros(stepper.state_size)
    slopes = [stepper.jacobians(zeros, p, np.zeros(0), np.zeros(0), 0)[1]["state"] for p in points]
    return np.abs(np.linalg.eigvals(slopes)).max(axis=1)


def test_the_linear_term_is_found_through_slices_and_scalings():
    stepper = random_surrogate(hidden=(), inputs=0, memory=2).stepper
    results = {name: Expression.of(x) for name, x in stepper.program.results.items()}
    results["next_state"] = results["next_state"][[2, 0, 1, 1, 6, 5, 4]] * np.arange(1.0, 8)
    stepper, point = replace(stepper, program=program_of(**results)), np.array([3.0, 4.0])
    term = program_of(term=_linear_term(stepper))(parameters=stepper.parameter_scaling(point))
    slopes = stepper.jacobians(np.ones(7), point, np.zeros(0), np.zeros(0), 0)[1]["state"]
    np.testing.assert_allclose(term["term"], slopes.ravel(), atol=1e-12)


def test_with_ten_parameters_unstable_corners_are_flagged_at_the_start_in_python_and_c(tmp_path):
    def tilt(formula):
        formula["tables"]["transition"] = np.outer([-0.2, *[0.03] * 10], np.eye(3)).reshape(
            11, 3, 3
        )

    surrogate = random_surrogate(rank=3, parameters=10, inputs=0, degree=1, hidden=(), edit=tilt)
    rng, stepper = np.random.default_rng(0), surrogate.stepper
    points, inputs = rng.uniform(1, 10, (100, 10)), np.zeros((100, TIMES, 0))
    states = stepper.rollout(stepper.start(points), points, inputs)
    steps = steps_of(states, points, inputs, np.full(100, TIMES))
    covered = Covered(np.stack([states.min((0, 1)), states.max((0, 1))]), states[0], steps)
    scored = [Misses(point, np.zeros((TIMES, 3)), states[0]) for point in points]
    c = Compiled(with_trust(surrogate, covered, (ERROR,) * 3, [], scored), tmp_path, ["-O0"])
    model = podstep.load(tmp_path / "model.podstep")
    diagonal = np.outer([5, 7, 9.5, 10], np.ones(10))
    expected = (radii(stepper, diagonal) > 1).tolist()
    assert expected == [False, False, True, True]
    assert model.rollout(diagonal, steps=0).status.tolist() == expected
    assert [c("start", c.sim(), point.tolist()) for point in diagonal] == expected
    with pytest.raises(podstep.PodstepError, match="unstable at these parameters"):
        model.start(diagonal[-1], strict=True)
