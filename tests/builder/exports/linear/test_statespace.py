import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import podstep
import podstep_builder
from equations import continuous_surrogate
from hidden_models import hidden_surrogate
from podstep import PodstepError
from podstep_builder.bundle import write_bundle
from synthetic import surrogate_of_kind, with_extremes, with_tables

control = pytest.importorskip("control")

PARAMETERS = {"p0": 3.0, "p1": 4.0}
INPUTS = np.random.default_rng(0).uniform(0, 40, (41, 2))


def exported(surrogate, folder, file="model.npz", **inputs):
    write_bundle(surrogate, folder / "model.podstep")
    podstep_builder.export(
        folder / "model.podstep", "statespace", folder / file, constants=PARAMETERS | inputs
    )
    saved = dict(np.load(folder / file)) if file.endswith("npz") else None
    return podstep.load(folder / "model.podstep"), saved


def system_of(saved):
    return control.ss(*(saved[key] for key in "ABCD"), float(saved["dt"]))


def simulated(system, saved, inputs):
    run = control.forced_response(
        system, 0.5 * np.arange(len(inputs)), (inputs - saved["u0"]).T, saved["x_start"]
    )
    return saved["y0"] + run.outputs.T


@pytest.mark.parametrize("ramped", [(), (1,)])
def test_a_discrete_model_takes_the_same_steps_in_python_control(tmp_path, ramped):
    surrogate = surrogate_of_kind("linear", memory=2, ramped=ramped, precision="float64")
    model, saved = exported(surrogate, tmp_path)
    inputs = np.vstack([saved["u0"], INPUTS])
    expected = np.asarray(model.rollout(PARAMETERS, inputs, steps=41).outputs)
    np.testing.assert_allclose(simulated(system_of(saved), saved, inputs), expected, 1e-12)
    assert (saved["dt"], list(saved["output_names"])) == (0.5, ["y0", "y1", "y2"])


def test_hidden_states_and_feedthrough_are_in_the_matrices(tmp_path):
    model, saved = exported(hidden_surrogate(precision="float64"), tmp_path)
    expected = np.asarray(model.rollout(PARAMETERS, INPUTS, steps=40).outputs)
    np.testing.assert_allclose(simulated(system_of(saved), saved, INPUTS), expected, 1e-12)
    assert saved["D"][:, 1].all()


def test_a_continuous_model_is_sampled_at_the_step_that_is_asked_for(tmp_path):
    _, saved = exported(continuous_surrogate(precision="float64"), tmp_path)
    paths = tmp_path / "model.podstep", tmp_path / "fine.npz"
    podstep_builder.export(paths[0], "statespace", paths[1], constants=PARAMETERS, dt=0.1)
    found, expected = system_of(np.load(paths[1])), system_of(saved).sample(0.1)
    assert found.dt == 0.1
    np.testing.assert_allclose(
        np.hstack([found.A, found.B]), np.hstack([expected.A, expected.B]), 0, 1e-10
    )


def test_a_continuous_model_stays_continuous(tmp_path):
    model, saved = exported(continuous_surrogate(precision="float64"), tmp_path, u0=10.0)
    assert (saved["dt"], saved["u0"].tolist()) == (0, [10, 0])
    expected = np.asarray(model.rollout(PARAMETERS, INPUTS, steps=40).outputs)
    found = simulated(system_of(saved).sample(0.5), saved, INPUTS)
    np.testing.assert_allclose(found, expected, 1e-10)


def test_a_nonlinear_model_has_the_gain_of_its_steady_states(tmp_path):
    surrogate = with_extremes(continuous_surrogate("cubic", precision="float64"))
    with pytest.raises(PodstepError, match=r"not linear.*--set u1=VALUE"):
        exported(surrogate, tmp_path, u0=30.0)
    with pytest.warns(UserWarning, match=r"`hot spot`.*only near"):
        model, saved = exported(surrogate, tmp_path, u0=30.0, u1=5.0)
    moved = saved["u0"] + 1e-3 * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    rests = np.asarray(model.steady(PARAMETERS, moved).outputs)[:, 0]
    np.testing.assert_allclose(saved["y0"], rests[0], 1e-5)
    np.testing.assert_allclose(
        system_of(saved).dcgain(), (rests[1:3] - rests[3:]).T / 2e-3, 2e-2, 1e-5
    )


def test_a_hot_spot_is_left_out_unless_its_operating_point_is_chosen(tmp_path):
    with pytest.warns(UserWarning, match="left out"):
        _, saved = exported(with_extremes(surrogate_of_kind("linear")), tmp_path)
    assert (list(saved["output_names"]), saved["C"].shape) == (["y0", "y1", "y2"], (3, 5))


def test_a_model_without_losses_drifts_from_its_start(tmp_path):
    surrogate = surrogate_of_kind("linear", edit=with_tables(transition=np.zeros((1, 5, 5))))
    with pytest.warns(UserWarning, match="no stable steady state"):
        model, saved = exported(surrogate, tmp_path)
    run = model.rollout(PARAMETERS, saved["u0"], steps=3)
    np.testing.assert_allclose(run.coefficients[-1], saved["x0"] + 3 * saved["drift"], 0, 1e-6)


@pytest.mark.parametrize(
    ("kind", "file", "inputs", "message"),
    [
        ("everything", "model.npz", {}, "depends on the time"),
        ("linear", "model.txt", {}, ".mat or .npz"),
        ("linear", "model.npz", {"u7": 1.0}, "no parameter or input `u7`"),
        ("linear", "model.npz", {"u0": np.nan}, "finite"),
    ],
)
def test_what_cannot_be_exported_is_explained(tmp_path, kind, file, inputs, message):
    with pytest.raises(PodstepError, match=message):
        exported(surrogate_of_kind(kind), tmp_path, file, **inputs)
    assert not (tmp_path / file).exists()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("octave"), reason="needs octave and octave-control")
def test_octave_simulates_the_mat_file_that_scipy_reads_too(tmp_path):
    surrogate = continuous_surrogate(precision="float64")
    d = surrogate.description
    named = replace(d, outputs=(replace(d.outputs[0], name="Kühler 'A'", unit=""), *d.outputs[1:]))
    model, _ = exported(replace(surrogate, description=named), tmp_path, "model.mat")
    read = loadmat(tmp_path / "model.mat", simplify_cells=True)
    assert (read["output_names"][0], read["time_unit"]) == ("Kühler 'A'", "s")
    np.savetxt(tmp_path / "u.txt", INPUTS)
    script = """pkg load control; load model.mat; u = load('u.txt');
        sys = ss(A, B, C, D, dt, 'inputname', input_names, 'outputname', output_names);
        y = y0' + lsim(c2d(sys, 0.5), u - u0', [], x_start);
        save -ascii -double y.txt y; disp(sys.outputname{1})"""
    command = ["octave", "--no-gui", "--norc", "--no-history", "--quiet", "--eval", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.stdout.decode().strip() == "Kühler 'A'", done.stderr
    expected = np.asarray(model.rollout(PARAMETERS, INPUTS, steps=40).outputs)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "y.txt"), expected, 1e-10)
