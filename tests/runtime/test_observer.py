import copy
import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest

import podstep
from podstep import ExtrapolationWarning, Observer, PodstepError, Status
from podstep.space.mesh import Mesh
from podstep.variables import Field, Parameter
from podstep_builder.measurement.replay import compact_model
from synthetic import random_surrogate, surrogate_of_kind, with_levels

pytestmark = pytest.mark.filterwarnings("error")
OUTPUTS = ["y0", "y1", "y2"]


def observer_of(model, parameters=(3, 4), **options):
    return Observer(model, parameters, **{"sensors": OUTPUTS, "noise": 0.1, **options})


def test_on_a_linear_model_it_is_the_textbook_filter(written, loaded):
    surrogate, model = written("linear", memory=2)[0], loaded("linear", memory=2)
    rng, noise = np.random.default_rng(0), np.array([0.1, 0.2, 0.3])
    observer = observer_of(model, noise=noise, process_noise=20, input_noise={"u1": 0.5})
    lin = model.start([3, 4]).linearize([0, 0])
    x, covariance = observer.get_state().state, surrogate.initial_noise @ surrogate.initial_noise.T
    added = 0.02**2 * np.eye(7) + 0.25 * np.outer(lin.B[:, 1], lin.B[:, 1])
    plant = model.start([3, 4], coefficients=rng.normal(size=5) / 4)
    for u in rng.uniform(0, 40, (15, 2)):
        plant.step(u)
        y, read = np.asarray(plant.outputs) + noise * rng.normal(size=3), rng.random(3) < 0.6
        observer.step(u, np.where(read, y, np.nan))
        x = lin.next_state + lin.A @ (x - lin.state) + lin.B @ u
        covariance = lin.A @ covariance @ lin.A.T + added
        c, miss = lin.C[read], (y - surrogate.readout.offset - lin.C @ x)[read]
        expected = c @ covariance @ c.T + np.diag(noise[read] ** 2 + 0.02**2)
        gain = covariance @ c.T @ np.linalg.inv(expected)
        x, covariance = x + gain @ miss, covariance - gain @ c @ covariance
        np.testing.assert_allclose(observer.innovations[read], miss / np.diag(expected) ** 0.5)
        assert np.isnan(observer.innovations[~read]).all()
    basis = surrogate.space.basis
    variances = np.diag(basis @ covariance[:5, :5] @ basis.T) + 0.02**2
    np.testing.assert_allclose(observer.get_state().state, x, atol=1e-12)
    np.testing.assert_allclose(observer.field_std(), variances**0.5, rtol=1e-6)
    np.testing.assert_allclose(np.asarray(observer.output_std), variances[:3] ** 0.5)
    assert observer.field_std("temperature", nodes=4) == pytest.approx(variances[4] ** 0.5)
    assert (observer.time, observer.parameter_std) == (7.5, {"p0": 0, "p1": 0})


def followed(observer, plant, steps, noise=0.1):
    rng = np.random.default_rng(1)
    for u in rng.uniform(0, 40, (steps, 2)):
        plant.step(u)
        observer.step(u, np.asarray(plant.outputs) + noise * rng.normal(size=3))
    return observer


def test_unknown_parameters_are_found_and_known_ones_stay(loaded):
    model = loaded(degree=1)
    both = followed(observer_of(model, [4.5, 2.5], estimate=True), model.start([3, 4]), 200)
    for name, true in {"p0": 3, "p1": 4}.items():
        assert abs(both.parameters[name] - true) < 3 * both.parameter_std[name] < 0.15 * true
    one = followed(observer_of(model, [3, 2.5], estimate="p1"), model.start([3, 4]), 100)
    assert one.parameters == {"p0": 3, "p1": pytest.approx(4, rel=0.05)}
    first = observer_of(model, estimate={"p1": 0.25})
    assert first.parameter_std == {"p0": 0, "p1": pytest.approx(0.25)}


def test_it_does_not_grow_sure_too_soon_of_a_parameter_that_acts_steeply(model_of, monkeypatch):
    def steepen(formula):
        tables = formula["tables"]
        growth = np.polynomial.chebyshev.chebinterpolate(lambda s: np.exp(2 * s - 2), 8)
        tables["forcing"] = growth[:, None, None] * tables["forcing"][0]
        tables["transition"] = tables["transition"][:1]

    surrogate = surrogate_of_kind("linear", parameters=1, degree=8, edit=steepen)
    model = model_of(replace(surrogate, output_truncation=None))

    def miss_in_deviations():
        observer = observer_of(model, 9, estimate=True, noise=0.005, initial_noise=0)
        with warnings.catch_warnings(action="ignore"):
            followed(observer, model.start(1.5), 30, noise=0.005)
        return abs(observer.parameters["p0"] - 1.5) / observer.parameter_std["p0"]

    assert miss_in_deviations() < 3
    monkeypatch.setattr("podstep.estimation.ekf.FAR", np.inf)
    assert miss_in_deviations() > 10


def test_a_parameter_that_drifts_is_followed(loaded):
    model = loaded(degree=1)
    observer = observer_of(model, estimate="p0", drift={"p0": 0.1})
    plant = model.start([3, 4])
    for value in (3, 3.5, 4, 4.5):
        plant.set_state(replace(plant.get_state(), parameters=[value, 4]))
        followed(observer, plant, 30)
    assert observer.parameters["p0"] == pytest.approx(4.5, abs=0.4)


def test_an_estimate_stays_within_its_range(loaded):
    model = loaded(degree=1)
    with pytest.warns(ExtrapolationWarning):
        observer = followed(observer_of(model, estimate=True), model.start([14, 4]), 30)
    assert observer.parameters["p0"] == pytest.approx(10) and observer.parameters["p0"] <= 10
    assert observer.status & Status.PARAMETER


def test_readings_that_keep_contradicting_it_are_reported_but_not_a_single_one(loaded):
    model = loaded()
    observer = observer_of(model, initial_noise=0)
    wrong = {"y1": observer.outputs["y1"] + 5}
    assert observer.correct(wrong) == observer.correct(wrong) == 0
    with pytest.warns(ExtrapolationWarning, match="sensor 'y1' keep missing.*check the units"):
        assert observer.correct(wrong) == Status.STATE
    assert observer.predict([5, 5]) == Status.STATE


def test_sensors_by_name_node_and_coordinates_agree(loaded):
    model = loaded()
    snapshot = model.reconstruct(np.linspace(-0.2, 0.2, 5))
    ways = ["y1", 1, np.int64(1), (1 / 29,), {"node": 1}, {"at": [1 / 29], "field": "temperature"}]
    fields = []
    for sensor in ways:
        observer = observer_of(model, sensors=[sensor])
        observer.correct(snapshot[1])
        fields.append(observer.field())
    np.testing.assert_allclose(fields, [fields[0]] * len(ways), atol=1e-5)
    assert abs(fields[0][1] - snapshot[1]) < 0.1


@pytest.mark.parametrize("cells", [True, False])
def test_a_sensor_between_nodes_interpolates(model_of, cells):
    surrogate = surrogate_of_kind("driven")
    none = np.zeros(0, int)
    mesh = surrogate.space.mesh
    mesh = mesh if cells else Mesh(mesh.points, none, np.zeros(1, int), none)
    model = model_of(replace(surrogate, space=replace(surrogate.space, mesh=mesh)))
    observer = observer_of(model, sensors=np.array([[3.25 / 29]]))
    observer.correct([observer.field(nodes=[3, 4]) @ [0.75, 0.25]])
    assert abs(observer.innovations[0]) < 1e-5


def test_a_sensor_reads_one_component_of_one_field(model_of):
    surrogate = surrogate_of_kind("driven")
    fields = (Field("p", "Pa", 0, 10), Field("v", "m/s", 10, 30, components=2))
    model = model_of(replace(surrogate, description=replace(surrogate.description, fields=fields)))
    observer = observer_of(model, sensors={"field": "v", "node": 3, "component": 1})
    observer.correct(observer.field("v")[3, 1])
    assert abs(observer.innovations[0]) < 1e-5 and observer.field_std("v").shape == (10, 2)
    for sensor, message in [(3, "which field"), ({"field": "v", "node": 3}, "which `component`")]:
        with pytest.raises(PodstepError, match=message):
            observer_of(model, sensors=[sensor])


def test_a_bundle_without_its_field_or_its_measurements_is_observed_through_outputs(model_of):
    bare = replace(
        surrogate_of_kind("driven"), space=None, initial_noise=None, output_truncation=None
    )
    model = model_of(bare)
    observer = followed(observer_of(model), model.start([3, 4], coefficients=np.ones(5)), 20)
    assert 0 < observer.output_std["y0"] < 0.1
    with pytest.raises(PodstepError, match="without its field"):
        observer_of(model, sensors=[3])


def test_a_covariance_may_be_given(loaded):
    model, covariance = loaded(), np.diag([4.0, 0, 0, 0, 0])
    observer = observer_of(model, initial_noise=covariance)
    mode = model.reconstruct(np.eye(5)[0]) - model.reconstruct(np.zeros(5))
    np.testing.assert_allclose(observer.field_std(), np.hypot(2 * mode, 0.02), rtol=1e-6)


def test_copies_go_their_own_way_and_a_simulation_carries_on(loaded):
    model = loaded("everything")
    observer, sim = observer_of(model), model.start([5, 5])
    observer.predict([5, 6], next_inputs=[5, 9])
    twins = [pickle.loads(pickle.dumps(observer)), copy.copy(observer)]
    sim.set_state(observer.get_state())
    for each in (observer.predict, sim.step, twins[0].predict):
        each([5, 9])
    np.testing.assert_allclose(sim.field(), observer.field(), atol=1e-5)
    assert (twins[0].field() == observer.field()).all() and twins[1].time == 0.5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"sensors": ["y9"]}, "no output 'y9'"),
        ({"sensors": []}, "needs a sensor"),
        ({"sensors": [30]}, "0 to 29"),
        ({"sensors": [-1]}, "whole number"),
        ({"sensors": [0, 0.5]}, "0.5 is no sensor"),
        ({"sensors": [(1.5,)]}, "outside the mesh"),
        ({"sensors": {"y0": 0.1}}, "either 'node' or 'at'"),
        ({"noise": 0}, "above 0"),
        ({"noise": [1, 2]}, "has 3 sensor"),
        ({"noise": {"y0": 1}}, "Give each sensor"),
        ({"estimate": ["p2"]}, "no parameter 'p2'"),
        ({"estimate": {"p0": -1}}, "from 0 up"),
        ({"estimate": 1}, "Give True"),
        ({"drift": np.inf}, "finite"),
        ({"input_noise": [1, 2, 3]}, "each of the 2"),
        ({"process_noise": -np.eye(5)}, "no negative eigenvalue"),
        ({"initial_noise": np.nan}, "factor from 0 up"),
        ({"parameters": [3, -4]}, "must be positive"),
        ({"parameters": [30, 4], "strict": True}, "'p0' is 30"),
    ],
)
def test_a_mistake_in_setting_up_is_named(loaded, options, message):
    with pytest.raises(PodstepError, match=message):
        observer_of(loaded(), **options)


def test_a_parameter_that_never_varied_cannot_be_estimated(model_of):
    surrogate = surrogate_of_kind("driven")
    scaling = replace(surrogate.stepper.parameter_scaling, gain=np.array([0, 0.8]))
    fixed = (Parameter("p0", "", 3, 3), surrogate.description.parameters[1])
    model = model_of(
        replace(
            surrogate,
            stepper=replace(surrogate.stepper, parameter_scaling=scaling),
            description=replace(surrogate.description, parameters=fixed),
        )
    )
    observer = followed(observer_of(model, estimate=True, drift=0.01), model.start([3, 4]), 5)
    assert (observer.parameters["p0"], observer.parameter_std["p0"]) == (3, 0)
    with pytest.raises(PodstepError, match="never varied"):
        observer_of(model, estimate="p0")


@pytest.mark.parametrize(
    "inputs, readings, message",
    [
        ([5, np.nan], [293] * 3, "'u1' is nan"),
        ([5, 50], [293] * 3, "'u1' is 50"),
        ([5, 5], [293, np.inf, 293], "finite numbers"),
        ([5, 5], [293] * 2, "has 3 sensor"),
        ([5, 5], 293, "has 3 sensor"),
        ([5, 5], {"y3": 293}, "'y3', which is not a sensor"),
        ([5, 5], [1e308, -1e308, 1e308], "diverged"),
        ([5, 5], [2000] * 3, "of the state"),
    ],
)
def test_a_step_that_raises_leaves_it_as_it_was(loaded, inputs, readings, message):
    observer = observer_of(loaded(), estimate=True, strict=True)
    before = pickle.dumps((observer.get_state(), observer.field_std()))
    with pytest.raises(PodstepError, match=message):
        observer.step(inputs, readings)
    assert pickle.dumps((observer.get_state(), observer.field_std())) == before


def test_no_reading_changes_nothing(loaded):
    observer = observer_of(loaded(), estimate=True)
    before = observer.field(), observer.field_std()
    for nothing in (None, {}, [None, np.nan, None], np.ma.masked_all(3)):
        assert observer.correct(nothing) == 0
    np.testing.assert_allclose((observer.field(), observer.field_std()), before, rtol=1e-13)
    with pytest.raises(PodstepError, match=r"podstep\.load"):
        podstep.Observer("model.podstep", sensors=OUTPUTS, noise=1)


def test_a_parameter_with_levels_is_not_estimated():
    model = compact_model(with_levels(random_surrogate()))
    spreads = observer_of(model, ["glass", 4], estimate=True).parameter_std
    assert spreads["p0"] == 0 < spreads["p1"]
    with pytest.raises(PodstepError, match="between its levels"):
        observer_of(model, ["glass", 4], estimate="p0")


def test_a_later_state_of_a_model_with_a_clock_is_a_doubtful_start():
    model = compact_model(random_surrogate(frequencies=(0.1,)))
    with pytest.warns(ExtrapolationWarning, match="forcing follows the time"):
        observer = observer_of(model, initial=model.rollout([3, 4], [5, 6], steps=3))
    assert observer.status == Status.STATE
