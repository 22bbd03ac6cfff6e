"""The default fit, through the exported bundle, on systems that none of the examples resemble."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import podstep
import podstep_builder
from toy_systems import DT, X, bump, heat, random_shape, random_steps, wave

DIFFUSIVITIES = np.linspace(0.05, 0.2, 9)


@pytest.fixture
def built(tmp_path, monkeypatch):
    """Build from arrays, without the time that drawing the report takes."""
    monkeypatch.setattr("podstep_builder.report.page.render_page", lambda *_: "")

    def build(snapshots, parameters=None, **options):
        if parameters is not None:
            options["parameters"] = np.reshape(parameters, (len(parameters), -1))
        options = {"effort": "quick", "dt": DT, **options}
        return podstep.load(podstep_builder.build(snapshots, tmp_path, **options).bundle)

    with warnings.catch_warnings(action="ignore", category=podstep.ExtrapolationWarning):
        yield build


def error(predicted, true):
    return np.linalg.norm(predicted - true) / np.linalg.norm(true - true[0])


def warmed(diffusivity, steps=60):
    return heat(diffusivity, steps, lambda *_: bump(0.3))


def driven(diffusivity, inputs, cooling=0.0):
    def source(step, _, u):
        return 10 * inputs[step] * bump(0.4) - cooling * u**3

    return heat(diffusivity, len(inputs), source)


def test_a_linear_system_is_predicted_to_the_tolerance(built):
    model = built([warmed(k) for k in DIFFUSIVITIES], DIFFUSIVITIES)
    assert error(model.rollout([0.137]).field(), warmed(0.137)) < 1e-4
    assert model.accuracy.mean < 1e-4


@pytest.mark.slow
def test_a_looser_tolerance_gives_a_smaller_model(built):
    runs = [warmed(k) for k in DIFFUSIVITIES]
    loose, tight = (built(runs, DIFFUSIVITIES, tolerance=x) for x in (1e-2, 1e-5))
    assert loose.rank < tight.rank
    assert 1e-5 < error(loose.rollout([0.137]).field(), warmed(0.137)) < 1e-2
    assert error(tight.rollout([0.137]).field(), warmed(0.137)) < 1e-5


@pytest.mark.slow
def test_a_nonlinear_system_follows_inputs_of_a_new_kind_for_long(built):
    rng = np.random.default_rng(0)
    diffusivities, inputs = np.linspace(0.05, 0.2, 24), [random_steps(rng, 80) for _ in range(24)]
    runs = [driven(k, u, cooling=2) for k, u in zip(diffusivities, inputs, strict=True)]
    model = built(runs, diffusivities, inputs=inputs, tolerance=1e-3)
    sine = 0.5 + 0.4 * np.sin(0.2 * np.arange(1600))[:, None]
    assert error(model.rollout([0.11], inputs=sine).field(), driven(0.11, sine, cooling=2)) < 2e-3


def test_one_driven_run_is_enough_for_a_linear_system(built):
    rng = np.random.default_rng(0)
    inputs, fresh = random_steps(rng, 300), random_steps(rng, 300)
    model = built([driven(0.1, inputs)], inputs=[inputs])
    real = error(model.rollout(inputs=fresh).field(), driven(0.1, fresh))
    assert model.accuracy.mean / 3 < real < min(3e-4, 3 * model.accuracy.mean)


def test_an_unnamed_force_is_in_phase_after_ten_million_steps(built, tmp_path):
    def forced(diffusivity, steps):
        return heat(diffusivity, steps, lambda _, t, u: bump(0.3) * np.sin(2 * np.pi * t / 0.37))

    model = built([forced(k, 80) for k in DIFFUSIVITIES], DIFFUSIVITIES)
    assert "with a period of 0.37." in (tmp_path / "report.json").read_text()
    # The force repeats every 37 steps, and after 370 the start is forgotten.
    late = 37 * 270_270
    sim = model.start([0.137])
    sim.set_state(replace(sim.get_state(), steps=late))
    for _ in range(370):
        sim.step()
    true = forced(0.137, 370)
    assert np.linalg.norm(sim.field() - true[-1]) < 1e-3 * np.linalg.norm(true[-37:], axis=1).max()


@pytest.mark.slow
def test_an_unnamed_force_is_found_beside_inputs(built):
    rng = np.random.default_rng(0)

    def forced(diffusivity, inputs):
        def source(step, time, _):
            return 8 * bump(0.3) * np.sin(7 * time) + 5 * inputs[step] * bump(0.7)

        return heat(diffusivity, len(inputs), source)

    inputs = [random_steps(rng, 120) for _ in DIFFUSIVITIES]
    model = built(list(map(forced, DIFFUSIVITIES, inputs)), DIFFUSIVITIES, inputs=inputs)
    fresh = random_steps(rng, 2000)
    assert error(model.rollout([0.137], inputs=fresh).field(), forced(0.137, fresh)) < 3e-4


@pytest.mark.slow
def test_a_force_that_switches_on_and_off_is_learned_as_a_schedule(built):
    rng = np.random.default_rng(0)

    def forced(diffusivity, inputs):
        def source(step, *_):
            return 8 * bump(0.3) * (15 <= step < 37) + 5 * inputs[step] * bump(0.7)

        return heat(diffusivity, len(inputs), source)

    diffusivities, inputs = np.linspace(0.05, 0.2, 24), [random_steps(rng, 60) for _ in range(24)]
    model = built(list(map(forced, diffusivities, inputs)), diffusivities, inputs=inputs)
    fresh = random_steps(rng, 60)
    assert error(model.rollout([0.137], inputs=fresh).field(), forced(0.137, fresh)) < 3e-3


def test_a_wave_seen_through_its_displacement_follows_a_new_initial_state(built):
    rng, speeds = np.random.default_rng(0), np.linspace(0.5, 1, 24)
    model = built([wave(c, 80, random_shape(rng), damping=0.3) for c in speeds], speeds)
    start = random_shape(rng)
    predicted = model.rollout([0.77], initial=start).field()
    assert error(predicted, wave(0.77, 80, start, damping=0.3)) < 3e-4


@pytest.mark.slow
def test_an_undamped_wave_neither_grows_nor_dies(built):
    speeds, start = np.linspace(0.5, 1, 9), np.sin(np.pi * X) ** 3
    model = built([wave(c, 120, start) for c in speeds], speeds)
    peaks = np.abs(model.rollout([0.77], steps=12_000).field()[-600:]).max()
    assert 0.8 < peaks < 1.2


def test_an_initial_state_that_depends_on_a_parameter_need_not_be_given(built):
    def cooling(centre):
        return heat(0.05, 40, start=bump(centre, 0.2))

    centres = np.linspace(0.4, 0.6, 13)
    model = built([cooling(centre) for centre in centres], centres)
    assert error(model.rollout([0.487]).field(), cooling(0.487)) < 2e-4


def test_runs_may_differ_in_length_and_a_parameter_may_never_vary(built):
    lengths = [60, 25, 40, 90, 33, 70, 21, 55, 80]
    parameters = np.column_stack([DIFFUSIVITIES, np.full(9, 3.0)])
    model = built(list(map(warmed, DIFFUSIVITIES, lengths)), parameters)
    assert error(model.rollout([0.137, 3.0]).field(), warmed(0.137, 90)) < 2e-4


@pytest.mark.slow
def test_ten_parameters(built):
    def run(p):
        sources = sum((0.5 + p[k]) * bump(k / 9) / k for k in range(1, 9))
        return heat(0.08 + 0.04 * p[0], 30, lambda step, time, u: sources - (1 + p[9]) * u)

    parameters = np.random.default_rng(0).random((101, 10))
    model = built([run(p) for p in parameters[1:]], parameters[1:], tolerance=1e-3)
    assert error(model.rollout(parameters[0]).field(), run(parameters[0])) < 2e-3


def test_units_and_offsets_do_not_change_the_result(built):
    rng = np.random.default_rng(0)
    inputs = np.array([random_steps(rng, 60) for _ in DIFFUSIVITIES])
    runs, fresh = np.array(list(map(driven, DIFFUSIVITIES, inputs))), random_steps(rng, 60)
    plain = built(runs, DIFFUSIVITIES, inputs=inputs).rollout([0.137], inputs=fresh).field()
    other = built(1e6 * runs + 3e8, 1e-7 * DIFFUSIVITIES + 2e-8, inputs=40 * inputs - 273, dt=1e3)
    converted = other.rollout([1e-7 * 0.137 + 2e-8], inputs=40 * fresh - 273).field()
    assert error((converted - 3e8) / 1e6, plain) < 3e-6


@pytest.mark.slow
def test_the_rank_does_not_chase_noise(built):
    rng, diffusivities = np.random.default_rng(0), np.linspace(0.05, 0.2, 24)
    fine = np.array([np.interp(np.linspace(0, 1, 400), X, row) for row in np.eye(len(X))])
    runs = np.array([warmed(k) for k in diffusivities]) @ fine
    model = built(runs + 0.01 * runs.std() * rng.normal(size=runs.shape), diffusivities)
    assert model.rank <= 6
    assert error(model.rollout([0.137]).field(), warmed(0.137) @ fine) < 4e-3


def test_two_runs_are_interpolated_and_the_model_says_that_it_forgets_its_start(built):
    runs = [warmed(0.1), warmed(0.15)]
    model = built(runs, [0.1, 0.15])
    assert error(model.rollout([0.125]).field(), np.mean(runs, axis=0)) < 1e-4
    with pytest.warns(podstep.ExtrapolationWarning, match="initial"):
        model.rollout([0.125], initial=runs[0][30])


@pytest.mark.slow
def test_a_system_that_grows_is_still_fitted_within_its_horizon(built):
    def growing(rate):
        return heat(0.01, 40, lambda step, time, u: rate * u, start=bump(0.5, 0.2))

    rates = np.linspace(1, 3, 9)
    model = built([growing(rate) for rate in rates], rates)
    assert error(model.rollout([2.1]).field(), growing(2.1)) < 3e-4


def test_runs_in_which_nothing_happens_are_refused(built):
    with pytest.raises(podstep.PodstepError, match="change"):
        built(np.ones((3, 10, 20)), [1, 2, 3])


def test_a_fold_may_span_fewer_modes_than_the_model(built):
    runs = [0 * warmed(0.1, 30), warmed(0.1, 30), 0 * warmed(0.1, 30)]
    model = built(runs, [0, 1, 2])
    assert error(model.rollout([1]).field(), runs[1]) < 1e-3
    assert model.accuracy.mean > 0.5


def test_runs_that_differ_for_no_named_reason_give_an_honest_error(built):
    model = built([warmed(k, 20) for k in DIFFUSIVITIES[::2]])
    assert 0.03 < model.accuracy.mean < 0.5


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_very_short_runs(built, steps):
    model = built([warmed(k, steps) for k in DIFFUSIVITIES], DIFFUSIVITIES)
    assert error(model.rollout([0.137]).field(), warmed(0.137, steps)) < 2e-4
