import zipfile

import numpy as np
import pytest

import podstep
from podstep import PodstepError
from podstep.engines.sessions import open_session
from podstep_builder import place_sensors
from podstep_builder.bundle import write_bundle
from synthetic import surrogate_of_kind, with_extremes

SURROGATE = with_extremes(surrogate_of_kind("everything", precision="float64"))
PARAMETERS, INPUTS = [3.0, 4.0], [30.0, 10.0]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("extremes") / "model.podstep"
    write_bundle(SURROGATE, path)
    return path


def test_extremes_are_those_of_the_field_for_a_batch_a_run_and_a_step(path):
    model = podstep.load(path)
    batch = model.rollout([PARAMETERS] * 30, INPUTS)
    np.testing.assert_allclose(batch.outputs["hot spot"], batch.field().max(axis=-1), 1e-13)
    np.testing.assert_allclose(batch.outputs["cold"], batch.field().min(axis=-1), 1e-13)
    np.testing.assert_allclose(batch.outputs["y1"], batch.field()[..., 1], 1e-13)
    sim = model.start(PARAMETERS)
    sim.step(INPUTS)
    np.testing.assert_allclose(np.asarray(sim.outputs), np.asarray(batch.outputs)[0, 1], 1e-12)


def test_the_slopes_of_the_outputs_agree_with_differences(path):
    sim = podstep.load(path).start(PARAMETERS)
    sim.advance(5.0, INPUTS)
    moves, at = 1e-6 * np.eye(5), sim.coefficients
    expected = (SURROGATE.readout(at + moves) - SURROGATE.readout(at - moves)).T / 2e-6
    np.testing.assert_allclose(sim.linearize(INPUTS).C[:, :5], expected, atol=1e-6)


def test_a_plain_onnx_host_gets_a_graph_and_no_matrix_that_would_mislead_it(path):
    archive, states = zipfile.ZipFile(path), np.random.default_rng(0).normal(size=(4, 8))
    assert not {"outputs/matrix.npy", "outputs/offset.npy"} & set(archive.namelist())
    [found] = open_session(archive.read("outputs.onnx")).run(None, {"state": states})
    np.testing.assert_allclose(found, SURROGATE.readout(states[:, :5]), 1e-13)


def test_an_observer_estimates_a_hot_spot_but_does_not_read_one(path):
    model = podstep.load(path)
    with pytest.raises(PodstepError, match="'hot spot' cannot be a sensor"):
        podstep.Observer(model, PARAMETERS, sensors=["hot spot"], noise=0.1)
    observer = podstep.Observer(model, PARAMETERS, sensors=["y0", "y1"], noise=0.1)
    observer.correct([294.0, 293.0])
    hottest = observer.field().argmax()
    assert observer.outputs["hot spot"] == pytest.approx(observer.field()[hottest])
    assert observer.output_std["hot spot"] == pytest.approx(observer.field_std()[hottest])


def test_added_sensors_leave_the_extremes_as_they_were(path, tmp_path):
    [place] = place_sensors(path, 1, out=tmp_path / "more.podstep")
    model = podstep.load(tmp_path / "more.podstep")
    run = model.rollout(PARAMETERS, INPUTS)
    np.testing.assert_allclose(run.outputs["hot spot"], run.field().max(axis=-1), 1e-13)
    np.testing.assert_allclose(run.outputs["sensor1"], run.field()[:, place["node"]], 1e-13)
    podstep.Observer(model, PARAMETERS, sensors=["sensor1"], noise=0.1)
