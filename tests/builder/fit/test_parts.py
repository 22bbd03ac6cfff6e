"""The parts that all families share, each against something independent."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from podstep.program.parts import chebyshev_features
from podstep_builder.fit.features import graded_degrees, regress
from podstep_builder.fit.split import split_runs
from toy_systems import bump, ensemble_of, heat


def test_features_are_products_of_chebyshev_polynomials():
    expected = chebval(0.3, [0, 0, 0, 1]) * chebval(-0.8, [0, 0, 1])
    features = chebyshev_features(np.array([0.3, -0.8]), np.array([[0, 0], [3, 2]]))
    assert features == pytest.approx([1, expected])


def test_a_parameter_with_two_levels_gets_no_square():
    degrees = graded_degrees(np.array([1, 9]), np.ones(2), 7)
    assert degrees.tolist() == [[0, 0], [0, 1], [1, 0], [0, 2], [1, 1], [0, 3], [1, 2]]


def test_regression_on_parameters_predicts_a_smooth_function():
    points = np.random.default_rng(0).uniform(-1, 1, (81, 2))
    degrees = graded_degrees(np.array([80, 80]), np.ones(2), 100)
    features = chebyshev_features(np.vstack([points, [0.2, -0.4]]), degrees)
    values = np.exp(points[:, :1] * points[:, 1:])
    terms = regress(features[:-1], degrees, values, 0).operator @ values
    assert features[-1, : len(terms)] @ terms == pytest.approx(np.exp(-0.08), abs=1e-4)


@pytest.mark.parametrize("count", [3, 9, 40])
def test_held_out_runs_lie_inside_the_sample_and_are_never_fitted(count):
    values = np.linspace(0.05, 0.2, count)
    split = split_runs(
        ensemble_of([heat(k, 3, start=bump(0.5)) for k in values], values[:, None]), 0
    )
    assert bool(split.test) == (count == 40)
    assert sorted(split.fitted + split.test) == list(range(count))
    for fold in split.folds:
        assert {0, count - 1} <= set(fold.train)
        assert sorted(fold.train + fold.held) == list(split.fitted)


def test_a_repeated_run_does_not_pass_for_an_unseen_one():
    values = np.repeat(np.linspace(0.05, 0.2, 5), 2)
    split = split_runs(
        ensemble_of([heat(k, 3, start=bump(0.5)) for k in values], values[:, None]), 0
    )
    assert len(split.folds) == 3
    for fold in split.folds:
        assert not set(values[list(fold.held)]) & set(values[list(fold.train)])
