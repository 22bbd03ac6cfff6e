"""The verdict names what limits the accuracy, and does not claim more than was measured."""

import json
from dataclasses import replace

import numpy as np
import pytest

from podstep_builder.report.figures import figures_of, figures_text
from podstep_builder.report.findings import (
    Errors,
    Evidence,
    Findings,
    LongRollout,
    RunScore,
    Training,
)
from podstep_builder.report.summary import summary
from podstep_builder.report.verdict import judge
from podstep_builder.report.wording import scientific
from synthetic import random_surrogate

SURROGATE = random_surrogate(outputs=0)
TRAINING = Training(np.ones((9, 2)), 9, 1e-2, 1e-5, None, 0.0, 4, False, False)


def findings(error=1e-2, floor=1e-5, method="held-out", moved=1, **training):
    errors, none = Errors(*np.full((3, 1), error)), Errors(*np.zeros((3, 0)))
    curves = (np.full((3, 1), error), np.full((3, 1), floor))
    floors, times = np.array([floor]), np.arange(3.0)
    rest = np.ones(5), np.ones(5), np.zeros((3, 0)), moved * error
    score = RunScore("a", np.ones(2), errors, none, floors, times, *curves, *rest)
    training = replace(TRAINING, **training)
    return Findings(SURROGATE, method, (score, score), 1e-4, "uniform", np.ones(9), (), training)


@pytest.mark.parametrize(
    ("changes", "limit", "advice"),
    [
        ({}, "stepper", "Narrow the ranges"),
        ({"exhausted": True}, "stepper", "higher --effort"),
        ({"evidence": Evidence(jump=1.1)}, "sampling", "more often"),
        ({"evidence": Evidence(white=0.9)}, "noise", "cleaner"),
        ({"evidence": Evidence(growth=300)}, "chaos", "shorter time"),
        ({"evidence": Evidence(1, 0, 0, 1.1, 0.2, 8)}, "basis", "--rank 8"),
        ({"evidence": Evidence(1, 0, 0, 5, 0.5, 8), "fitted_error": 1e-3}, "runs", "Add runs"),
        ({"evidence": Evidence(1, 0, 0, 1.1, 1, 8), "fitted_error": 1e-3}, "stepper", "Narrow"),
        ({"evidence": Evidence(1, 0, 0, 1, 1, 8), "fitted_error": 5e-5}, "runs", "Add runs"),
        ({"paper": True}, "stepper", "without --paper"),
        ({"floor": 9e-3, "modes_needed": 17, "rank_was_given": True}, "basis", "17 modes"),
        ({"floor": 9e-3, "modes_needed": 300}, "basis", "--rank 300"),
        ({"fitted_error": 1e-4}, "runs", "Add runs"),
        ({"fitted_error": 1e-4, "floor": 9e-3}, "runs", "Add runs"),
        ({"noise": 1e-2, "floor": 9e-3}, "noise", "cleaner"),
        ({"float64_error": 1e-5}, "precision", "float64"),
    ],
)
def test_a_missed_tolerance_says_by_how_much_and_why(changes, limit, advice):
    verdict = judge(findings(**changes))
    assert (verdict.met, verdict.limit) == (False, limit)
    assert "missed by a factor of 100" in verdict.headline
    assert advice in verdict.next_steps[0]


def test_a_met_tolerance_has_no_limit_and_no_warning():
    verdict = judge(findings(error=9e-5, fitted_error=8e-5))
    assert (verdict.met, verdict.limit, verdict.warnings) == (True, None, ())


def test_a_small_error_on_fitted_runs_is_not_called_a_met_tolerance():
    verdict = judge(findings(error=1e-9, method="fitted"))
    assert verdict.met is None
    assert verdict.headline.startswith("Nothing was held out")


def test_neither_chaos_nor_a_front_is_blamed_without_evidence():
    far_above_its_floor = findings(1.3e-3, 1.3e-4, fitted_error=1e-3, modes_needed=150)
    for verdict in (judge(far_above_its_floor), judge(findings(error=0.9, fitted_error=0.9))):
        assert verdict.limit == "stepper"
        assert not any(word in str(verdict) for word in ("chao", "front", "chance"))


def test_the_error_against_the_movement_is_shown_only_where_an_offset_flatters():
    assert "mean 0.20, worst 0.20" in judge(findings(moved=20)).headline
    assert "movement" not in judge(findings(moved=2)).headline


def test_a_useless_model_a_replay_by_time_and_instability_are_each_warned_of():
    assert "Do not rely" in judge(findings(error=0.9)).warnings[0]
    clocked = replace(SURROGATE, description=replace(SURROGATE.description, follows_initial=False))
    assert (
        "forgets a new initial state" in judge(replace(findings(), surrogate=clocked)).warnings[0]
    )
    growing = LongRollout(np.array([50.0, 100.0]), np.array([[2.0, 500.0]]))
    assert "500-fold" in judge(replace(findings(), long_rollout=growing)).warnings[0]


def test_a_divergence_is_a_missed_tolerance_in_strict_json():
    figures = figures_of(findings(error=np.inf, fitted_error=np.inf))
    assert json.loads(figures_text(figures))["max"] is None
    assert figures["verdict"]["met"] is False
    assert "diverged in 2" in summary(figures)


@pytest.mark.parametrize(
    ("value", "text"), [(2.44e-4, "2.4e-4"), (9.97e-5, "1.0e-4"), (0.5, "0.50"), (0.0, "0")]
)
def test_errors_are_written_with_two_digits(value, text):
    assert scientific(value) == text
