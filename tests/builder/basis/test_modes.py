import numpy as np
import pytest

from made_runs import layout_of, mass_matrix, pulse, source_of
from podstep_builder.basis.gather import gather
from podstep_builder.basis.lift import lift
from podstep_builder.basis.modes import field_errors, pod, refined

MASS = mass_matrix(120)
RUNS = [pulse(speed) for speed in np.linspace(0.02, 0.6, 12)]


@pytest.fixture(scope="module")
def pool():
    return gather(source_of(RUNS, layout_of(MASS)), jobs=1)


def errors_on_the_mesh(space):
    deviations = np.array(RUNS) - space.reference
    missed = deviations - deviations @ (MASS @ space.basis) @ space.basis.T
    squares = [np.einsum("rti,ij,rtj->r", v, MASS.toarray(), v) for v in (missed, deviations)]
    return np.sqrt(squares[0] / squares[1])


def test_errors_in_the_pool_are_those_on_the_mesh(pool):
    basis = pod(pool, pool.runs).truncated(6)
    errors = [field_errors(pool, basis, run, basis.project(run))[0] for run in pool.runs]
    assert errors == pytest.approx(errors_on_the_mesh(lift(pool, basis)), rel=1e-4)


def test_refined_modes_are_orthonormal_and_lower_the_mean_error(pool):
    whole = pod(pool, pool.runs)
    plain, turned = lift(pool, whole.truncated(6)), lift(pool, refined(whole, pool.runs, 6))
    assert turned.basis.T @ MASS @ turned.basis == pytest.approx(np.eye(6), abs=1e-10)
    assert errors_on_the_mesh(turned).mean() < 0.99 * errors_on_the_mesh(plain).mean()
