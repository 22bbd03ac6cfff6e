import numpy as np
import pytest

from made_runs import layout_of, mass_matrix, pulse, source_of
from podstep_builder.basis.lift import lift
from podstep_builder.basis.pod import field_errors, pod, refined
from podstep_builder.ensemble.gather import gather

MASS = mass_matrix(120)
RUNS = [pulse(speed) for speed in np.linspace(0.02, 0.6, 12)]


@pytest.fixture(scope="module")
def ensemble():
    return gather(source_of(RUNS, layout_of(MASS)), jobs=1)


def errors_on_the_mesh(space):
    deviations = np.array(RUNS) - space.reference
    missed = deviations - deviations @ (MASS @ space.basis) @ space.basis.T
    squares = [np.einsum("rti,ij,rtj->r", v, MASS.toarray(), v) for v in (missed, deviations)]
    return np.sqrt(squares[0] / squares[1])


def test_errors_in_the_ensemble_are_those_on_the_mesh(ensemble):
    basis = pod(ensemble, ensemble.runs).truncated(6)
    errors = [field_errors(ensemble, basis, run, basis.project(run))[0] for run in ensemble.runs]
    assert errors == pytest.approx(errors_on_the_mesh(lift(ensemble, basis)), rel=1e-4)


def test_refined_modes_are_orthonormal_and_lower_the_mean_error(ensemble):
    whole = pod(ensemble, ensemble.runs)
    plain, turned = (
        lift(ensemble, whole.truncated(6)),
        lift(ensemble, refined(whole, ensemble.runs, 6)),
    )
    assert turned.basis.T @ MASS @ turned.basis == pytest.approx(np.eye(6), abs=1e-10)
    assert errors_on_the_mesh(turned).mean() < 0.99 * errors_on_the_mesh(plain).mean()
