import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize

import hidden_models
import podstep
import podstep_builder
from equations import continuous_surrogate
from podstep import PodstepError
from podstep_builder.bundle import write_bundle
from synthetic import surrogate_of_kind, with_extremes, with_tables

pytestmark = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")

PARAMETERS = {"p0": 3.0, "p1": 4.0}
INPUTS = np.random.default_rng(0).uniform(0, 40, (13, 2))


def exported(surrogate, folder):
    write_bundle(surrogate, folder / "model.podstep")
    podstep_builder.export(
        folder / "model.podstep", "spice", folder / "m.cir", constants=PARAMETERS
    )
    return podstep.load(folder / "model.podstep")


def ngspice(folder, model, sources, analysis):
    """Return the rows [time, outputs...] of a circuit with the nodes u0, u1, y0, y1 and so on."""
    nodes = [f"y{i}" for i in range(len(model.outputs))]
    lines = ["test", ".include m.cir", f"X1 u0 u1 {' '.join(nodes)} sample", *sources]
    lines += [".options reltol=1e-6", ".control", "set wr_singlescale", "set numdgt=12", analysis]
    lines += [f"wrdata result.txt {' '.join(nodes)}", "quit", ".endc", ".end", ""]
    (folder / "test.cir").write_text("\n".join(lines))
    done = subprocess.run(
        ["ngspice", "-n", "-b", "test.cir"], cwd=folder, capture_output=True, timeout=60
    )
    assert (folder / "result.txt").exists(), done.stdout + done.stderr
    return np.loadtxt(folder / "result.txt", ndmin=2)


def at_steps(rows, steps, dt=0.5):
    return np.transpose([np.interp(dt * np.arange(steps + 1), rows[:, 0], y) for y in rows.T[1:]])


def waveform(values, ramped, dt):
    times = dt * np.arange(len(values))
    if not ramped:
        times, values = (times[:, None] + [0, 1e-6 * dt]).ravel()[1:], np.repeat(values, 2)[:-1]
    return "PWL(" + " ".join(f"{t:.12g} {x:.12g}" for t, x in zip(times, values, strict=True)) + ")"


def stepping_by(matrix):
    return surrogate_of_kind("linear", edit=with_tables(transition=(matrix - np.eye(5))[None]))


def discrete(surrogate):
    program = surrogate.stepper.program.only("learned_start", "initial_state", "next_state")
    return replace(surrogate, stepper=replace(surrogate.stepper, program=program))


MODELS = {
    "continuous": lambda: with_extremes(continuous_surrogate()),
    "discrete": lambda: surrogate_of_kind("linear", memory=2),
    "ramped": lambda: discrete(continuous_surrogate(stiffness=5.0, ramped=(1,))),
    "with modes gone in a step": lambda: stepping_by(
        np.diag([0.9, 0.5, 0.1, 0, -1e-4]) + np.eye(5, k=-4)
    ),
    "with a repeated mode": lambda: stepping_by(0.8 * np.eye(5) + 0.1 * np.eye(5, k=1)),
}


@pytest.mark.parametrize("kind", MODELS)
def test_ngspice_follows_the_model_at_its_steps(tmp_path, kind):
    model = exported(MODELS[kind](), tmp_path)
    sources = [
        f"I{i} 0 u{i} {waveform(INPUTS[:, i], u.interpolation == 'linear', 0.5)}"
        for i, u in enumerate(model.inputs)
    ]
    found = at_steps(ngspice(tmp_path, model, sources, "tran 2m 6 uic"), 12)
    expected = np.asarray(model.rollout(PARAMETERS, INPUTS, steps=12).outputs)
    np.testing.assert_allclose(found[1:], expected[1:], atol=1e-3 * np.ptp(expected, axis=0).max())


def test_hidden_states_and_feedthrough_carry_over_to_the_circuit(tmp_path, monkeypatch):
    # Without its dead time.
    monkeypatch.setattr(hidden_models, "B", np.array([[0.0, 1.0, 0.0], [0.5, 0.0, 0.0]]))
    monkeypatch.setattr(hidden_models, "A", hidden_models.A * [[1], [1], [0]])
    model = exported(hidden_models.hidden_surrogate(), tmp_path)
    sources = [f"I{i} 0 u{i} {waveform(INPUTS[:, i], False, 0.5)}" for i in range(2)]
    rows = ngspice(tmp_path, model, sources, "tran 1m 6.1 uic")
    expected = np.asarray(model.rollout(PARAMETERS, INPUTS, steps=12).outputs)
    found = at_steps(rows - [1e-5, 0, 0, 0], 12)
    np.testing.assert_allclose(found[1:], expected[1:], atol=1e-3 * np.ptp(expected, axis=0).max())


def test_losses_that_rise_with_the_temperature_settle_and_heat_as_in_python(tmp_path):
    model = exported(continuous_surrogate(precision="float64"), tmp_path)
    start = model.start(PARAMETERS).outputs["y0"]

    def losses(temperature):
        return [20 + 5 * np.tanh(0.2 * (temperature - start)), 15.0]

    sources = [f"B1 0 u0 I=20+5*tanh(0.2*(v(y0)-{start:.15g}))", "I2 0 u1 15"]
    settled = optimize.brentq(
        lambda t: model.steady(PARAMETERS, losses(t)).outputs["y0"][0] - t, 0, 600
    )
    assert ngspice(tmp_path, model, sources, "op")[0, 1] == pytest.approx(settled, abs=1e-6)

    fine = podstep.load(_at_step(tmp_path, 1 / 500)).start(PARAMETERS)
    for _ in range(2000):
        fine.step(losses(fine.outputs["y0"]))
    heated = ngspice(tmp_path, model, sources, "tran 2m 2 uic")[-1, 1]
    assert heated - start == pytest.approx(fine.outputs["y0"] - start, rel=1e-3)


def _at_step(folder, ratio):
    surrogate = continuous_surrogate(precision="float64")
    description = replace(surrogate.description, dt=0.5 * ratio)
    fine = replace(surrogate, stepper=surrogate.stepper.with_step(ratio), description=description)
    write_bundle(fine, folder / "fine.podstep")
    return folder / "fine.podstep"


def test_a_temperature_is_a_voltage_time_is_in_seconds_and_names_stay_text(tmp_path):
    surrogate = continuous_surrogate()
    d = surrogate.description
    inputs = (
        replace(d.inputs[0], name="gnd\n.end"),
        replace(d.inputs[1], name="GND .end", unit="°C"),
    )
    model = exported(
        replace(surrogate, description=replace(d, inputs=inputs, time_unit="ms")), tmp_path
    )
    found = ngspice(tmp_path, model, ["I1 0 u0 30", "V2 u1 0 25"], "tran 2u 3m uic")
    expected = np.asarray(model.rollout(PARAMETERS, [30, 25], steps=6).outputs)
    np.testing.assert_allclose(found[-1, 1:], expected[-1], atol=1e-3)


@pytest.mark.parametrize("matrix", [np.eye(5, k=1), linalg.block_diag(-0.9, 0.5 * np.eye(4))])
def test_a_dead_time_or_a_mode_that_alternates_is_refused(tmp_path, matrix):
    with pytest.raises(PodstepError, match="no circuit takes its steps"):
        exported(stepping_by(matrix), tmp_path)
