"""The verdict names what limits the accuracy, and does not claim more than was measured."""

import json
from dataclasses import replace

import numpy as np
import pytest

from podstep_builder.report.figures import figures_of, figures_text
from podstep_builder.report.findings import Errors, Findings, LongRollout, RunScore, Training
from podstep_builder.report.summary import summary
from podstep_builder.report.verdict import judge
from podstep_builder.report.wording import scientific
from synthetic import random_surrogate

SURROGATE = random_surrogate(outputs=0)
TRAINING = Training(np.ones((9, 2)), 9, 1e-2, 1e-5, None, 0.0, 4, False, False)


def findings(error=1e-2, floor=1e-5, method="held-out", **training):
    errors, none = Errors(*np.full((3, 1), error)), Errors(*np.zeros((3, 0)))
    curves = (np.full((3, 1), error), np.full((3, 1), floor))
    floors, times = np.array([floor]), np.arange(3.0)
    score = RunScore("a", np.ones(2), errors, none, floors, times, *curves, np.ones(5), np.ones(5))
    training = replace(TRAINING, **training)
    return Findings(SURROGATE, method, (score, score), 1e-4, "uniform", np.ones(9), (), training)


@pytest.mark.parametrize(
    ("changes", "limit", "advice"),
    [
        ({}, "stepper", "higher --effort"),
        ({"paper": True}, "stepper", "without --paper"),
        ({"floor": 9e-3, "modes_needed": 17, "rank_was_given": True}, "basis", "17 modes"),
        ({"floor": 3e-3, "modes_needed": 300}, "basis", "smoother"),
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
    verdict = judge(findings(error=9e-5))
    assert (verdict.met, verdict.limit, verdict.warnings) == (True, None, ())


def test_a_small_error_on_fitted_runs_is_not_called_a_met_tolerance():
    verdict = judge(findings(error=1e-9, method="fitted"))
    assert verdict.met is None
    assert verdict.headline.startswith("Nothing was held out")


def test_chaos_fronts_the_clock_and_instability_are_each_warned_of():
    assert "chaotic" in judge(findings(error=0.9)).warnings[0]
    assert "fronts" in judge(findings(modes_needed=300)).warnings[0]
    clocked = replace(SURROGATE, description=replace(SURROGATE.description, follows_initial=False))
    assert "leans on the clock" in judge(replace(findings(), surrogate=clocked)).warnings[0]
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
