"""Validation against runs whose distance from the model is known beforehand."""

from dataclasses import replace

import numpy as np
import pytest

import podstep
import rod
from podstep import PodstepError
from podstep.variables import Field
from podstep_builder import build, validate
from podstep_builder.bundle import write_bundle
from synthetic import random_surrogate, with_tables

SURROGATE = random_surrogate()
SPACE = SURROGATE.space
PARAMETERS = np.array([[2.0, 7.0], [8.0, 3.0]])
INPUTS = np.repeat(np.random.default_rng(0).uniform(0, 40, (2, 7, 2)), 4, axis=1)[:, :25]
TIMES = 0.5 * np.arange(25)


@pytest.fixture(scope="module")
def bundle(tmp_path_factory):
    path = tmp_path_factory.mktemp("validate") / "model.podstep"
    write_bundle(SURROGATE, path)
    return path


def snapshots(start=None, surrogate=SURROGATE, inputs=INPUTS):
    """Return what the plain definition of the stepper gives."""
    stepper = surrogate.stepper
    states = stepper.rollout(stepper.start(PARAMETERS, start), PARAMETERS, inputs)
    return SPACE.reference + states @ SPACE.basis.T


def score(bundle, truth, steps=slice(None), **changes):
    data = {
        "times": TIMES[steps],
        "parameters": {"p0": PARAMETERS[:, 0], "p1": PARAMETERS[:, 1]},
        "inputs": {"u0": INPUTS[:, steps, 0], "u1": INPUTS[:, steps, 1]},
    }
    return validate(bundle, truth, **(data | changes)).figures


def test_the_error_is_that_of_the_weighted_norm(bundle):
    noise = 0.01 * np.random.default_rng(1).normal(size=(2, 25, 30))
    noise[:, 0] = 0
    truth, weights = snapshots() + noise, SPACE.weights.values
    moved = ((truth - SPACE.reference) ** 2 * weights).sum(axis=(1, 2))
    expected = np.sqrt((noise**2 * weights).sum(axis=(1, 2)) / moved)
    figures = score(bundle, truth, threshold=expected.mean())
    assert [run["error"] for run in figures["runs"]] == pytest.approx(expected, rel=1e-3)
    assert figures["fields"][0]["peak"] == pytest.approx(np.abs(noise).max(), rel=1e-3)
    assert figures["fields"][0]["rms"] == pytest.approx(0.01, rel=0.1)
    assert figures["verdict"]["met"] is False
    assert score(bundle, truth, threshold=1.01 * expected.max())["verdict"]["met"] is True


def test_variables_are_matched_by_name_whatever_their_order_and_case(bundle):
    parameters = {"P1": PARAMETERS[:, 1], "other": [1, 2], "p0": PARAMETERS[:, 0]}
    inputs = {"u1": INPUTS[..., 1], "u0": INPUTS[..., 0]}
    figures = score(bundle, snapshots(), parameters=parameters, inputs=inputs)
    assert figures["max"] < 1e-5
    assert any("`other`" in note for note in figures["notes"])


def test_fields_are_matched_by_name_and_scored_apart(tmp_path):
    fields = (Field("a", "", 0, 15), Field("b", "", 15, 30))
    description = replace(SURROGATE.description, fields=fields, accuracy=None)
    two = replace(SURROGATE, description=description, space=replace(SPACE, mesh=None))
    write_bundle(two, tmp_path / "two.podstep")
    truth = snapshots()
    truth[:, 1:, 15:] += 0.1
    figures = score(tmp_path / "two.podstep", {"b": truth[..., 15:], "a": truth[..., :15]})
    assert [field["rms"] for field in figures["fields"]] == pytest.approx([0, 0.098], abs=1e-3)


def test_a_missing_parameter_is_an_error_until_it_is_set(bundle):
    one = {"parameters": {"p0": [2.0]}, "inputs": {"u0": INPUTS[0, :, 0], "u1": INPUTS[0, :, 1]}}
    with pytest.raises(PodstepError, match="--set p1=VALUE"):
        score(bundle, snapshots()[0], **one)
    assert score(bundle, snapshots()[0], constants={"p1": 7}, **one)["max"] < 1e-5


@pytest.mark.parametrize("steps", [slice(None, None, 4), [0, 1, 4, 6, 8, 12, 16, 20, 23]])
def test_runs_saved_at_fewer_times_are_compared_at_those(bundle, steps):
    assert score(bundle, snapshots()[:, steps], steps)["max"] < 1e-5


def test_times_between_the_steps_are_interpolated_and_noted(tmp_path):
    tables = {"transition": -0.05 * np.eye(5)[None], "forcing": np.zeros((1, 1, 5))}
    decay = random_surrogate(parameters=0, inputs=0, hidden=(), edit=with_tables(**tables))
    write_bundle(decay, tmp_path / "m.podstep")
    times = np.array([0, 0.01, 0.3, 1.1, 2.6, 4.9])
    coefficients = np.outer(0.95 ** (times / 0.5), decay.stepper.learned_start(np.zeros(0)))
    truth = decay.space.reference + coefficients @ decay.space.basis.T
    figures = validate(tmp_path / "m.podstep", truth, times=times).figures
    assert figures["max"] < 1e-5
    assert any("interpolated" in note for note in figures["notes"])


def test_a_run_from_another_start_is_replayed_from_there(bundle):
    figures = score(bundle, snapshots(start=np.ones((2, 5))), times=TIMES + 100)
    assert figures["max"] < 1e-5
    assert any("first snapshot" in note for note in figures["notes"])


def test_another_mesh_is_refused_but_not_another_numbering(bundle):
    with pytest.raises(PodstepError, match="29 values, but the model's `temperature` has 30"):
        score(bundle, snapshots()[..., 1:])
    with pytest.raises(PodstepError, match="built on one shape"):
        score(bundle, snapshots(), points=2 * SPACE.mesh.points)
    assert score(bundle, snapshots()[..., ::-1], points=SPACE.mesh.points[::-1])["max"] < 1e-5


def test_a_held_input_stays_held_beside_a_linear_one(tmp_path):
    ramped = random_surrogate(ramped=(1,))
    write_bundle(ramped, tmp_path / "m.podstep")
    corners = {"u0": [0, 40, 10], "u1": [30, 5, 20]}
    signals = [
        np.interp(TIMES, [0, 6, 12], corners[u.name])
        if u.interpolation == "linear"
        else np.repeat(corners[u.name], 12)[:25]
        for u in ramped.description.inputs
    ]
    assert {u.interpolation for u in ramped.description.inputs} == {"hold", "linear"}
    stepper = ramped.stepper
    states = stepper.rollout(stepper.start(PARAMETERS[0]), PARAMETERS[0], np.transpose(signals))
    truth = ramped.space.reference + states @ ramped.space.basis.T
    np.savez(tmp_path / "a.npz", snapshots=truth, times=TIMES)
    (tmp_path / "u.csv").write_text("time,u0,u1\n0,0,30\n6,40,5\n12,10,20\n")
    (tmp_path / "runs.csv").write_text("file,p0,p1,inputs\na.npz,2,7,u.csv\n")
    assert validate(tmp_path / "m.podstep", tmp_path / "runs.csv").figures["max"] < 1e-5


def test_a_plane_vector_may_come_with_a_third_component(tmp_path):
    description = replace(SURROGATE.description, fields=(Field("v", "", 0, 30, 2),), accuracy=None)
    vector = replace(SURROGATE, description=description, space=replace(SPACE, mesh=None))
    write_bundle(vector, tmp_path / "v.podstep")
    padded = np.pad(snapshots().reshape(2, 25, 15, 2), [(0, 0)] * 3 + [(0, 1)])
    assert score(tmp_path / "v.podstep", {"v": padded})["max"] < 1e-5


def test_an_output_from_a_file_of_weights_is_scored_on_the_truth(tmp_path):
    zigzag = (-1.0) ** np.arange(25)
    np.save(tmp_path / "w.npy", zigzag)
    outputs = {"middle": {"node": 12}, "flux": {"weights": tmp_path / "w.npy"}}
    runs = rod.runs(3)
    result = build(runs, tmp_path, outputs=outputs, effort="quick", tolerance=1e-2)
    (tmp_path / "w.npy").unlink()
    runs["snapshots"][:, 1:] += 0.1 * zigzag
    replayed = podstep.load(result.bundle).rollout(runs["parameters"], runs["inputs"])
    expected = np.abs(replayed.outputs["flux"] - runs["snapshots"] @ zigzag).max()
    assert expected > 2
    # A batch and a single run round differently in float32.
    peak = validate(result.bundle, runs).figures["outputs"][1]["peak"]
    assert peak == pytest.approx(expected, rel=1e-4)
