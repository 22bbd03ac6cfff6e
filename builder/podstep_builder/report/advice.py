"""What limits a model that missed its tolerance. A cause is named only with its evidence."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

from podstep_builder.report.findings import Findings, Training, is_outputs_only
from podstep_builder.report.wording import counted, scientific

Limit = Literal["noise", "precision", "chaos", "runs", "basis", "sampling", "stepper"]

CLEAR = 1.5
"""A factor that chance among a few runs does not often give."""
MOSTLY = 0.6
MANY_MODES = 100
CHAOTIC_GROWTH = 10.0
COARSE_JUMP = 0.7
"""Of a step, against the whole motion. A wave that is saved nine times a period has this."""


@dataclass(frozen=True)
class Diagnosis:
    limit: Limit | None
    explanation: str
    remedy: str


def limit_of_build(findings: Findings, training: Training) -> Diagnosis:
    """Return the first cause that the evidence supports, those that nothing else mends first."""
    causes: tuple[Callable[[Findings, Training], Iterator[Diagnosis]], ...]
    causes = (_unavoidable, _runs_or_modes, _stepper)
    return next(diagnosis for cause in causes for diagnosis in cause(findings, training))


def limit_of_validation(findings: Findings) -> Diagnosis:
    worst = max(findings.scores, key=lambda score: score.error)
    remedy = "Build again with these runs added to the others."
    if is_outputs_only(findings.surrogate.description):
        return Diagnosis(None, f"The worst run is {worst.name}.", remedy)
    if CLEAR * worst.floor > worst.error:
        cause = f"holds shapes that the basis lacks: projecting it leaves {scientific(worst.floor)}"
        return Diagnosis("basis", f"The worst run, {worst.name}, {cause}.", remedy)
    cause = f"fits the basis within {scientific(worst.floor)}, so the stepper limits it"
    return Diagnosis("stepper", f"The worst run, {worst.name}, {cause}.", remedy)


def _unavoidable(findings: Findings, training: Training) -> Iterator[Diagnosis]:
    error, exact, fitted = findings.mean_error, training.float64_error, training.fitted_error
    if error <= 2 * training.noise:
        yield Diagnosis(
            "noise",
            f"Noise limits it: the snapshots carry about {scientific(training.noise)} of it, "
            "which counts as error because the model does not copy it.",
            "Use cleaner snapshots, or set --tolerance just above the noise.",
        )
    rounding = exact is not None and CLEAR * exact < fitted
    if training.evidence.white > MOSTLY and error > CLEAR * findings.mean_floor and not rounding:
        yield Diagnosis(
            "noise",
            f"Noise limits it: {training.evidence.white:.0%} of the error is unrelated from one "
            "step to the next, as a sensor's noise is and a model's error is not.",
            "Use cleaner snapshots, or set --tolerance just above the noise.",
        )
    if exact is not None and 2 * exact < fitted and error < 3 * fitted:
        yield Diagnosis(
            "precision",
            f"Rounding to float32 limits it: the fitted runs replay within {scientific(exact)} "
            f"in float64 (in float32: {scientific(fitted)}).",
            "Build with --precision float64.",
        )
    if (growth := training.evidence.growth) > CHAOTIC_GROWTH and error * growth > 1:
        yield Diagnosis(
            "chaos",
            "The system is chaotic: stretches of a run that begin nearly alike drift "
            f"{growth:,.0f} times as far apart, and so does any error. More runs or modes will not "
            "stop that.",
            "Model a shorter time, starting from states along the runs.",
        )


def _runs_or_modes(findings: Findings, training: Training) -> Iterator[Diagnosis]:
    error, floor, evidence = findings.mean_error, findings.mean_floor, training.evidence
    halved, richer = evidence.with_half_the_runs, evidence.with_more_modes
    # Were the fitted runs no better than unseen ones, the learning curve would already be flat.
    unseen_worse = error / max(training.fitted_error, 1e-300)
    by_runs = unseen_worse / 2 if halved is None else min(halved, unseen_worse)
    # Halving takes nothing from runs that repeat. But a stepper that meets them is not the limit.
    if training.fitted_error <= (findings.tolerance or 0):
        by_runs = unseen_worse
    if richer is not None and 1 / richer > max(CLEAR, by_runs):
        yield Diagnosis(
            "basis",
            f"The basis limits it: with {evidence.more_modes} modes, a trial fit erred "
            f"{1 / richer:.2g} times less.",
            f"Build with --rank {max(evidence.more_modes, _modes_wanted(findings, training))}.",
        )
    if by_runs > CLEAR:
        curve = ""
        if halved and halved > CLEAR:
            curve = f", and with half of them the error is {halved:.2g} times as large"
        yield Diagnosis(
            "runs",
            f"Too few runs limit it: the {counted(training.fitted_runs, 'fitted run')} replay "
            f"within {scientific(training.fitted_error)}{curve}.",
            "Add runs, or narrow the ranges. The report lists the runs most worth solving."
            if findings.surrogate.description.parameters
            else "Add runs with other inputs or initial states.",
        )
    if CLEAR * floor > error and (richer is None or _modes_wanted(findings, training)):
        rank = findings.surrogate.stepper.rank
        explanation = (
            f"The basis limits it: projecting the true runs on its {counted(rank, 'mode')} "
            f"already leaves {scientific(floor)}, which no stepper can beat."
        )
        if training.modes_needed >= MANY_MODES and not training.noise:
            explanation += (
                f" The tolerance needs {training.modes_needed} modes or more, as is usual where a "
                "sharp front moves."
            )
        yield Diagnosis("basis", explanation, _more_modes(training, rank))


def _modes_wanted(findings: Findings, training: Training) -> int:
    """Return the rank for the tolerance, if the error lies on the floor and that rank is higher."""
    on_the_floor = CLEAR * findings.mean_floor > findings.mean_error
    higher = training.modes_needed > findings.surrogate.stepper.rank
    return training.modes_needed * (on_the_floor and higher)


def _more_modes(training: Training, rank: int) -> str:
    if training.paper:
        return "Lower the tolerances in the study's [paper] table, or build without --paper."
    if training.modes_needed <= rank:
        return "Add runs, so that the basis meets more shapes, or try a larger --rank."
    if training.rank_was_given:
        return f"Leave out --rank, or raise it to {training.modes_needed} modes or more."
    return f"Try --rank {training.modes_needed}, or model a shorter time or narrower ranges."


def _stepper(findings: Findings, training: Training) -> Iterator[Diagnosis]:
    evidence, about = training.evidence, findings.surrogate.description
    explanation = (
        f"The stepper limits it: the basis would allow {scientific(findings.mean_floor)}, but even "
        f"the fitted runs replay only within {scientific(training.fitted_error)}."
    )
    if not about.horizon:
        yield Diagnosis(
            "noise",
            "The snapshots scatter about any smooth function of the parameters: even the fitted "
            f"runs are met only within {scientific(training.fitted_error)}.",
            "Converge the solver further, and give whatever else sets runs apart as a parameter. "
            "If the fields jump or are noisy, accept this error with a larger --tolerance.",
        )
    if training.paper:
        remedy = "Build without --paper: the default stepper is usually far more accurate."
        yield Diagnosis("stepper", explanation, remedy)
    if evidence.jump > COARSE_JUMP:
        yield Diagnosis(
            "sampling",
            f"{explanation} The snapshots are far apart: from one to the next, the state moves "
            f"by {evidence.jump:.0%} of its whole spread.",
            "Save snapshots more often.",
        )
    if evidence.with_more_modes is not None:
        explanation += " Trial fits showed no clear gain from more runs or more modes."
    if training.exhausted:
        explanation += " The search ran out of work while it still had candidates."
        yield Diagnosis("stepper", explanation, "Build with a higher --effort.")
    ranged = any(v.minimum < v.maximum for kind in (about.parameters, about.inputs) for v in kind)
    yield Diagnosis(
        "stepper",
        explanation,
        f"{'Narrow the ranges' if ranged else 'Model a shorter time'}, or accept this error with a "
        "larger --tolerance. If anything else drives the system, declare it as an input.",
    )
