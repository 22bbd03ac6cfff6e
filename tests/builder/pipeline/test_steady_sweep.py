"""A steady sweep, from its source to every export."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import podstep
from compiled import Compiled
from fmu_host import Built
from podstep.bundle import open_bundle
from podstep_builder import build, export, place_sensors, validate
from studies import write_study

pytestmark = pytest.mark.slow
X = np.linspace(0, 1, 50)
TRAINED, FRESH = np.linspace(1, 3, 12)[:, None], np.array([[1.33], [2.01], [2.77]])
STUDY = """
solver.function = "solver.py:solve"
parameters.m.range = [1, 8]
sampling = { runs = 4, validation = 0, test = 4, budget = 30 }
"""
SOLVER = """
import numpy as np

def solve(parameters):
    return {"T": np.cosh(parameters["m"] * np.linspace(1, 0, 50)) / np.cosh(parameters["m"])}
"""
PROGRAM = """
solver = { command = ["{{ python }}", "deck.py"], deck = ["deck.py"], result = "out.csv" }
parameters.m.range = [1, 3]
sampling = { runs = 4, validation = 0, test = 1 }
"""
DECK = """
with open("out.csv", "w") as out:
    print("x,T [K],q [W]", file=out)
    for x in range(3):
        print(x, x * {{ m }}, {{ m }}, sep=",", file=out)
"""


def fin(m):
    return np.cosh(m * (1 - X)) / np.cosh(m)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    outputs = {"tip": {"node": 49}}
    folder = tmp_path_factory.mktemp("fin")
    return build(fin(TRAINED), folder, parameters=TRAINED, outputs=outputs, jobs=1)


def test_a_rollout_gives_one_time_and_flags_what_lies_outside(built):
    model = podstep.load(built.bundle)
    assert model.horizon == 0 and model.accuracy.mean < 1e-4 and built.report.is_file()
    assert_allclose(model.rollout(FRESH).field(), fin(FRESH)[:, None], atol=1e-6)
    assert_allclose(model.steady(FRESH[0]).outputs["tip"], fin(FRESH)[:1, -1], atol=1e-6)
    with pytest.warns(podstep.ExtrapolationWarning):
        assert model.rollout([3.2]).status & podstep.Status.PARAMETER


def test_validation_sees_a_wrong_snapshot(built):
    def met(snapshots):
        result = validate(built.bundle, snapshots, parameters=FRESH[:, 0], threshold=1e-4)
        return result.figures["verdict"]["met"]

    assert met(fin(FRESH)) and not met(fin(FRESH + 0.3))


def test_c_casadi_and_the_fmu_give_the_fields(built, tmp_path):
    surrogate, true = open_bundle(built.bundle).surrogate, fin(FRESH)
    c = Compiled(surrogate, tmp_path, ["-O0"])
    sim, field = c.sim(), np.zeros(50, c.real)
    assert c("self_test") == 0 and c("steady", sim, [1.33], None) == 0
    c("field", sim, field)
    assert_allclose(field, true[0], atol=2e-6)

    casadi = pytest.importorskip("casadi")
    files = {path.stem: str(path) for path in export(built.bundle, "casadi", tmp_path / "m.casadi")}
    start, lifted = (casadi.Function.load(files[f"m_{name}"]) for name in ("start", "field"))
    assert_allclose(np.ravel(lifted(start(2.01))), true[1], atol=2e-6)

    (tmp_path / "fmu").mkdir()
    host = Built(surrogate, tmp_path / "fmu", 2).started(parameter_1=1.33)
    assert_allclose(host["tip"], true[0, -1], atol=2e-6)
    host.step(0.01, parameter_1=2.77)
    assert_allclose(host["tip"], true[2, -1], atol=2e-6)


def test_an_observer_finds_the_field_from_a_placed_sensor(built, tmp_path):
    place_sensors(built.bundle, 1, out=tmp_path / "sensed.podstep")
    model = podstep.load(tmp_path / "sensed.podstep")
    name = model.outputs[-1].name
    reading = model.rollout([2.4]).outputs[name][0]
    observer = podstep.Observer(model, [2.3], sensors=[name], noise=1e-3, estimate=True)
    for _ in range(10):
        observer.step(None, [reading])
    assert_allclose(observer.field(), fin(2.4), atol=2e-3)


def test_without_its_field_it_gives_the_outputs(tmp_path):
    options = {"outputs": {"tip": {"node": 49}}, "outputs_only": True, "jobs": 1}
    model = podstep.load(build(fin(TRAINED), tmp_path, parameters=TRAINED, **options).bundle)
    assert_allclose(model.rollout(FRESH).outputs["tip"], fin(FRESH)[:, -1:], atol=1e-5)


def test_a_program_that_writes_one_snapshot_gives_a_sweep(tmp_path):
    (tmp_path / "deck.py").write_text(DECK)
    study = write_study(tmp_path, PROGRAM)
    model = podstep.load(build(study.path, tmp_path / "out", jobs=1).bundle)
    assert [(field.name, field.unit) for field in model.fields] == [("T", "K"), ("q", "W")]
    assert_allclose(model.rollout([1.5]).field()[0], [0, 1.5, 3, 1.5, 1.5, 1.5], atol=1e-6)


def test_in_float32_on_request_the_c_keeps_the_tolerance(tmp_path):
    def fins(p):
        return fin(p[:, :1]) * np.sin(p[:, 1:] + X)

    points = np.random.default_rng(0).uniform(1, 2, (60, 2))
    result = build(fins(points), tmp_path, parameters=points, precision="float32", jobs=1)
    c = Compiled(open_bundle(result.bundle).surrogate, tmp_path, ["-O0"])
    field, true = np.zeros(50, np.float32), fins(np.array([[1.2, 1.7]]))[0]
    c("field", c.sim([1.2, 1.7]), field)
    assert np.linalg.norm(field - true) < 1e-4 * np.linalg.norm(true - fins(points).mean(axis=0))


def test_a_solver_without_times_is_sampled_until_the_tolerance_is_met(tmp_path):
    study = write_study(tmp_path, STUDY, SOLVER)
    model = podstep.load(build(study.path, tmp_path / "out", jobs=1).bundle)
    runs = open_bundle(tmp_path / "out" / "model.podstep").compact.description.provenance["runs"]
    assert 8 < runs < 30 and model.accuracy.mean < 1e-4
    assert_allclose(model.rollout({"m": 5.5}).field("T")[0], fin(5.5), atol=1e-5)
