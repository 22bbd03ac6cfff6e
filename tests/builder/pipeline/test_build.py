"""A build states the error that its file has, and loses nothing when something goes wrong."""

import json
from dataclasses import replace

import numpy as np
import pytest

import podstep
import podstep_builder
import rod
from podstep import PodstepError
from podstep.bundle import open_bundle
from podstep.program import Expression, port, program_of
from podstep_builder.fit import default
from podstep_builder.report import page

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")


@pytest.fixture(autouse=True)
def plain_page(monkeypatch):
    """Drawing takes longer than these builds, and has tests of its own."""
    monkeypatch.setattr(page, "render_page", lambda findings, figures: "<p>report</p>")


def build(arrays, folder, **options):
    arrays = dict(arrays)
    options = {"effort": "quick", "tolerance": 1e-2, **options}
    return podstep_builder.build(arrays.pop("snapshots"), folder, **arrays, **options)


def test_the_stated_errors_are_those_of_the_file(tmp_path):
    arrays = rod.runs(28)
    result = build(arrays, tmp_path, outputs={"middle": {"node": 12}})
    model, figures = podstep.load(result.bundle), result.figures
    held = [int(run["name"]) - 1 for run in figures["runs"]]
    errors = rod.errors(model, arrays)[held]
    assert (model.accuracy.method, model.accuracy.runs) == ("held-out", len(held))
    assert model.accuracy.mean == pytest.approx(errors.mean(), rel=1e-3, abs=2e-7)
    assert model.accuracy.max == pytest.approx(errors.max(), rel=1e-3, abs=2e-7)
    assert figures["verdict"]["met"]

    run = model.rollout(arrays["parameters"][held], arrays["inputs"][held])
    missed = run.field() - arrays["snapshots"][held]
    [field], [output] = figures["fields"], figures["outputs"]
    assert field["rms"] == pytest.approx(np.sqrt(np.mean(missed**2)), rel=1e-3, abs=5e-6)
    assert field["peak"] == pytest.approx(np.abs(missed).max(), rel=1e-3, abs=1e-5)
    assert output["peak"] == pytest.approx(np.abs(missed[..., 12]).max(), rel=1e-3, abs=1e-5)
    assert json.loads((tmp_path / "report.json").read_text()) == figures
    assert figures["long_rollout"]["bounded"]

    assert (model.parameters[0].minimum, model.parameters[0].maximum) == (1, 2)
    assert open_bundle(result.bundle).compact.description.trusted_steps is None
    assert not (run.status & podstep.Status.STATE).any()


def test_the_bytes_do_not_depend_on_the_folder_or_the_cache(tmp_path):
    bundles = []
    for folder in ("a", "a", "b"):
        (tmp_path / folder).mkdir(exist_ok=True)
        if not (data := tmp_path / folder / "rod.npz").exists():
            np.savez(data, **rod.runs(3))
        result = podstep_builder.build(data, data.parent, effort="quick", tolerance=0.1)
        bundles.append(result.bundle.read_bytes())
    assert bundles[0] == bundles[1] == bundles[2]


def test_one_run_gets_no_accuracy_and_a_labelled_replay_error(tmp_path):
    times = 0.1 * np.arange(21)
    result = build({"snapshots": rod.solve(1, np.full(20, 10), times), "times": times}, tmp_path)
    assert podstep.load(result.bundle).accuracy is None
    assert result.figures["verdict"]["met"] is None
    assert "Nothing was held out" in str(result)
    assert open_bundle(result.bundle).compact.description.trusted_steps == 20


def test_runs_with_unknown_starts_are_measured_from_them_and_say_so(tmp_path):
    result = build(rod.runs(28, varied_starts=True), tmp_path)
    assert result.figures["mean"] < 1e-2
    assert "true initial state" in " ".join(result.figures["notes"])
    description = open_bundle(result.bundle).compact.description
    assert description.needs_initial
    assert any("must be given" in note for note in description.notes)


def test_too_small_a_rank_is_blamed_on_the_basis_and_validation_agrees(tmp_path):
    arrays = rod.runs(28)
    outputs = {"side": {"at": [0.3]}, "mean": {"mean": True}}
    built = build(arrays, tmp_path, rank=1, tolerance=None, outputs=outputs)
    assert (built.figures["verdict"]["met"], built.figures["verdict"]["limit"]) == (False, "basis")

    # A build measures in the ensemble's coordinates, and a validation on the mesh.
    held = [int(run["name"]) - 1 for run in built.figures["runs"]]
    arrays |= {key: arrays[key][held] for key in ("snapshots", "parameters", "inputs")}
    again = podstep_builder.validate(built.bundle, arrays.pop("snapshots"), **arrays)
    for kind in ("fields", "outputs"):
        for first, second in zip(built.figures[kind], again.figures[kind], strict=True):
            for key in ("mean", "max", "rms", "peak"):
                assert second[key] == pytest.approx(first[key], rel=1e-3)


def test_float64_is_chosen_only_where_float32_spoils_the_tolerance(tmp_path):
    arrays = rod.runs(4)
    times = arrays["times"]
    arrays["snapshots"] = [rod.solve(1, power, times) for power in arrays["inputs"][..., 0]]
    del arrays["parameters"], arrays["parameter_names"]
    assert podstep.load(build(arrays, tmp_path).bundle).precision == "float32"
    exact = build(arrays, tmp_path, tolerance=1e-10)
    assert podstep.load(exact.bundle).precision == "float64"
    assert "The model is in float64" in str(exact)


@pytest.mark.parametrize("shifted", ["parameters", "inputs", "snapshots"])
def test_an_offset_that_float32_ports_would_round_away_gives_float64(tmp_path, shifted):
    arrays = rod.runs(4)
    arrays[shifted] = arrays[shifted] + 1e8
    result = build(arrays, tmp_path)
    assert podstep.load(result.bundle).precision == "float64"
    assert "where float32 numbers are 8 apart" in " ".join(str(result).split())
    for field in (True, False):
        with pytest.warns(UserWarning, match="will miss the stated accuracy.*8 apart"):
            podstep_builder.export(
                result.bundle, "c", tmp_path / "c", precision="float32", field=field
            )


def test_a_diverging_model_is_written_and_called_so_though_its_twins_are_sound(
    tmp_path, monkeypatch
):
    fit_default = default.fit_default

    def explosive(*arguments):
        fit = fit_default(*arguments)
        results = {name: Expression.of(x) for name, x in fit.stepper.program.results.items()}
        results["next_state"] += 1e4 * port("state", fit.stepper.state_size)
        return replace(fit, stepper=replace(fit.stepper, program=program_of(**results)))

    monkeypatch.setattr(default, "fit_default", explosive)
    result = build(rod.runs(3), tmp_path, precision="float32")
    assert podstep.load(result.bundle).accuracy.max == np.inf
    assert "the replay diverged" in result.figures["verdict"]["headline"]
    assert not result.figures["long_rollout"]["bounded"]


def test_a_failing_report_keeps_the_bundle_and_leaves_no_stale_page(tmp_path, monkeypatch):
    (tmp_path / "report.html").write_text("of an earlier model")
    monkeypatch.setattr(page, "render_page", lambda findings, figures: 1 / 0)
    result = build(rod.runs(3), tmp_path)
    assert podstep.load(result.bundle).self_test()
    assert result.report is None
    assert not (tmp_path / "report.html").exists()
    assert "ZeroDivisionError" in result.figures["notes"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 2}, "`tolerance` is 2: it should be less than 1"),
        ({"rank": 3}, "not both"),
        ({"effort": "fast"}, "'quick', 'normal' or 'thorough'"),
        ({"jobs": 0}, "at least one"),
        ({"tolerence": 0.1}, "`tolerence` is not an option"),
        ({"outputs": {"tip": {"node": 99}}}, "0 to 24"),
    ],
)
def test_a_wrong_option_is_named(tmp_path, options, message):
    with pytest.raises(PodstepError, match=message):
        build(rod.runs(2), tmp_path, **options)


def test_the_stated_error_is_against_the_snapshots_at_their_own_times(tmp_path):
    times, speeds = np.append(0, np.geomspace(1e-3, 30, 40)), np.linspace(1, 2, 6)
    shapes, rates = np.sin(np.outer([1, 2, 3], np.linspace(0, 3, 20))), [0.1, 3, 100]

    def runs(speeds):
        return np.array([-np.expm1(-k * np.outer(times, rates)) @ shapes for k in speeds])

    result = podstep_builder.build(
        runs(speeds), tmp_path, times=times, parameters=speeds[:, None], effort="quick"
    )
    model, [truth] = podstep.load(result.bundle), runs([1.5])
    error = np.linalg.norm(model.rollout(1.5, times=times).field() - truth) / np.linalg.norm(truth)
    assert error < 3 * model.accuracy.max
