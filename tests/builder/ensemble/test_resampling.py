import re

import numpy as np
import pytest

from made_runs import pulse, run_of, snapshots_of, source_of
from podstep_builder.ensemble.gather import gather
from podstep_builder.ensemble.times.resample import resample
from podstep_builder.runs.run import Variable

THIRDS = np.arange(100) / 3


def ensemble_at(*all_times):
    return gather(source_of([run_of(decay(np.array(t) - t[0]), times=t) for t in all_times]))


def decay(times):
    return np.exp(-np.outer(times, [1.0, 3.0, 8.0])) @ pulse(0.5, 20, 3)


def true_and_stated_error(ensemble):
    errors = []
    for run in ensemble.runs:
        truth = decay(ensemble.dt * np.arange(len(run.coordinates)))
        errors.append(
            np.linalg.norm(snapshots_of(ensemble, run) - truth) / np.linalg.norm(truth - truth[0])
        )
    return max(errors), float(re.search(r"about (\S+)\.", ensemble.notes[0])[1])


@pytest.mark.parametrize(
    ("times", "dt"),
    [
        (np.cumsum(np.full(100, 0.1)), 0.1),
        (np.cumsum(np.full(2000, 0.01, np.float32)).astype(float), pytest.approx(0.01, rel=1e-4)),
        ((0.1 * np.arange(100)).astype(np.float32).astype(float), 0.1),
        ([float(f"{t:.6g}") for t in 100 + THIRDS], pytest.approx(1 / 3, rel=1e-4)),
        ([float(f"{t:.6f}") for t in THIRDS / 1000], pytest.approx(1 / 3000, rel=1e-4)),
        (1.7e9 + 0.02 * np.arange(100), 0.02),
        (-5 + THIRDS * 1e-6, pytest.approx(1e-6 / 3)),
    ],
)
def test_rounded_times_are_accepted_as_they_are(times, dt):
    ensemble = ensemble_at(times, times[:40])
    assert (ensemble.dt, ensemble.start_time, ensemble.notes) == (dt, times[0], ())
    assert [len(run.coordinates) for run in ensemble.runs] == [len(times), 40]


@pytest.mark.parametrize(
    ("all_times", "dt", "lengths"),
    [
        ([[0, 0.01, 0.03, 0.1, 0.25, 1]], 0.01, [101]),
        ([np.linspace(0, 1, 51), np.linspace(0, 1, 21)], 0.02, [51, 51]),
        ([np.append(0, np.geomspace(1e-9, 2, 150))], 2 / 302, [303]),
        ([np.append(0, np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, 50)))], None, None),
    ],
)
def test_uneven_times_are_resampled_with_a_fair_estimate_of_the_error(all_times, dt, lengths):
    ensemble = ensemble_at(*all_times)
    if dt is not None:
        assert ensemble.dt == pytest.approx(dt)
        assert [len(run.coordinates) for run in ensemble.runs] == lengths
    assert f"steps of {ensemble.dt:g}" in ensemble.notes[0]
    true, stated = true_and_stated_error(ensemble)
    assert true < (0.05 if len(all_times[0]) < 10 else 3e-4)
    assert true / 5 < stated < max(20 * true, 1e-4)


def test_a_badly_sampled_run_is_not_given_wild_swings_or_a_small_error():
    times = np.array([0, 0.01, 0.03, 0.1, 0.25, 1])
    result = resample(times, np.sin(np.outer(times, [5, 20])), 0.01)
    assert np.abs(result.values).max() < 2
    assert result.error > 0.1


def test_a_short_last_step_leaves_the_other_snapshots_as_they_are():
    ensemble = ensemble_at([*np.arange(11) * 0.3, 3.1])
    assert (ensemble.dt, len(ensemble.runs[0].coordinates)) == (0.3, 11)
    assert max(true_and_stated_error(ensemble)) < 1e-7


def test_jitter_on_large_times_is_not_taken_for_rounding():
    assert (
        "not saved at even" in ensemble_at(1.7e9 + np.array([0, 0.1, 0.21, 0.3, 0.4, 0.5])).notes[0]
    )


def test_held_inputs_stay_held_and_ramps_stay_ramps():
    times = np.array([0, 0.2, 0.5, 0.7, 1.0])
    inputs = np.column_stack([[0.1, 0.1, 0.7, -0.3, -0.3], 2 * times])
    heat = np.append(0, np.cumsum(inputs[:-1, 0] * np.diff(times)))
    run = run_of(np.outer(heat, [1.0, 2.0]), times=times, inputs=inputs)
    variables = (Variable("held"), Variable("ramp", interpolation="linear"))
    ensemble = gather(source_of([run], inputs=variables))
    held, ramp = ensemble.runs[0].inputs.T
    assert ensemble.dt == 0.1
    assert held.tolist() == [0.1] * 5 + [0.7] * 2 + [-0.3] * 4
    np.testing.assert_allclose(ramp, np.linspace(0, 2, 11))
    rises = np.diff(snapshots_of(ensemble, ensemble.runs[0])[:, 0])
    np.testing.assert_allclose(rises, 0.1 * held[:-1], atol=1e-12)


def test_a_switch_between_two_steps_keeps_the_integral_of_a_held_input():
    times = np.sort([*np.arange(21.0), np.pi])
    inputs = (times >= np.pi)[:, None] * 1.0
    ensemble = gather(
        source_of([run_of(decay(times), times=times, inputs=inputs)], inputs=(Variable("u"),))
    )
    assert ensemble.runs[0].inputs[:-1].sum() * ensemble.dt == pytest.approx(20 - np.pi)


def test_runs_that_start_at_different_times_are_shifted_with_a_note():
    ensemble = ensemble_at(5 + THIRDS, 2 + THIRDS)
    assert ensemble.start_time == 2
    assert "from 2 to 5" in ensemble.notes[0]
    np.testing.assert_allclose(
        ensemble.runs[0].coordinates, ensemble.runs[1].coordinates, atol=1e-6
    )


def test_a_run_shorter_than_the_step_is_left_out_with_a_note():
    ensemble = ensemble_at(np.arange(30.0), [0, 1e-6])
    assert len(ensemble.runs) == 1
    assert "shorter than one step" in ensemble.notes[0]
