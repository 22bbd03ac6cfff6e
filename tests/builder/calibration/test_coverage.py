"""Each kind of careless design is named, runs off it are flagged, and runs like it are not."""

import re

import numpy as np
import pytest

from designs import RUNS, TIMES, random_levels, random_points, sines, trained_on
from podstep.replay.coverage import Coverage
from podstep_builder.calibration.coverage.novelty import novelty_of
from synthetic import random_surrogate

LINEAR = {"hidden": ()}


def points_of(shares):
    return np.column_stack([1 + 9 * shares[:, 0], 10 ** shares[:, 1]])


def flagged(surrogate, points, inputs):
    """Return the share of these runs that enter a gap."""
    coverage, stepper = Coverage(surrogate), surrogate.stepper
    doubts = coverage.parameter_doubts(points) if coverage.checks_parameters else []
    if coverage.watch_size:
        states = stepper.rollout(stepper.start(points), points, inputs)
        doubts += coverage.input_doubts(states, points, inputs)
    return np.mean(sum((doubt.runs for doubt in doubts), np.zeros(len(points))) > 0)


def on_a_star(rng, runs):
    shares = np.full((runs, 2), 0.5)
    shares[np.arange(runs), np.arange(runs) % 2] = rng.permutation(np.linspace(0, 1, runs))
    return shares


PARAMETER_DESIGNS = {
    "only changed together$": lambda rng, runs: rng.random((runs, 1)) ** [1, 1],
    "along a curve": lambda rng, runs: rng.random((runs, 1)) ** [1, 2],
    "one at a time": on_a_star,
    "'p0' only took the values 1 and 10": lambda rng, runs: np.column_stack(
        [np.arange(runs) % 2, rng.random(runs)]
    ),
    "in 3 separate groups": lambda rng, runs: (
        0.92 * np.eye(3, 2)[np.arange(runs) % 3] + 0.08 * rng.random((runs, 2))
    ),
}


@pytest.mark.parametrize("finding", PARAMETER_DESIGNS)
def test_parameters_off_the_design_are_flagged_until_the_proposed_runs_are_added(finding):
    rng, design = np.random.default_rng(5), PARAMETER_DESIGNS[finding]
    points, inputs = points_of(design(rng, 30)), random_levels(rng, 300)
    surrogate = trained_on(points)
    [gap] = surrogate.description.gaps
    assert re.search(finding, gap.finding)
    assert flagged(surrogate, anywhere := random_points(rng, 300), inputs) > 0.4
    assert "p0 = {:.8g}, p1 = {:.8g}".format(*gap.runs[0]) in gap.remedy
    assert flagged(trained_on(np.vstack([points, gap.runs])), anywhere, inputs) < 0.02


@pytest.mark.parametrize(("scatter", "off"), [(0, 0.005), (0.01, 0.06)])
def test_a_run_just_off_a_line_is_flagged_though_parts_of_the_line_are_less_known(scatter, off):
    rng, along = np.random.default_rng(3), np.r_[np.linspace(0, 0.7, 23), 1]
    points = points_of(np.column_stack([along, (along + scatter * rng.normal(size=24)).clip(0, 1)]))
    surrogate, inputs = trained_on(points, random_levels(rng, 24)), random_levels(rng, 9)
    line = np.linspace(0.1, 0.6, 9)[:, None] * [1, 1]
    assert flagged(surrogate, points_of(line), inputs) == 0
    assert flagged(surrogate, points_of(line + np.array([0, off])), inputs) == 1


@pytest.mark.parametrize(("kind", "narrowed"), [({}, True), (LINEAR, False)])
def test_only_a_nonlinear_model_is_kept_near_the_states_of_its_runs(kind, narrowed):
    before, after = random_surrogate(**kind).state_bounds, trained_on(**kind).state_bounds
    assert (np.ptp(after, axis=0) < np.ptp(before, axis=0)).any() == narrowed


@pytest.mark.slow
def test_parameters_drawn_like_the_trained_ones_are_seldom_flagged():
    rng, shares = np.random.default_rng(4), []
    for design in [*PARAMETER_DESIGNS.values(), lambda rng, runs: rng.random((runs, 2))] * 3:
        points = points_of(design(rng, 24))
        alike = points_of(design(rng, 200)).clip(points.min(axis=0), points.max(axis=0))
        shares.append(flagged(trained_on(points), alike, random_levels(rng, 200)))
    assert np.mean(shares) < 0.02


@pytest.mark.parametrize(("degree", "gaps"), [(1, 0), (3, 1)])
def test_three_levels_are_enough_only_for_a_model_that_is_linear_in_them(degree, gaps):
    grid = points_of(np.mgrid[:3, :3].reshape(2, -1).T / 2)
    assert len(trained_on(np.tile(grid, (2, 1)), degree=degree, **LINEAR).description.gaps) == gaps


def test_there_is_no_gap_between_the_kinds_that_a_parameter_names():
    points = np.column_stack([1 + np.arange(40) % 2, np.repeat(np.geomspace(1, 10, 20), 2)])
    assert trained_on(points, first={"maximum": 2}).description.gaps
    assert not trained_on(points, first={"maximum": 2, "levels": tuple("abc")}).description.gaps


INPUT_DESIGNS = {
    "'u0' and 'u1' only changed together": lambda u, rng: u[..., :1] * [1, 0.5],
    "'u0' and 'u1' only took some combinations": lambda u, rng: 40 * (u[..., :1] / 40) ** [1, 2],
    "'u0' only took the values 0 and 40": lambda u, rng: np.where([1, 0], 40.0 * (u > 20), u),
    "'u0' was never between": lambda u, rng: np.where([1, 0], 39 * (u > 20) + u % 1 / 4, u),
    "'u0' only had one frequency, with a period of 15.7 steps": lambda u, rng: np.where(
        [1, 0], sines(rng, len(u)), u
    ),
    "'u0' only changed smoothly": lambda u, rng: np.where(
        [1, 0], sines(rng, len(u), rng.uniform(0.05, 0.2, (len(u), 1, 1))), u
    ),
    "'u0' never changed during a run": lambda u, rng: np.where([1, 0], u[:, :1], u),
}


@pytest.mark.parametrize("finding", INPUT_DESIGNS)
def test_inputs_unlike_the_trained_ones_are_flagged(finding):
    rng, design = np.random.default_rng(6), INPUT_DESIGNS[finding]
    surrogate = trained_on(inputs=design(random_levels(rng, 40), rng))
    assert [gap.finding[: len(finding)] for gap in surrogate.description.gaps] == [finding]
    points, free = random_points(rng, 200), random_levels(rng, 200)
    assert flagged(surrogate, points, design(free, rng)) < 0.02
    assert flagged(surrogate, points, free) > 0.98


def test_inputs_that_followed_the_state_are_flagged_when_they_do_not():
    rng, stepper = np.random.default_rng(7), trained_on().stepper

    def controlled(points):
        state, inputs = stepper.start(points), random_levels(rng, len(points))
        for k in range(TIMES):
            inputs[:, k, 0] = 20 - 15 * state[:, 1]
            state = stepper.step(state, points, inputs[:, k], inputs[:, k], k)
        return inputs

    points, fresh = random_points(rng, 60), random_points(rng, 100).clip(1.5, 9)
    surrogate = trained_on(points, controlled(points))
    assert "'u0' always followed the state" in surrogate.description.gaps[-1].finding
    assert flagged(surrogate, fresh, controlled(fresh)) < 0.02
    assert flagged(surrogate, fresh, random_levels(rng, 100)) == 1


@pytest.mark.parametrize("kind", [{}, LINEAR])
def test_a_sound_design_has_no_gap_and_so_no_check(kind):
    surrogate = trained_on(**kind)
    assert (surrogate.description.gaps, surrogate.description.warnings) == ((), ())
    assert list(surrogate.trust.results) == ["bands"]


def test_sources_pulsed_one_at_a_time_may_be_mixed_only_in_a_linear_model():
    rng = np.random.default_rng(8)
    pulses = 40 * np.eye(2)[np.arange(40) % 2, None] * (random_levels(rng, 40)[..., :1] > 20)
    linear, nonlinear = trained_on(inputs=pulses, **LINEAR), trained_on(inputs=pulses)
    assert not linear.description.gaps
    assert "assumes that effects add up" in linear.description.warnings[0]
    for inputs in (random_levels(rng), np.full((RUNS, TIMES, 2), 40.0)):
        assert flagged(nonlinear, random_points(rng), inputs) == 1


def test_an_input_that_did_nothing_alone_is_not_taken_for_a_source():
    def deafen(formula):
        formula["tables"]["forcing"][:, 1] = 0

    rng = np.random.default_rng(8)
    pulses = 40 * np.eye(2)[np.arange(40) % 2, None] * (random_levels(rng, 40)[..., :1] > 20)
    surrogate = trained_on(inputs=pulses, edit=deafen, **LINEAR)
    assert flagged(surrogate, random_points(rng), np.full((RUNS, TIMES, 2), 40.0)) == 1


def test_leaving_a_sample_out_and_adding_it_agree_with_fitting_afresh():
    points = np.random.default_rng(9).uniform(-1, 1, (40, 2))
    whole, fewer = (novelty_of(x, np.ones(2, bool), 0.5, 0.05, 1e-3) for x in (points, points[1:]))
    assert whole.left_out[0] == pytest.approx(fewer(points[0])[0])
    np.testing.assert_allclose(fewer.knowing(points[0])(points / 2), whole(points / 2))
