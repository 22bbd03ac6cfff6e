from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from made_runs import run_of, source_of
from podstep_builder.adaptive import budget, gather_adaptively, next_runs
from podstep_builder.ensemble.gather import gather
from podstep_builder.runs.run import Variable
from podstep_builder.study import load_study
from podstep_builder.study.settings import FitSettings

UNIT = (Variable("a", range=(0, 1)), Variable("b", range=(0, 1)))
SOLVER = """
from pathlib import Path
import numpy as np

def solve(parameters, times):
    rate = parameters["rate"]
    with Path(__file__).with_name("solves").open("a") as log:
        print(rate, file=log)
    return np.exp(-rate * np.outer(times, [1, 2, 3]))
"""
STUDY = """
solver = { function = "decay.py:solve" }
time = { step = 0.05, steps = 20 }
parameters.rate.range = [0.5, 2]
sampling = { runs = 3, validation = 3, test = 3, budget = 20 }
"""


def ensemble_of(points, function, variables=UNIT):
    ramp = np.linspace(0, 1, 4)[:, None]
    runs = [replace(run_of(ramp * [1, function(p)]), parameters=np.array(p)) for p in points]
    return gather(replace(source_of(runs), parameters=variables))


def test_runs_placed_by_the_estimate_beat_as_many_random_ones():
    def bump(p):
        return np.exp(-30 * ((p[0] - 0.8) ** 2 + (p[1] - 0.3) ** 2))

    def error(points):
        guess = RBFInterpolator(points, bump(points.T), kernel="cubic")(probes)
        return np.abs(guess - bump(probes.T)).mean()

    rng = np.random.default_rng(0)
    probes, points = rng.random((500, 2)), rng.random((12, 2))
    for _ in range(4):
        points = np.vstack([points, next_runs(ensemble_of(points, bump), 6)])
    assert error(points) < 0.5 * np.median([error(rng.random((36, 2))) for _ in range(9)])


def test_proposals_fill_a_gap_and_keep_to_ranges_signs_and_constants():
    variables = (Variable("a", range=(-100, -0.01), scale="log"), Variable("b"))
    points = [(-a, 7.0) for a in (0.01, 0.02, 0.04, 0.08, 12, 25, 50, 100)]
    ensemble = ensemble_of(points, lambda p: np.sin(np.log(-p[0])), variables)
    proposed = next_runs(ensemble, 5)
    assert -5 < proposed[0, 0] < -0.2
    assert ((proposed[:, 0] >= -100) & (proposed[:, 0] <= -0.01) & (proposed[:, 1] == 7)).all()
    assert len(np.unique(proposed[:, 0])) == 5
    elsewhere = next_runs(ensemble, 1, failed=[proposed[0]])
    assert abs(np.log(elsewhere[0, 0] / proposed[0, 0])) > 0.2


def test_nothing_is_proposed_where_no_parameter_may_vary():
    assert next_runs(ensemble_of([(0.5, 0.5)], sum, (Variable("a"), Variable("b"))), 5).shape == (
        0,
        2,
    )
    assert next_runs(ensemble_of([(0.5, 0.5)], sum), 5).shape == (5, 2)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "decay.py").write_text(SOLVER)
    (tmp_path / "study.toml").write_text(STUDY)
    return load_study(tmp_path / "study.toml")


def test_a_build_stops_at_the_tolerance_or_the_budget_and_reuses_runs(study, tmp_path, monkeypatch):
    monkeypatch.setattr(budget, "_quick_error", lambda ensemble, settings: 1 / len(ensemble.runs))
    for tolerance, runs in [(0.08, 13), (1e-4, 20), (0.06, 17)]:
        ensemble = gather_adaptively(
            study, FitSettings(tolerance=tolerance), cache=tmp_path / "cache"
        )
        assert len(ensemble.runs) == runs
        assert ensemble.notes[-1].startswith(f"{runs} of the budget of 20")
    assert len((tmp_path / "solves").read_text().split()) == 20


@pytest.mark.slow
def test_an_easy_study_leaves_some_of_its_budget(study):
    ensemble = gather_adaptively(study, FitSettings(tolerance=1e-3))
    assert len(ensemble.runs) < 20
