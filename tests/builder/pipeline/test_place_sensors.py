import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

import podstep
from podstep.variables import Field
from podstep_builder import place_sensors
from podstep_builder.bundle import write_bundle
from podstep_builder.cli.commands import app
from synthetic import random_surrogate

SURROGATE = random_surrogate()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_bundle(SURROGATE, "m.podstep")


def least_certain(read, allowed):
    """The node of the largest variance, given exact readings of others, by the textbook formula."""
    rows = SURROGATE.space.basis @ SURROGATE.initial_noise
    covariance = rows @ rows.T
    known = covariance[:, read] @ np.linalg.inv(covariance[np.ix_(read, read)]) @ covariance[read]
    return max(allowed, key=np.diag(covariance - known).__getitem__)


@pytest.mark.parametrize("fixed, allowed", [([], range(30)), ([7], range(10, 20))])
def test_each_sensor_goes_where_the_field_is_least_certain(fixed, allowed):
    places = place_sensors("m.podstep", 3, at=[[node / 29] for node in fixed], nodes=list(allowed))
    expected = list(fixed)
    for _ in range(3):
        expected.append(least_certain(expected, allowed))
    assert [place["node"] for place in places[len(fixed) :]] == expected[len(fixed) :]


def test_there_may_be_more_sensors_than_modes():
    assert len({place["node"] for place in place_sensors("m.podstep", 12)}) == 12
    assert len(place_sensors("m.podstep", 2, at=np.linspace(0, 1, 6)[:, None])) == 8


def test_the_new_outputs_read_the_field_and_serve_an_observer_like_the_places():
    places = place_sensors("m.podstep", 2, at=[[3.25 / 29]], out="s.podstep")
    old, new = podstep.load("m.podstep"), podstep.load("s.podstep")
    names = [output.name for output in new.outputs]
    assert names == ["y0", "y1", "y2", "sensor1", "sensor2", "sensor3"]
    run, field = new.rollout([3, 4], [5, 6]), old.rollout([3, 4], [5, 6]).field()
    expected = [field[:, 3:5] @ [0.75, 0.25], *(field[:, place["node"]] for place in places[1:])]
    np.testing.assert_allclose(np.asarray(run.outputs)[:, 3:].T, expected, atol=1e-5)
    for output, values in zip(new.outputs[3:], expected, strict=True):
        assert output.unit == "K" and output.minimum < np.median(values) < output.maximum
    fields = []
    for model, sensors in [(old, places), (new, names[3:])]:
        observer = podstep.Observer(model, [3, 4], sensors=sensors, noise=0.1)
        observer.step([5, 6], np.asarray(run.outputs)[2, 3:])
        fields.append([observer.field(), observer.field_std()])
    np.testing.assert_allclose(*fields, rtol=1e-6)
    place_sensors("s.podstep", 1, out="s.podstep")
    assert podstep.load("s.podstep").outputs[-1].name == "sensor4"


def test_sensors_of_a_vector_field_name_their_component():
    fields = (Field("p", "Pa", 0, 10), Field("v", "m/s", 10, 30, components=2))
    described = replace(SURROGATE.description, fields=fields)
    write_bundle(replace(SURROGATE, description=described), "m.podstep")
    places = place_sensors("m.podstep", 2, field="v", out="s.podstep")
    assert 10 + 2 * places[0]["node"] + places[0]["component"] == least_certain([], range(10, 30))
    assert {p["component"] for p in place_sensors("m.podstep", 4, field="v", component=1)} == {1}
    assert podstep.load("s.podstep").outputs[-1].unit == "m/s"
    with pytest.raises(podstep.PodstepError, match="which field"):
        place_sensors("m.podstep", 2)


def test_the_command_lists_the_places():
    node, run = least_certain([0], range(30)), CliRunner().invoke
    rows = json.loads(run(app, "sensors m.podstep -n 1 --at 0 -o s.podstep --json").stdout)
    assert rows[1] == {
        "output": "sensor2",
        "field": "temperature",
        "node": node,
        "at": [pytest.approx(node / 29)],
    }
    lines = run(app, "sensors m.podstep -n 1 --at 0").stdout.splitlines()
    assert lines[2].split() == ["temperature", str(node), f"{node / 29:.6g}"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("", "No sensor is asked for"),
        ("-n 31", "only 30"),
        ("--at 0;1", "with commas"),
        ("--at 7", "outside the mesh"),
        ("--at nan", "finite"),
        ("-n 1 --field pressure", "no field 'pressure'"),
        ("-n 1 --component 1", "from 0 to 0"),
    ],
)
def test_a_mistake_is_explained(arguments, message):
    result = CliRunner().invoke(app, f"sensors m.podstep {arguments}")
    assert result.exit_code == 2 and message in result.stderr


def test_a_bundle_is_closed_before_its_copy_with_sensors_takes_its_name(tmp_path, monkeypatch):
    path, rename, held = tmp_path / "model.podstep", Path.replace, []
    write_bundle(random_surrogate(nodes=60_000), path)

    def renamed(draft, target):
        process = psutil.Process()
        held.append([x.path for x in (*process.open_files(), *process.memory_maps())])
        return rename(draft, target)

    monkeypatch.setattr(Path, "replace", renamed)
    place_sensors(path, 1, out=path)
    [names] = held
    assert not [name for name in names if str(tmp_path) in name]
    assert podstep.load(path).outputs[-1].name == "sensor1"
