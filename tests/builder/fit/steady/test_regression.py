from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import RBFInterpolator

from podstep import PodstepError
from podstep.program import port, program_of
from podstep_builder.adaptive.budget import unseen_error
from podstep_builder.basis.lift import lift
from podstep_builder.ensemble.gather import gather
from podstep_builder.fit.steady.gaussian_process import Observations, Posterior, Process
from podstep_builder.fit.steady.kernels import KERNELS, Logarithms, Metric
from podstep_builder.fit.steady.sweep import fit_steady
from podstep_builder.runs.readers import from_arrays
from podstep_builder.study.data import DataOptions
from podstep_builder.study.settings import FitSettings

X = np.linspace(0, 1, 20)
RNG = np.random.default_rng(0)
POINTS = np.column_stack([RNG.uniform(-1, 1, (12, 2)), np.resize([-1, 0.8], 12)])
SEEN = Observations(POINTS, RNG.normal(size=(12, 3)), Logarithms(np.array([0.7, 0, 0])), 1e-15)
METRIC = Metric(
    np.array([0.3, 0, -1]), np.array([0.6, 0, 0]), np.array([0.2, -0.3, 0]), 0.2 - np.eye(3) / 5, -5
)
TREND = np.array([[0, 0, 0], [1, 0, 0]])


def fin(p):
    m = np.sqrt(p[:, :1] / p[:, 1:2])
    return p[:, 2:] * np.cosh(m * (1 - X)) / np.cosh(m)


def fitted(function, parameters):
    """Return the error that the folds show, and the model as a function."""
    values, options = function(parameters), DataOptions(steady=True)
    ensemble = gather(from_arrays(values, parameters=parameters, options=options), jobs=1)
    fit = fit_steady(ensemble, FitSettings())
    space = lift(ensemble, fit.basis)
    return unseen_error(
        ensemble, fit
    ), lambda p: space.reference + fit.stepper.start(p) @ space.basis.T


def error(model, function, points):
    true = function(points)
    return np.mean(
        np.linalg.norm(model(points) - true, axis=1) / np.linalg.norm(true - true.mean(0), axis=1)
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_gradient_of_the_likelihood_is_that_of_finite_differences(kernel):
    def loss(vector):
        return Posterior(Process(kernel, METRIC.with_vector(vector), TREND), SEEN).loss

    nudges = 1e-4 * np.eye(len(METRIC.vector))
    slopes = [(loss(METRIC.vector + h) - loss(METRIC.vector - h)) / 2e-4 for h in nudges]
    found = Posterior(Process(kernel, METRIC, TREND), SEEN).gradient().vector
    assert_allclose(found, slopes, atol=1e-5)


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_miss_is_that_of_the_program_without_the_run(kernel):
    process = Process(kernel, METRIC, TREND)
    rest = Observations(SEEN.scaled[1:], SEEN.values[1:], SEEN.logarithms, 1e-15)
    program = program_of(mean=Posterior(process, rest).mean(port("parameters", 3), 3))
    predicted = program(parameters=SEEN.scaled[0])["mean"]
    assert_allclose(SEEN.values[0] - predicted, Posterior(process, SEEN).misses[0], rtol=1e-8)


@pytest.mark.parametrize("count", [2, 3, 9])
def test_a_straight_response_is_exact_even_where_a_run_lies_at_the_mean(count):
    def line(p):
        return 293 + p * X

    stated, model = fitted(line, np.linspace(1, 3, count)[:, None])
    assert_allclose(model(np.array([[1.3]])), line(np.array([[1.3]])), rtol=1e-12)
    assert count == 2 or stated < 1e-6


@pytest.mark.slow
def test_powers_and_products_of_parameters_are_learned_far_better_than_by_splines():
    low, high = np.array([1, 1, 20]), np.array([10, 8, 80])
    points, fresh = (
        np.random.default_rng(s).uniform(0.1 * s, 1 - 0.1 * s, (30, 3)) for s in (0, 1)
    )
    stated, model = fitted(fin, low + points * (high - low))
    spline = RBFInterpolator(points, fin(low + points * (high - low)), kernel="quintic")
    fresh = low + fresh * (high - low)
    real = error(model, fin, fresh)
    assert real < error(lambda p: spline((p - low) / (high - low)), fin, fresh) / 20
    assert stated / 10 < real < 5 * stated


@pytest.mark.slow
def test_a_grid_states_the_error_between_its_levels():
    def waves(p):
        return np.sin(4 * p[:, :1] * X) + np.cos(5 * p[:, 1:] * X)

    stated, model = fitted(waves, np.array(list(product(np.linspace(0, 1, 4), repeat=2))))
    assert stated > error(model, waves, np.random.default_rng(0).random((50, 2))) > 1e-3


def test_between_only_two_levels_a_parameter_acts_in_a_straight_line():
    def response(p):
        return p[:, 1:] * np.exp(-p[:, :1] * X)

    model = fitted(response, np.array(list(product(np.linspace(1, 2, 5), [1.0, 9.0]))))[1]
    assert error(model, response, np.array([[1.1, 5], [1.6, 3], [1.9, 7]])) < 1e-3


def test_runs_that_no_parameter_sets_apart_are_refused():
    with pytest.raises(PodstepError, match="no parameter sets the runs apart"):
        fitted(lambda p: np.eye(4, 9), np.ones((4, 2)))
