"""Least squares among dissipative operators."""

import numpy as np
import pytest

from podstep_builder.fit.continuous.dissipation import dissipative

RANK = 4


def fitted(operator, skewed):
    """Return the operator and the mass that fit `rates = states @ operator`."""
    states = np.random.default_rng(0).normal(size=(50, RANK)) * 0.3 ** np.arange(RANK)
    rows = np.hstack([states, states @ operator])
    gram, iterate = rows.T @ rows + 1e-12 * np.eye(2 * RANK), None
    for _ in range(3):
        iterate = dissipative(
            gram, gram[:, RANK:], np.eye(RANK), np.array([skewed, False]), iterate
        )
    return iterate.blocks[0], iterate.mass


def test_conduction_between_unequal_capacities_is_recovered():
    stiffness = 2 * np.eye(RANK) - np.eye(RANK, k=1) - np.eye(RANK, k=-1)
    operator = -stiffness / np.array([1, 3, 2, 5])
    found, mass = fitted(operator, skewed=False)
    np.testing.assert_allclose(found, found.T, atol=1e-12)
    np.testing.assert_allclose(found @ np.linalg.inv(mass), operator, atol=1e-3)


@pytest.mark.parametrize("skewed", [False, True])
def test_no_data_can_make_the_operator_gain_energy(skewed):
    found, mass = fitted(np.random.default_rng(1).normal(size=(RANK, RANK)) + np.eye(RANK), skewed)
    assert np.linalg.eigvalsh(found + found.T).max() < 1e-9
    assert np.linalg.eigvalsh(mass).min() > 1 - 1e-9
