"""A model of the outputs alone is far smaller, states its own error, and fits a microcontroller."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import board
import podstep
import podstep_builder
import rod
from compiled import run, tool
from dynamic_systems import wax
from podstep import PodstepError
from podstep_builder.report import page

pytestmark = [pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning"), pytest.mark.slow]

NODES = [410, 544, 224, 967]
PROBES = {f"probe{i + 1}": {"node": node} for i, node in enumerate(NODES)}
FIRMWARE = Path(__file__).parents[3] / "examples" / "cortex_m4"


def build(arrays, folder, **options):
    arrays = dict(arrays)
    return podstep_builder.build(arrays.pop("snapshots"), folder, **arrays, **options)


def errors(model, arrays, true):
    """Return (runs, outputs), in plain numpy."""
    found = np.asarray(model.rollout(arrays["parameters"], arrays["inputs"]).outputs)
    return np.linalg.norm(found - true, axis=1) / np.linalg.norm(true - true[:, :1], axis=1)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    arrays, folder = board.runs(32), tmp_path_factory.mktemp("board")
    return build(arrays, folder, outputs=PROBES, tolerance=1e-3, outputs_only=True), arrays


def test_it_meets_the_tolerance_on_new_runs_with_little_work(built):
    model, new = podstep.load(built[0].bundle), board.runs(12, seed=1)
    assert errors(model, new, new["snapshots"][..., NODES]).max(axis=1).mean() < 1e-3
    costs = [point["multiply_adds"] for point in built[0].figures["trade_off"]]
    assert built[0].figures["cost"]["multiply_adds"] in costs
    # The field takes 39 modes for this tolerance.
    assert built[0].figures["cost"]["multiply_adds"] < 39 * (39 + 16) / 4
    with pytest.raises(PodstepError, match="field"):
        model.start([20.0]).field()


def test_the_build_and_validate_state_the_error_of_the_worst_output(built, tmp_path):
    result, arrays = built
    model, held = podstep.load(result.bundle), [int(x["name"]) - 1 for x in result.figures["runs"]]
    some = arrays | {key: arrays[key][held] for key in ("snapshots", "parameters", "inputs")}
    worst = errors(model, some, some["snapshots"][..., NODES]).max(axis=1)
    assert (model.accuracy.mean, model.accuracy.max) == pytest.approx(
        (worst.mean(), worst.max()), 0.02
    )
    assert list(model.accuracy.fields) == list(PROBES)
    assert result.report and not result.figures["fields"] and "and no field" in str(result)
    checked = podstep_builder.validate(
        result.bundle, some.pop("snapshots"), **some, report=tmp_path / "v.html"
    )
    assert [x["error"] for x in checked.figures["runs"]] == pytest.approx(worst, 1e-3)


def test_it_runs_on_an_emulated_cortex_m4(built, tmp_path):
    tool("arm-none-eabi-gcc"), tool("qemu-system-arm")
    shutil.copytree(FIRMWARE, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("build"))
    podstep_builder.export(built[0].bundle, "c", tmp_path / "c", name="model")
    new = board.runs(1, seed=2)
    (tmp_path / "build").mkdir()
    np.append(new["parameters"], new["inputs"]).astype("<f4").tofile(tmp_path / "build/samples.bin")
    text = run(["make", "-s", "outputs", "MODEL=c"], tmp_path)
    found = np.array([line.split(",")[:-1] for line in text.splitlines() if "," in line], float)
    true = new["snapshots"][0, 1:][:, NODES]
    assert np.linalg.norm(found - true) < 2e-3 * np.linalg.norm(true - board.AMBIENT)
    assert int(re.search(r"instructions for a step and the outputs: (\d+)", text)[1]) < 5000


@pytest.mark.parametrize("count", [1, 8])
def test_a_hot_spot_is_judged_on_runs_or_times_that_were_held_out(tmp_path, monkeypatch, count):
    monkeypatch.setattr(page, "render_page", lambda findings, figures: "")
    arrays = rod.runs(count, steps=240 // count)
    options = {"outputs": {"hot": {"max": True}}, "tolerance": 3e-3, "effort": "quick"}
    result = build(arrays, tmp_path, outputs_only=True, **options)
    assert (result.figures["method"], result.figures["verdict"]["met"]) == (
        "cross-validation",
        True,
    )
    true = arrays["snapshots"].max(axis=-1, keepdims=True)
    own = errors(podstep.load(result.bundle), arrays, true)
    assert all(own[int(x["name"]) - 1] <= 1.01 * x["error"] for x in result.figures["runs"])


def test_the_papers_recipe_has_no_such_form(tmp_path):
    with pytest.raises(PodstepError, match="--outputs-only"):
        build(rod.runs(2), tmp_path, outputs_only=True, paper=True)


def test_latent_heat_that_the_study_asks_for_is_kept(tmp_path):
    options = {"effort": "quick", "tolerance": 2e-2, "storage": True, "outputs_only": True}
    result = build(wax(10, 0, steps=40), tmp_path, outputs={"probe": {"node": 3}}, **options)
    new = wax(4, 3, steps=40)
    assert errors(podstep.load(result.bundle), new, new["snapshots"][..., [3]]).mean() < 3e-2
