"""Linear systems that a build turns to their eigenvectors, and one that it must leave alone."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import podstep
import podstep_builder
from compiled import Compiled
from podstep.bundle import open_bundle

RANK, STEPS = 20, 80
RNG = np.random.default_rng(0)
SHAPES, SOURCES = RNG.normal(size=(RANK, 45)), RNG.normal(size=(3, RANK))
TURNS = [[[-d, w], [-w, -d]] for d, w in zip(*RNG.uniform(0.05, (0.3, 2.0), (8, 2)).T, strict=True)]
GENERATOR = block_diag(np.diag([-0.03, -0.2, -0.6, -1.5]), *TURNS)
"""Four modes that decay and eight that ring, whose shapes are not orthogonal."""
DAMPING, COUPLING = -0.1 * np.eye(RANK), 0.02 * RNG.normal(size=(RANK, RANK))


def solved(effect, count, seed):
    rng = np.random.default_rng(seed)
    parameters, inputs = rng.uniform(0, 1, (count, 1)), rng.uniform(-1, 1, (count, STEPS, 3))
    states = np.zeros((count, STEPS + 1, RANK))
    for run, (p,) in enumerate(parameters):
        flow = expm(np.c_[np.vstack([GENERATOR + p * effect, SOURCES]), np.zeros((RANK + 3, 3))])
        for k in range(STEPS):
            states[run, k + 1] = np.r_[states[run, k], inputs[run, k]] @ flow[:, :RANK]
    return states @ SHAPES, parameters, inputs


def built(folder, effect, **options):
    snapshots, parameters, inputs = solved(effect, 24, 1)
    data = {"parameters": parameters, "inputs": inputs, "dt": 1.0, "effort": "quick", "jobs": 1}
    return podstep_builder.build(snapshots, folder, **data, **options).bundle


def relative_error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
@pytest.mark.parametrize("continuous", [False, True])
def test_a_step_costs_the_rank_and_fields_go_in_and_out_as_before(tmp_path, continuous):
    path = built(tmp_path, DAMPING, continuous=continuous)
    model, surrogate = podstep.load(path), open_bundle(path).surrogate
    assert model.rank == RANK and model.continuous == continuous
    assert surrogate.stepper.step_program.multiply_adds <= 6 * RANK

    true, parameters, inputs = solved(DAMPING, 3, 2)
    assert relative_error(model.rollout(parameters, inputs).field(), true) < 1e-4
    later = model.rollout(parameters, inputs[:, 30:], initial=true[:, 30])
    assert relative_error(later.field(), true[:, 30:]) < 1e-4
    assert relative_error(model.reconstruct(model.project(true)), true) < 1e-5

    c, field = Compiled(surrogate, tmp_path), np.zeros(45, "f4")
    sim = c.sim()
    assert c("start_from_field", sim, parameters[0].tolist(), true[0, 30].tolist()) >= 0
    assert min(c("step", sim, row.tolist()) for row in inputs[0, 30:35]) >= 0
    c("field", sim, field)
    assert relative_error(field, true[0, 35]) < 1e-4


@pytest.mark.slow
def test_a_parameter_that_couples_the_modes_keeps_the_dense_step(tmp_path):
    surrogate = open_bundle(built(tmp_path, COUPLING, continuous=False)).surrogate
    assert surrogate.space.inverse_gram is None
    assert surrogate.stepper.step_program.multiply_adds > RANK**2
    assert surrogate.description.accuracy.mean < 1e-4
