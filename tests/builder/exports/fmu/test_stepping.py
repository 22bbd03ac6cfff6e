"""An FMU gives the runtime's results, however its host steps it."""

from dataclasses import replace

import numpy as np
import pytest
from fmpy import simulate_fmu
from numpy.testing import assert_allclose

from fmu_host import Built, Host
from synthetic import surrogate_of_kind

PARAMETERS = {"p0": 3.0, "p1": 7.0}
INPUTS = np.random.default_rng(0).uniform(0, 40, (41, 2))


def same(found, expected, tolerance=1e-5):
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("interval", [0.5, 0.1, 0.37, 1.3])
def test_fmpy_simulates_it_like_the_runtime(driven, interval):
    times = np.repeat(0.5 * np.arange(42), 2)[1:-1]
    signals = np.rec.fromarrays([times, *np.repeat(INPUTS, 2, axis=0).T], names="time,u0,u1")
    result = simulate_fmu(
        str(driven.folder),
        stop_time=20,
        output_interval=interval,
        start_values=PARAMETERS,
        input=signals,
        output=["y0", "y2", "trust_status"],
    )
    run = driven.model.rollout(PARAMETERS, inputs=INPUTS[:40])
    steps = np.floor(result["time"] / 0.5 + 1e-9).astype(int)
    assert steps[-1] == 40
    for name in ("y0", "y2"):
        assert_allclose(result[name], run.outputs[name][steps], rtol=3e-7)
    assert not result["trust_status"].any()


def test_uneven_steps_match_advance(driven):
    host, sim = driven.started(**PARAMETERS), driven.model.start(PARAMETERS)
    for span, (u0, u1) in zip(np.resize([0.7, 0.01, 0.0, 2.6, 0.19], 41), INPUTS, strict=True):
        host.step(span, u0=u0, u1=u1)
        sim.advance(span, [u0, u1])
        assert host["state_time"] == sim.time
        same(host["coefficients"], sim.coefficients)
    assert host["time"] == host.time


@pytest.mark.parametrize("start", [-3.3, 1.7e9])
def test_a_run_begins_at_the_host_s_start_time_and_loses_no_step(driven, start):
    host = driven.started(start, **PARAMETERS, u0=5, u1=9)
    for k in range(1, 201):
        # A host's step is the difference of two rounded times.
        host.step(start + k * 0.1 - host.time)
        assert host["state_time"] == start + k // 5 * 0.5
    same(host["coefficients"], driven.model.rollout(PARAMETERS, [5, 9], steps=40).coefficients[-1])
    assert host.log == []


def test_a_model_with_a_clock_says_that_it_was_shifted(clocked):
    host = clocked.started(100.0, **PARAMETERS)
    host.step(10)
    run = clocked.model.rollout(PARAMETERS, [0, 0], steps=20)
    same(host["coefficients"], run.coefficients[-1], 1e-12)
    assert len(host.log) == 1
    assert "runs start at 0 s" in host.log[0]


@pytest.mark.parametrize("span", [0.5, 0.125, 0.7, 3.5])
def test_a_linear_input_follows_the_host_s_slope(clocked, span):
    host = clocked.started(**PARAMETERS, u0=12)
    while host.time < 14 - 1e-9:
        host.slope("u1", 2.5)
        host.step(span, u1=1 + 2.5 * host.time)
    rows = np.column_stack([np.full(29, 12), 1 + 2.5 * 0.5 * np.arange(29)])
    same(host["coefficients"], clocked.model.rollout(PARAMETERS, rows).coefficients[-1], 1e-12)


def test_a_linear_input_with_no_slope_goes_from_its_first_value_to_its_last(clocked):
    host, sim = clocked.started(**PARAMETERS), clocked.model.start(PARAMETERS)
    for u1 in (4, 5, 6, 7, 8):
        host.step(0.1, u1=u1)
    sim.step([0, 4], next_inputs=[0, 8])
    same(host["coefficients"], sim.coefficients, 1e-12)


def test_averaging_keeps_a_pulse_that_is_shorter_than_a_step(driven):
    host = driven.started(**PARAMETERS, average_inputs=True)
    for span, u0 in [(0.1, 40), (0.3, 0), (0.35, 20), (0.25, 0)]:
        host.step(span, u0=u0, u1=40)
    run = driven.model.rollout(PARAMETERS, [[12, 40], [10, 40]])
    same(host["coefficients"], run.coefficients[-1])
    assert host["trust_status"] == 0


def test_parameters_change_during_a_run(driven):
    host, sim = driven.started(**PARAMETERS), driven.model.start(PARAMETERS)
    host.step(2)
    host.step(2, p0=9)
    sim.advance(2, [0, 0])
    sim.set_state(replace(sim.get_state(), parameters=np.array([9.0, 7.0])))
    sim.advance(2, [0, 0])
    same(host["coefficients"], sim.coefficients)


def test_outputs_follow_the_parameters_during_initialization(driven):
    host = Host(driven)
    host.enter()
    for p0 in (2, 8):
        host.set(p0=p0, p1=7)
        same(host["coefficients"], driven.model.start([p0, 7]).coefficients)


@pytest.mark.parametrize(("size", "given"), [(0.3, False), (0.0, True)])
def test_it_starts_from_given_coefficients(clocked, size, given):
    initial = size * np.arange(5.0)
    host = clocked.started(**PARAMETERS, initial_coefficients=initial, initial_given=given)
    host.step(1)
    run = clocked.model.rollout(PARAMETERS, [0, 0], steps=2, coefficients=initial)
    same(host["coefficients"], run.coefficients[-1], 1e-12)


def test_the_field_is_the_runtime_s(driven):
    host = driven.started(**PARAMETERS, u0=30)
    host.step(5)
    expected = driven.model.rollout(PARAMETERS, [30, 0], steps=10).field()[-1]
    if driven.version == 3:
        field = host["temperature"]
    else:
        parts = []
        for first in range(1, 2101, 250):
            host.set(temperature_first=first)
            parts.append(host["temperature_window"])
        field, beyond = np.split(np.concatenate(parts), [2100])
        assert np.isnan(beyond).all()
    assert_allclose(field, expected, rtol=5e-7)


def test_several_fields_and_a_model_in_minutes_with_nothing_else(version, tmp_path):
    surrogate = surrogate_of_kind("bare")
    d = surrogate.description
    scalar = replace(d.fields[0], stop=10)
    vector = replace(scalar, name="velocity", start=10, stop=30, components=2)
    changes = {"fields": (scalar, vector), "time_unit": "min", "start_time": 2.0, "accuracy": None}
    d = replace(d, **changes, needs_initial=True)
    built = Built(replace(surrogate, description=d), tmp_path, version)
    experiment = built.description.defaultExperiment
    assert (float(experiment.startTime), float(experiment.stepSize)) == (120, 30)

    host = built.started(120.0, initial_coefficients=np.ones(5))
    host.step(100)
    sim = built.model.start(coefficients=np.ones(5))
    sim.advance(100 / 60)
    assert host["state_time"] == 60 * sim.time == 210
    assert_allclose(host["temperature"], sim.field("temperature"), rtol=5e-7)
    assert_allclose(host["velocity"], sim.field("velocity").ravel(), rtol=5e-7)
    assert host.log == []
    assert "Set the initial coefficients" in built.started(120.0).log[0]


def test_it_starts_steady_under_the_last_inputs_of_initialization(driven):
    host = Host(driven)
    host.enter()
    host.set(**PARAMETERS, start_steady=True, u0=1.0, u1=1.0)
    early = host["coefficients"]
    host.set(u0=30.0, u1=5.0)
    host.fmu.exitInitializationMode()
    rest = driven.model.steady(PARAMETERS, [30, 5]).coefficients[0]
    same(early, driven.model.steady(PARAMETERS, [1, 1]).coefficients[0])
    same(host["coefficients"], rest)
    host.step(2.0)
    same(host["coefficients"], rest)
