"""Outputs over many nodes keep few of them, and still agree with the whole field."""

import numpy as np
import pytest

import board
import podstep
import podstep_builder
from podstep import PodstepError
from podstep.bundle import open_bundle
from podstep_builder.report import page

pytestmark = [pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning"), pytest.mark.slow]

SIDE, TOLERANCE = 65, 3e-3
LEFT = {"box": [[0, 0], [0.05, 0.1]]}
OUTPUTS = {
    "hot": {"max": True},
    "corner": {"node": 0},
    "cold": {"min": True},
    "left": {"max": True, "region": LEFT},
}


def build(arrays, folder, outputs):
    arrays = dict(arrays)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(page, "render_page", lambda findings, figures: "")
        options = {"outputs": outputs, "effort": "quick", "tolerance": TOLERANCE}
        return podstep_builder.build(arrays.pop("snapshots"), folder, **arrays, **options)


def true_outputs(fields):
    left = fields[..., board.points(SIDE)[:, 0] <= 0.05]
    return np.stack([fields.max(-1), fields[..., 0], fields.min(-1), left.max(-1)], axis=-1)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    arrays = board.runs(24, sources=3, steps=40, side=SIDE)
    return build(arrays, tmp_path_factory.mktemp("board"), OUTPUTS), arrays


def test_few_nodes_give_the_extremes_even_of_one_source_at_a_time(built):
    model, program = (
        podstep.load(built[0].bundle),
        open_bundle(built[0].bundle).compact.readout.program,
    )
    assert program.results["candidates_0"].width < SIDE**2 / 50
    run = model.rollout([[12.0]] * 4, np.vstack([np.eye(3), np.ones(3)])[:, None].repeat(40, 1))
    whole = true_outputs(run.field())
    assert np.abs(np.asarray(run.outputs) - whole).max() < TOLERANCE * np.ptp(whole[..., 0])


def test_the_report_and_validate_state_the_error_against_the_extreme_of_all_nodes(built):
    result, arrays = built
    held, model = (
        [int(run["name"]) - 1 for run in result.figures["runs"]],
        podstep.load(result.bundle),
    )
    some = arrays | {key: arrays[key][held] for key in ("snapshots", "parameters", "inputs")}
    replayed = np.asarray(model.rollout(some["parameters"], some["inputs"]).outputs)
    peaks = np.abs(replayed - true_outputs(some["snapshots"])).max(axis=(0, 1))
    checked = podstep_builder.validate(result.bundle, some.pop("snapshots"), **some)
    assert [y["peak"] for y in checked.figures["outputs"]] == pytest.approx(peaks, abs=2e-5)
    assert [y["peak"] for y in result.figures["outputs"]] == pytest.approx(peaks, abs=2e-3)


def stressed(count, seed=0):
    """A plane stress that is linear in the temperature, and of the size of one in pascals."""
    arrays = board.runs(count, sources=2, steps=30, side=17, seed=seed)
    rises, (x, y) = arrays["snapshots"] - board.AMBIENT, board.points(17).T
    shares = np.column_stack([1 + 10 * x, 1 - 30 * y, 10 * (x - y)])
    return arrays | {"snapshots": 1e7 * rises[..., None] * shares}


def test_the_peak_and_the_mean_of_a_norm_follow_the_field_and_have_slopes_at_rest(tmp_path):
    outputs = {"peak": {"max": True, "of": "von_mises"}, "size": {"mean": True, "of": "magnitude"}}
    model, new = podstep.load(build(stressed(12), tmp_path, outputs).bundle), stressed(3, seed=1)
    run, (xx, yy, xy) = (
        model.rollout(new["parameters"], new["inputs"]),
        np.moveaxis(new["snapshots"], -1, 0),
    )
    peak = np.sqrt(xx**2 + yy**2 - xx * yy + 3 * xy**2).max(axis=-1)
    size = np.linalg.norm(new["snapshots"], axis=-1).mean(axis=-1)
    np.testing.assert_allclose(run.outputs["peak"], peak, atol=2 * TOLERANCE * peak.max())
    np.testing.assert_allclose(run.outputs["size"], size, atol=2 * TOLERANCE * size.max())
    assert np.isfinite(
        model.start([20.0], coefficients=np.zeros(model.rank)).linearize([0, 0]).C
    ).all()


def test_a_stress_that_may_be_a_whole_tensor_is_not_guessed_at(tmp_path):
    arrays = stressed(3)
    arrays["snapshots"] = arrays["snapshots"][..., [0, 2, 2, 1]]
    with pytest.raises(PodstepError, match=r"middle two.*order ="):
        build(arrays, tmp_path, {"peak": {"max": True, "of": "von_mises"}})
