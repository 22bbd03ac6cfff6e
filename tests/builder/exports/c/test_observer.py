"""The derivatives and the observer in C, against those in Python."""

import ctypes
import re
from dataclasses import replace

import numpy as np
import pytest

import podstep
from compiled import Compiled, CompiledObserver
from podstep.readout import Readout
from synthetic import KINDS, surrogate_of_kind

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
NAN, INF = float("nan"), float("inf")
PLAIN = "-O1 -DPODSTEP_PLAIN"


@pytest.mark.parametrize("kind", KINDS)
def test_the_derivatives_are_pythons(compiled, kind):
    c = compiled(kind)
    model = podstep.load(c.folder / "model.podstep")
    n, m, q = c.surrogate.stepper.state_size, len(model.inputs), len(model.outputs)
    p, now, then = [3.0, 4.0][: len(model.parameters)], [5.0, 30.0][:m], [5.0, 12.0][:m]
    sim, twin = c.sim(p), model.start(p)
    for _ in range(3):
        assert c("step", sim, now) == twin.step(now) == 0
    shapes = {"A": (n, n), "B": (m, n), "B_parameters": (len(p), n), "B_rise": (m, n), "C": (n, q)}
    layout = [(name, c.real, tuple(np.maximum(shape, 1))) for name, shape in shapes.items()]
    found = np.zeros((), [*layout, ("next_state", c.real, n)])
    for later in (then, None):
        assert c("linearize", sim, now, later, found) == 0
        expected = twin.linearize(now, next_inputs=later)
        for name in found.dtype.names:
            if (matrix := getattr(expected, name)).size:
                assert np.abs(found[name].T - matrix).max() <= 1e-5 * np.abs(matrix).max(), name
    assert sim["steps"] == 3
    if m:
        assert c("linearize", sim, [NAN, 1.0], None, found) == -2
    sim["state"][0] = INF
    assert c("linearize", sim, now, None, found) == -3


@pytest.mark.parametrize(
    "kind, flags",
    [("driven", "-O1"), ("paper", "-O1"), ("everything", "-O1"), ("everything", PLAIN)],
)
def test_the_observer_is_pythons(compiled, kind, flags):
    c = compiled(kind) if flags == "-O1" else compiled(kind, flags)
    model, rng = podstep.load(c.folder / "model.podstep"), np.random.default_rng(0)
    inputs = rng.uniform(0, 40, (41, len(model.inputs)))
    plant = model.start([9.9, 3], coefficients=rng.normal(size=model.rank) / 4)
    noise, settings = [0.05, 0.1, 0.2], {"process_noise": 2, "input_noise": 0.3, "drift": 0.01}
    estimate = {"p0": INF, "p1": 0.3}
    twin = podstep.Observer(
        model, [9, 3.3], sensors=["y0", "y1", "y2"], noise=noise, estimate=estimate, **settings
    )
    observer = CompiledObserver(c, [9, 3.3], 1, [INF, 0.3])
    for name, value in settings.items():
        observer.record[name] = value
    for k in range(40):
        now, then = inputs[k].tolist(), inputs[k + 1].tolist()
        plant.step(now, next_inputs=then)
        readings = np.asarray(plant.outputs) + noise * rng.normal(size=3)
        readings[rng.random(3) < 0.3] = NAN
        assert observer("predict", now, then) == twin.predict(now, next_inputs=then)
        assert observer("correct", readings.tolist(), noise) == twin.correct(readings)
        np.testing.assert_allclose(
            observer.record["innovations"], twin.innovations, atol=5e-3, rtol=1e-3
        )
    field, field_std = observer.field()
    np.testing.assert_allclose(field, twin.field(), atol=5e-4)
    np.testing.assert_allclose(field_std, twin.field_std(), rtol=1e-3)
    np.testing.assert_allclose(observer.parameters, twin.get_state().parameters, rtol=1e-3)
    expected = [*np.asarray(twin.output_std), *twin.parameter_std.values()]
    np.testing.assert_allclose(np.concatenate(observer.std()), expected, rtol=1e-3)


def test_an_estimate_stops_at_the_end_of_its_range_as_in_python(compiled):
    c = compiled("linear")
    model = podstep.load(c.folder / "model.podstep")
    plant, observer = model.start([12, 3]), CompiledObserver(c, [8, 3], 0, [INF, 0])
    twin = podstep.Observer(
        model, [8, 3], sensors=list(plant.outputs), noise=0.01, estimate="p0", initial_noise=0
    )
    for _ in range(20):
        plant.step([35, 2])
        readings = np.asarray(plant.outputs).tolist()
        observer("predict", [35, 2], None)
        status = observer("correct", readings, [0.01] * 3)
        assert status == twin.step([35, 2], readings)
    assert (status, observer.parameters.tolist()) == (9, pytest.approx([10, 3], rel=2e-7))
    np.testing.assert_allclose(observer.field()[0], twin.field(), atol=5e-4)


def test_a_failure_leaves_the_observer(compiled):
    c = compiled("driven")
    observer = CompiledObserver(c, [3, 4], 1, [INF, INF])
    before, fine = observer.record.tobytes(), [293.0, 293.0, 293.0]
    one = ctypes.c_float(1)
    assert observer("predict", [NAN, 1], None) == -2
    assert observer("correct", [293, 293, INF], [1, 1, 1]) == -6
    assert observer("correct", fine, [1, 1, 0]) == observer("correct", fine, [1, 1, NAN]) == -7
    assert observer("correct", [3e38, -3e38, 3e38], [1e-3] * 3) == -3
    assert observer("start", ctypes.c_float(-1), None) == observer("start", one, [1, NAN]) == -7
    assert observer("field_std", 29, 2, np.zeros(2, "f4")) == -4
    assert observer("correct", [NAN] * 3, [0] * 3) == 0
    assert observer.record.tobytes() == before
    observer.record["drift"] = -1
    assert observer("predict", [1, 1], None) == -7
    assert f"is {len(before)} bytes" in re.sub(r"\s+", " ", (c.folder / "model.h").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_float32_bears_what_would_break_a_plain_covariance(tmp_path, unit):
    """The deviations fall by 1e5, so variances by 1e10. In a tiny unit they would underflow too."""

    def still(formula):
        for name, factor in (("forcing", 0), ("transition", 0.01), ("start_coefficients", 0)):
            formula["tables"][name] *= factor

    plain = surrogate_of_kind("linear", parameters=0, inputs=0, edit=still)
    surrogate = replace(
        plain,
        readout=Readout.affine(plain.readout.matrix, np.zeros(3)),
        output_truncation=None,
        process_noise=1e-7 * unit * np.eye(5),
        initial_noise=unit * np.eye(5),
    )
    c = Compiled(surrogate, tmp_path)
    model, noise = podstep.load(tmp_path / "model.podstep"), [1e-5 * unit] * 3
    twin = podstep.Observer(model, sensors=["y0", "y1", "y2"], noise=noise)
    observer = CompiledObserver(c, [], 1, None)
    for readings in np.random.default_rng(0).normal(size=(500, 3)) * noise:
        assert observer("predict", None, None) == observer("correct", readings.tolist(), noise) == 0
        twin.step(None, readings)
    np.testing.assert_allclose(observer.std()[0], np.asarray(twin.output_std), rtol=0.02)
    missed = observer.record["sim"]["state"] - twin.get_state().state
    assert (np.abs(surrogate.readout.matrix @ missed) < 0.1 * observer.std()[0]).all()
