"""Whether the tolerance was met, what limits the accuracy if not, and what to do next."""

import math
from dataclasses import dataclass
from typing import Literal

from podstep_builder.report.findings import Findings, Training
from podstep_builder.report.wording import counted, scientific

Limit = Literal["noise", "precision", "runs", "basis", "stepper"]

USELESS_ERROR = 0.2
"""Past this the model has missed the behaviour, and not merely some digits of it."""
HOPELESS_RANK = 100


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


@dataclass(frozen=True)
class _Diagnosis:
    limit: Limit | None
    explanation: str
    remedy: str


def judge(findings: Findings) -> Verdict:
    """Return the verdict on a build, or on a validation."""
    training, tolerance = findings.training, findings.tolerance
    judged = findings.mean_error if training else findings.max_error
    missed = tolerance is not None and not judged <= tolerance
    if missed:
        diagnosis = _limit_of_build(findings, training) if training else _limit_on_new(findings)
    else:
        diagnosis = _Diagnosis(None, "", "")
    met = None if tolerance is None or findings.method == "fitted" else not missed
    steps = [diagnosis.remedy] if diagnosis.remedy else []
    if findings.method == "fitted":
        steps.insert(0, "Add runs, or score the model on new ones with `podstep validate`.")
    elif training and met:
        steps.append("Replay the model with `podstep run`, or embed it with `podstep export`.")
    return Verdict(
        met,
        _headline(findings, judged),
        diagnosis.limit,
        diagnosis.explanation,
        tuple(steps),
        _warnings(findings),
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
    measured = f"Error on {where}: {errors}."
    if tolerance is None:
        return measured
    word = "Threshold" if findings.method == "validation" else "Tolerance"
    if judged <= tolerance:
        return f"{word} of {scientific(tolerance)} met. {measured}"
    factor = judged / tolerance
    by = f" by a factor of {factor:,.0f}" if factor >= 10 else f" by a factor of {factor:.3g}"
    return f"{word} of {scientific(tolerance)} missed{by if factor < 1e12 else ''}. {measured}"


def _limit_of_build(findings: Findings, training: Training) -> _Diagnosis:
    error, floor = findings.mean_error, findings.mean_floor
    rank = findings.surrogate.stepper.rank
    if error <= 2 * training.noise:
        return _Diagnosis(
            "noise",
            f"Noise limits it: the snapshots carry about {scientific(training.noise)} of it, "
            "which counts as error because the model does not copy it.",
            "Use cleaner snapshots, or set --tolerance just above the noise.",
        )
    exact = training.float64_error
    if (
        exact is not None
        and 2 * exact < training.fitted_error
        and error < 3 * training.fitted_error
    ):
        return _Diagnosis(
            "precision",
            f"Rounding to float32 limits it: the fitted runs replay within {scientific(exact)} "
            f"in float64 (in float32: {scientific(training.fitted_error)}).",
            "Build with --precision float64.",
        )
    if _is_front(training) and 10 * floor > error:
        return _Diagnosis(
            "basis",
            _basis_limit(rank, floor),
            "Accept this error, or model a smoother field, a shorter time or narrower ranges.",
        )
    if error > 3 * training.fitted_error:
        lacking = ", and hold shapes that the basis has not met" if 2 * floor > error else ""
        return _Diagnosis(
            "runs",
            f"Too few runs limit it: the {counted(training.fitted_runs, 'fitted run')} replay "
            f"within {scientific(training.fitted_error)}, but unseen runs are far worse{lacking}.",
            "Add runs, or narrow the ranges. The report lists the runs most worth solving."
            if findings.surrogate.description.parameters
            else "Add runs with other inputs or initial states.",
        )
    if 1.5 * floor > error:
        return _Diagnosis("basis", _basis_limit(rank, floor), _more_modes(training, rank))
    drivers = "save snapshots more often, or declare as an input whatever else drives the system."
    remedy = f"Try a higher --effort, {drivers}"
    if training.paper:
        remedy = "Build without --paper: the default stepper is usually far more accurate."
    elif training.fitted_error <= (findings.tolerance or 0):
        remedy = "Try a higher --effort, or add runs."
    elif error > USELESS_ERROR:
        remedy = f"Unless it is chaos, {drivers}"
    return _Diagnosis(
        "stepper",
        f"The stepper limits it: the basis would allow {scientific(floor)}, but it stays well "
        f"above that (on the fitted runs: {scientific(training.fitted_error)}).",
        remedy,
    )


def _is_front(training: Training) -> bool:
    return training.modes_needed >= HOPELESS_RANK and not training.noise


def _basis_limit(rank: int, floor: float) -> str:
    return (
        f"The basis limits it: projecting the true runs on its {counted(rank, 'mode')} "
        f"already leaves {scientific(floor)}, which no stepper can beat."
    )


def _more_modes(training: Training, rank: int) -> str:
    if training.paper:
        return "Lower the tolerances in the study's [paper] table, or build without --paper."
    if training.modes_needed <= rank:
        return "Add runs, so that the basis meets more shapes, or try a larger --rank."
    if training.rank_was_given:
        return f"Leave out --rank, or raise it to {training.modes_needed} modes or more."
    return f"Try --rank {training.modes_needed}, or accept this error with a larger --tolerance."


def _limit_on_new(findings: Findings) -> _Diagnosis:
    worst = max(findings.scores, key=lambda score: score.error)
    remedy = "Build again with these runs added to the others."
    if 1.5 * worst.floor > worst.error:
        cause = f"holds shapes that the basis lacks: projecting it leaves {scientific(worst.floor)}"
        return _Diagnosis("basis", f"The worst run, {worst.name}, {cause}.", remedy)
    cause = f"fits the basis within {scientific(worst.floor)}, so the stepper limits it"
    return _Diagnosis("stepper", f"The worst run, {worst.name}, {cause}.", remedy)


def _warnings(findings: Findings) -> tuple[str, ...]:
    warnings = []
    training, long = findings.training, findings.long_rollout
    if training and findings.mean_error > max(findings.tolerance or 0, 2 * training.noise):
        warnings += _no_chance(findings, training)
    if not findings.surrogate.description.follows_initial:
        warnings.append(
            "The stepper leans on the clock: it replays the course of the training runs, "
            "forgets a new initial state, and knows nothing past the training horizon."
        )
    if long and not long.bounded:
        growth = f"grows {long.growth:,.0f}-fold" if long.growth < 1e6 else "diverges"
        warnings.append(
            f"Over {long.horizons[-1]:.0f} times the training horizon, the state {growth}. "
            "Unless the real system does so too, keep replays near the horizon."
        )
    return tuple(warnings)


def _no_chance(findings: Findings, training: Training) -> list[str]:
    reasons = []
    if _is_front(training):
        reasons.append(
            f"The tolerance needs {training.modes_needed} modes or more, as moving fronts, "
            "shocks and turbulence do. A small linear basis has no chance of following those."
        )
    if findings.mean_error > USELESS_ERROR:
        reasons.append(
            "Do not rely on this model: its error is of the size of the solution. If the system "
            "is chaotic, the method has no chance, and no number of runs or modes will help."
        )
    return reasons
