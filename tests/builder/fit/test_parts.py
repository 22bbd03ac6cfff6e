"""The numerical parts of the default fit, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from podstep.stepper import chebyshev_features
from podstep_builder.basis.pod import pod
from podstep_builder.fit.clock import rounded
from podstep_builder.fit.dynamics import Dynamics, Form, samples_of
from podstep_builder.fit.effort import Budget
from podstep_builder.fit.features import graded_degrees, regress
from podstep_builder.fit.network import noisy_samples, random_units, train_hidden
from podstep_builder.fit.polish import polish, rollout_loss
from podstep_builder.fit.regression import LeastSquares, Prior
from podstep_builder.fit.scaling import input_scaling, parameter_scaling
from podstep_builder.fit.split import split_runs
from podstep_builder.fit.stability import allowed_growth, probe_features, radii, stabilise
from podstep_builder.progress import silent
from podstep_builder.trajectories import project_runs
from toy_systems import DT, bump, ensemble_of, heat, random_steps


def unlimited():
    return Budget(1e30, silent)


@pytest.fixture(scope="module")
def ensemble():
    rng, diffusivities = np.random.default_rng(0), np.linspace(0.05, 0.2, 8)
    inputs = [random_steps(rng, 40) for _ in diffusivities]
    runs = [
        heat(k, 40, lambda step, _, u, given=given: 20 * given[step] * bump(0.4) - 2 * u**3)
        for k, given in zip(diffusivities, inputs, strict=True)
    ]
    return ensemble_of(runs, diffusivities[:, None], inputs)


@pytest.fixture(scope="module")
def data(ensemble):
    return project_runs(ensemble.runs, pod(ensemble, ensemble.runs).truncated(5))


def problem_of(ensemble, data, memory=0, noise=1e-4):
    form = Form(
        rank=data.rank,
        parameter_scaling=parameter_scaling(ensemble),
        input_scaling=input_scaling(ensemble),
        ramped=np.array([0]),
        degrees=np.arange(4)[:, None],
        transition_terms=2,
        forcing_terms=3,
        frequencies=np.array([0.07]),
        schedule=np.zeros((1, 0)),
        memory=memory,
    )
    return LeastSquares(form, samples_of(form, data).from_step(memory), Prior(noise))


def with_network(problem, iterations):
    rng = np.random.default_rng(0)
    noisy = replace(problem, samples=noisy_samples(problem.samples, 600, problem.prior.noise, rng))
    return train_hidden(noisy, random_units(noisy, 8, rng), iterations, unlimited())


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


@pytest.mark.parametrize("memory", [0, 2])
def test_the_structured_solve_is_plain_least_squares(ensemble, data, memory):
    problem = problem_of(ensemble, data, memory)
    samples = problem.weighted
    groups = [(samples.states, 2), (samples.drive, 3)]
    blocks = [np.einsum("bf,tbi->tbfi", samples.features[:, :terms], z) for z, terms in groups]
    design = np.hstack([block.reshape(samples.weights.size, -1) for block in blocks])
    ridge = np.diag(np.sqrt(problem.penalty(0)))
    targets = np.vstack([samples.changes.reshape(len(design), -1), ridge @ problem.centre(0)])
    expected = np.linalg.lstsq(np.vstack([design, ridge]), targets, rcond=None)[0]
    assert design @ problem.solve().linear == pytest.approx(design @ expected, abs=1e-8)


@pytest.mark.parametrize("memory", [0, 2])
def test_the_exported_stepper_takes_the_steps_of_the_fit(ensemble, data, memory):
    problem = problem_of(ensemble, data, memory)
    dynamics, samples = with_network(problem, 1).dynamics, samples_of(problem.form, data)
    blank = problem.form.blank
    stepper = dynamics.stepper(7.0, blank.start_coefficients, blank.start_memory)
    expected = dynamics.rollout(samples.states[0], samples)[0][:6].transpose(1, 0, 2)
    inputs = data.inputs[:6].transpose(1, 0, 2)
    states = stepper.rollout(7 * samples.states[0], data.parameters, inputs)
    assert states == pytest.approx(7 * expected, abs=1e-9)


def test_training_the_hidden_layer_beats_random_units(ensemble, data):
    problem = problem_of(ensemble, data)
    assert with_network(problem, 15).loss < 0.1 * with_network(problem, 0).loss


@pytest.mark.parametrize("memory", [0, 1])
def test_the_gradient_of_the_rollout_loss_matches_differences(ensemble, data, memory):
    problem = problem_of(ensemble, data, memory, noise=1e-2)
    dynamics = with_network(problem, 2).dynamics
    direction = 1e-7 * np.random.default_rng(1).normal(size=dynamics.linear.shape)
    ahead, behind = (
        rollout_loss(replace(dynamics, linear=dynamics.linear + step), problem.samples)[0]
        for step in (direction, -direction)
    )
    slope = np.vdot(rollout_loss(dynamics, problem.samples)[1], direction)
    assert (ahead - behind) / 2 == pytest.approx(slope, rel=1e-5)


def test_training_on_rollouts_lowers_their_error(ensemble, data):
    problem = problem_of(ensemble, data)
    before = problem.solve()
    after = polish(before, problem, problem.factor, 40, unlimited())
    assert rollout_loss(after, problem.samples)[0] < 0.7 * rollout_loss(before, problem.samples)[0]


def test_an_unstable_linear_part_is_made_stable_for_all_parameters(ensemble, data):
    problem = problem_of(ensemble, data)
    fitted, probes = problem.solve(), probe_features(problem.form, 100)
    linear = fitted.linear.copy()
    linear[:10] += 0.15 * np.random.default_rng(0).normal(size=(10, 5))
    shaken = Dynamics(problem.form, linear, fitted.hidden)
    assert radii(shaken, probes).max() > 1.1
    calmed, worked = stabilise(shaken, problem.factor, probes, 40, unlimited())
    everywhere = np.column_stack([np.ones(1001), np.linspace(-1, 1, 1001)])
    assert worked
    assert radii(calmed, everywhere).max() <= 1 + 10 * allowed_growth(40)


@pytest.mark.parametrize("frequency", [DT / 0.37, DT * 7 / (2 * np.pi), 1 / 13, DT * 1.3])
def test_a_period_is_rounded_to_what_was_typed(frequency):
    assert rounded(frequency * (1 + 3e-6), 1e-5 * frequency, DT) == pytest.approx(frequency, 1e-14)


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
