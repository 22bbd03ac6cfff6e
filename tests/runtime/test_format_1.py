"""Every later version must replay these bundles. Never write their files again.

The expected snapshots come from the plain definition of the stepper, in float64.
"""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import podstep
from compiled import tool
from format_1.kinds import FOLDER, KINDS, case_of, observed
from podstep.bundle import open_bundle
from podstep_builder import export
from tampering import pack, unpack, with_manifest, with_member


def assert_as_it_was(found, kind, name):
    with np.load(FOLDER / "observed.npz") as recorded:
        expected = recorded[f"{kind}/{name}"]
    share = 1e-10 if kind == "float64" else 1e-5
    assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max(), err_msg=name)


def test_a_format_1_bundle_gives_its_recorded_results():
    model = podstep.load(FOLDER / "model.podstep")
    parameters, inputs, snapshots = json.loads((FOLDER / "expected.json").read_text()).values()
    close = {"rtol": 0, "atol": 1e-5}
    assert model.self_test()
    assert (model.rank, model.dt, model.accuracy.max) == (3, 0.5, 3e-4)
    assert [(v.name, v.unit, v.maximum) for v in model.inputs] == [("u0", "W", 40), ("u1", "W", 40)]

    run = model.rollout(parameters, inputs, strict=True)
    assert_allclose(run.field("temperature"), snapshots, **close)
    assert_allclose(run.outputs["y1"], np.array(snapshots)[:, 1], **close)
    batch = model.rollout(parameters, [inputs] * 2, initial=snapshots[0])
    assert_allclose(batch.field(), [snapshots] * 2, **close)
    sim = model.start(parameters)
    for k in range(len(inputs) - 1):
        sim.step(inputs[k], next_inputs=inputs[k + 1])
        assert_allclose(sim.field(), snapshots[k + 1], **close)


@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
@pytest.mark.parametrize("again", [False, True], ids=["as it is", "saved again"])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_replays_and_is_observed_as_it_was(tmp_path, kind, again):
    path = FOLDER / f"{kind}.podstep"
    before = open_bundle(path).compact.description
    if again:
        [path] = export(path, "bundle", tmp_path / "again.podstep")
    assert open_bundle(path).compact.description == before
    model = podstep.load(path)
    assert model.self_test()
    for name, found in observed(model, kind != "no_field").items():
        assert_as_it_was(found, kind, name)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_exports_to_casadi(tmp_path, kind):
    ca = pytest.importorskip("casadi")
    paths = export(FOLDER / f"{kind}.podstep", "casadi", tmp_path / "model.casadi")
    step, start = (ca.Function.load(str(path)) for path in paths[:2])
    model = podstep.load(FOLDER / f"{kind}.podstep")
    parameters, inputs = case_of(model)
    state = start(parameters)
    for k in range(12):
        given = {
            "state": state,
            "parameters": parameters,
            "inputs": inputs[k],
            "time": k * model.dt,
        }
        state = step(*(given[name] for name in step.name_in()))
    assert_as_it_was(state.full().ravel(), kind, "state")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_exports_to_c(tmp_path, kind):
    tool("gcc")
    library = export(FOLDER / f"{kind}.podstep", "c", tmp_path, compile=True)[-1]
    model = podstep.load(FOLDER / f"{kind}.podstep", library=library)
    for name, found in observed(model, kind != "no_field").items():
        assert_as_it_was(found, kind, name)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: with_manifest(m, lambda x: x.update(layers=[1])), "weight.npy disagrees"),
        (
            lambda m: with_manifest(m, lambda x: x.update(layers=[10**12])),
            "layer2_weight.npy is missing",
        ),
        (
            lambda m: with_member(m, "stepper/degrees.npy", np.full((1, 1), 10**12)),
            "outside the limits",
        ),
    ],
)
def test_damage_is_named_in_format_1_too(tmp_path, change, message):
    path = pack(change(unpack(FOLDER / "network.podstep")), tmp_path / "bad.podstep")
    with pytest.raises(podstep.PodstepError, match=message):
        podstep.load(path)
