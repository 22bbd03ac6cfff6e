"""Whether the tolerance was met, what limits the accuracy if not, and what to do next."""

import math
from dataclasses import dataclass

from podstep_builder.report.advice import Limit, limit_of_build, limit_of_validation
from podstep_builder.report.findings import Findings, movement_errors
from podstep_builder.report.wording import counted, scientific

USELESS_ERROR = 0.2
"""Past this the model has missed the behaviour, and not merely some digits of it."""


@dataclass(frozen=True)
class Verdict:
    """What a reader should know first."""

    met: bool | None
    """None where there is no tolerance, or no unseen run to judge by."""
    headline: str
    limit: Limit | None
    explanation: str
    next_steps: tuple[str, ...]
    warnings: tuple[str, ...]


def judge(findings: Findings) -> Verdict:
    """Return the verdict on a build, or on a validation."""
    training, tolerance = findings.training, findings.tolerance
    judged = findings.mean_error if training else findings.max_error
    missed = tolerance is not None and not judged <= tolerance
    cause = None
    if missed:
        cause = limit_of_build(findings, training) if training else limit_of_validation(findings)
    met = None if tolerance is None or findings.method == "fitted" else not missed
    steps = [cause.remedy] if cause else []
    if findings.method == "fitted":
        steps.insert(0, "Add runs, or score the model on new ones with `podstep validate`.")
    elif training and met:
        steps.append("Replay the model with `podstep run`, or embed it with `podstep export`.")
    return Verdict(
        met,
        _headline(findings, judged),
        cause.limit if cause else None,
        cause.explanation if cause else "",
        tuple(steps),
        warnings_of(findings),
    )


def _headline(findings: Findings, judged: float) -> str:
    runs, tolerance = len(findings.scores), findings.tolerance
    errors = f"mean {scientific(findings.mean_error)}, worst {scientific(findings.max_error)}"
    if runs == 1:
        errors = scientific(findings.max_error)
    if diverged := sum(not math.isfinite(score.error) for score in findings.scores):
        errors = f"the replay diverged in {diverged} of them"
    if findings.method == "fitted":
        return (
            "Nothing was held out, so the error on unseen runs is unknown. "
            f"Replay error of the fitted run{'s' * (runs > 1)}: {errors}, "
            f"for a tolerance of {scientific(tolerance)}."
        )
    where = {
        "held-out": counted(runs, "held-out run"),
        "cross-validation": f"{counted(runs, 'unseen run')}, by cross-validation",
        "validation": counted(runs, "run"),
    }[findings.method]
    if findings.training and findings.training.cut_runs:
        cut = findings.training.cut_runs
        ends = f"the held-out end{'s' * (cut > 1)} of {counted(cut, 'run')}"
        where = ends if cut == runs else f"{counted(runs - cut, 'unseen run')} and {ends}"
    measured = f"Error on {where}: {errors}."
    if moved := movement_errors(findings.scores):
        measured += (
            " The runs differ mostly by an offset. Against each one's movement from its own start, "
            f"the error is: mean {scientific(moved[0])}, worst {scientific(moved[1])}."
        )
    if tolerance is None:
        return measured
    word = "Threshold" if findings.method == "validation" else "Tolerance"
    if judged <= tolerance:
        gaps = findings.training and findings.surrogate.description.gaps
        limited = ", but only for runs like those of training" if gaps else ""
        return f"{word} of {scientific(tolerance)} met{limited}. {measured}"
    factor = judged / tolerance
    by = f" by a factor of {factor:,.0f}" if factor >= 10 else f" by a factor of {factor:.3g}"
    return f"{word} of {scientific(tolerance)} missed{by if factor < 1e12 else ''}. {measured}"


def warnings_of(findings: Findings) -> tuple[str, ...]:
    """Return all that a user must know before relying on the model. The bundle carries it too."""
    about, training, long = findings.surrogate.description, findings.training, findings.long_rollout
    warnings = [
        f"In training, {gap.finding}. The stated error does not hold for other {gap.kind}, even in "
        f"range, and a run with such is flagged. To close the gap, {gap.remedy}."
        for gap in about.gaps
    ]
    warnings += about.warnings
    if training and findings.mean_error > max(USELESS_ERROR, 2 * training.noise):
        warnings.append("Do not rely on this model: its error is of the size of the solution.")
    if (
        training
        and findings.method != "fitted"
        and training.fitted_error > max(2 * findings.mean_error, findings.tolerance or 0)
    ):
        warnings.append(
            f"The fitted runs replay worse (mean error: {scientific(training.fitted_error)}) than "
            "the unseen ones, so the stated error does not hold over the whole range."
        )
    if about.horizon and not about.follows_initial:
        warnings.append(
            "The model replays the course of its training runs, time by time. So it forgets a new "
            "initial state, and knows nothing past the training horizon."
        )
    if long and not long.bounded:
        growth = f"grows {long.growth:,.0f}-fold" if long.growth < 1e6 else "diverges"
        warnings.append(
            f"Over {long.horizons[-1]:.0f} times the training horizon, the state {growth}. "
            "Unless the real system does so too, keep replays near the horizon."
        )
    return tuple(dict.fromkeys(warnings))
