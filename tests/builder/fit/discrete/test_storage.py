"""Latent heat is found from temperatures alone, and the implicit step is solved."""

import re
from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import fsolve

import podstep
import podstep_builder
from dynamic_systems import wall, wax
from podstep.bundle import open_bundle
from podstep.program import port, program_of
from podstep_builder.ensemble.gather import gather
from podstep_builder.fit.discrete.form import Inputs, Offset, State
from podstep_builder.fit.discrete.implicit import HeavyBall
from podstep_builder.fit.discrete.recipe import SumOfTerms
from podstep_builder.fit.discrete.storage.law import Law
from podstep_builder.fit.discrete.storage.nodes import interpolation
from podstep_builder.fit.discrete.storage.term import Storage
from podstep_builder.fit.split import split_runs
from podstep_builder.fit.tasks import tasks_of
from podstep_builder.runs.readers import from_arrays
from podstep_builder.study.settings import FitSettings

pytestmark = pytest.mark.filterwarnings("ignore::podstep.ExtrapolationWarning")


def built(runs, folder, **options):
    np.savez(folder / "runs.npz", **runs)
    bundle = podstep_builder.build(folder / "runs.npz", folder, jobs=1, **options).bundle
    return podstep.load(bundle), open_bundle(bundle).compact.description.provenance["choices"]


def test_the_heavy_ball_finds_the_root_where_plain_iteration_diverges():
    rows, push = np.random.default_rng(0).normal(size=(3, 8)), np.array([1.0, -2.0, 0.5])
    largest = 1 + np.linalg.norm(rows, 2) ** 2
    equation = push - (port("change", 3) @ rows).map("tanh") @ rows.T
    solver = HeavyBall(1 / largest, 0.5, 150)
    root = fsolve(lambda x: push - np.tanh(x @ rows) @ rows.T - x, np.zeros(3))
    assert largest > 3
    assert program_of(x=solver(equation))()["x"] == pytest.approx(root, abs=1e-7)


def test_a_straight_law_finds_both_its_ends():
    values = np.linspace(-1, 1, 400)

    def residuals(law):
        found = program_of(x=law(port("value", 1), port("parameters", 0)))(value=values[:, None])
        return found["x"][:, 0] - np.interp(values, [-0.3, -0.1], [-1, 1])

    law = Law(np.zeros((0, 3)), "tanh").grown(1, "clip", residuals).improved(residuals, 20)
    assert [np.exp(-law.units[0, 1]), law.centre] == pytest.approx([0.1, -0.2], abs=1e-3)


def test_a_few_nodes_stand_in_for_all_that_follow_from_them():
    rng = np.random.default_rng(0)
    jumps, readout = rng.normal(size=(90, 4)) @ rng.normal(size=(4, 30)), rng.normal(size=(30, 3))
    kept, rows = interpolation(jumps, readout, np.eye(3), 1e-8)
    assert len(kept) == 4
    assert jumps[:, kept] @ rows == pytest.approx(jumps @ readout)


ODD_FIELDS = {
    "one step": lambda x: x[:, :2],
    "one probe": lambda x: x[..., :1],
    "at rest": lambda x: x[:, -1:].repeat(x.shape[1], axis=1),
    "missing nodes": lambda x: np.where(np.arange(40) % 7 == 3, np.nan, x),
}


@pytest.mark.parametrize("odd", ODD_FIELDS)
def test_on_odd_runs_the_term_gives_a_finite_step_or_an_error_that_the_search_survives(odd):
    runs = wax(4, 0, steps=12)
    snapshots = ODD_FIELDS[odd](runs["snapshots"])
    times = snapshots.shape[1]
    inputs = runs["inputs"][:, : times - 1]
    ensemble = gather(from_arrays(snapshots, times=runs["times"][:times], inputs=inputs), jobs=1)
    settings = FitSettings(rank=3, effort="quick", storage=True)
    task = tasks_of(ensemble, split_runs(ensemble, 0), settings).final
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        stepper = SumOfTerms((State(), Inputs(), Offset(), Storage(0))).train(task, None).stepper
        none = task.data.parameters
        states = stepper.rollout(stepper.start(none, None), none, task.data.inputs.swapaxes(0, 1))
        assert np.isfinite(states).all()


@pytest.mark.slow
def test_wax_is_found_to_melt_at_its_melting_point(tmp_path):
    model, choices = built(wax(24, 0, steps=60), tmp_path, effort="quick", tolerance=3e-3)
    level = re.search(r"heat, near ([\d.]+)", choices["description"])[1]
    assert float(level) == pytest.approx(308, abs=0.5)
    fresh = wax(4, 3, steps=120)
    found = model.rollout(fresh["parameters"], fresh["inputs"]).field()
    assert np.linalg.norm(found - fresh["snapshots"]) < 6e-3 * np.linalg.norm(found - 293)


@pytest.mark.slow
def test_a_wall_that_stores_nothing_gets_no_such_term(tmp_path):
    runs = wall(24, 0, steps=20, layers=2)
    assert "storage" not in built(runs, tmp_path, effort="quick", continuous=False)[1]
