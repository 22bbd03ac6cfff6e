"""From the runs to what the search works on: a basis, a rank, and a task for each fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from podstep import PodstepError
from podstep_builder.basis.pod import Basis, pod, refined
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.effort import LIMITS
from podstep_builder.fit.excitation import SWITCHING, are_step_responses, rest_runs, source_of_each
from podstep_builder.fit.free_starts import starts_are_free
from podstep_builder.fit.rank import choose_rank, projection_error, signal_rank, usable_rank
from podstep_builder.fit.scaling import input_scaling, parameter_scaling, ramped_inputs
from podstep_builder.fit.split import MOST_HELD_OUT, Fold, Split
from podstep_builder.fit.task import Task
from podstep_builder.study.settings import FitSettings

MOST_RUNS = 1500
"""A stepper is fitted to at most this many runs, drawn at random. The basis takes them all."""
MOST_PROBES = 12
"""So few values have no plateau of noise, and no shapes that one fold could lack."""
STEPPED = (
    "The error was measured on step responses. Under inputs that switch often it may be about "
    f"{SWITCHING} times that, so the fit aimed lower. Check such a run with `podstep validate`."
)
AT_REST = (
    "No run has all its sources off, so the initial state was taken to be at rest when they are. "
    "If it is not, or to confirm it, begin a run with a few steps before its source switches on."
)


@dataclass(frozen=True, eq=False)
class Tasks:
    final: Task
    """All but the test runs. It holds nothing out, so its score is that of a replay."""
    folds: list[Task]
    tolerance: float | None
    """None where only a rank is given."""
    noise: float
    notes: list[str]


def tasks_of(ensemble: Ensemble, split: Split, settings: FitSettings) -> Tasks:
    """Choose the rank, and give each fold a basis of its own."""
    groups = [_runs(ensemble, split.fitted), *(_seen(ensemble, fold) for fold in split.folds)]
    saved = [[run.saved for run in group] for group in groups]
    bases = [pod(ensemble, runs) for runs in saved]
    to_floor = settings.rank is not None and "tolerance" not in settings.model_fields_set
    if stepped := are_step_responses(groups[0]):
        settings = settings.model_copy(update={"tolerance": settings.tolerance / SWITCHING})
    sole = any(fold.cuts for fold in split.folds) and are_step_responses(groups[0], or_pulses=True)
    if settings.width is None and (sole or source_of_each(groups[0]) is not None):
        # A nonlinear stepper can copy such responses, and none of them shows how it adds them up.
        settings = settings.model_copy(update={"width": 0})
    rank, noise, notes = _rank_and_noise(ensemble, split, bases[0], bases[1:], settings)
    notes += [STEPPED] * stepped
    basis, *twins = (
        refined(whole, runs, max(1, min(rank, usable_rank(whole))))
        for whole, runs in zip(bases, saved, strict=True)
    )
    tolerance = projection_error(ensemble, basis, split.fitted) if to_floor else settings.tolerance
    known = replace(ensemble, runs=tuple(_runs(ensemble, split.fitted)))
    unheld = sorted(set(split.fitted).difference(*(fold.held for fold in split.folds)))
    task = Task(
        known,
        settings,
        basis,
        _runs(ensemble, split.fitted, MOST_RUNS),
        _runs(ensemble, split.fitted, MOST_HELD_OUT),
        parameter_scaling(known),
        input_scaling(known),
        ramped_inputs(known),
        enough=max(tolerance / 10, noise / 5, 1e-7),
        unheld=_runs(ensemble, unheld, MOST_RUNS),
    )
    if settings.memory and task.data.steps.min() <= settings.memory:
        raise PodstepError(
            f"`memory` is {settings.memory}, but a run has only {task.data.steps.min()} step(s). "
            "Lower it, or leave it out."
        )
    task = replace(task, given_initial=starts_are_free(task))
    if rests := [] if task.given_initial or not ensemble.inputs else rest_runs(task.runs):
        scaling = input_scaling(replace(known, runs=(*known.runs, *rests)))
        task = replace(task, runs=[*task.runs, *rests], input_scaling=scaling)
        notes.append(AT_REST)
    folds = [
        replace(
            task,
            basis=twin,
            runs=[*_seen(ensemble, fold, MOST_RUNS), *rests],
            held=_unseen(ensemble, fold),
        )
        for twin, fold in zip(twins, split.folds, strict=True)
    ]
    folds = folds or [task]
    return Tasks(replace(task, final=True), folds, None if to_floor else tolerance, noise, notes)


def _rank_and_noise(
    ensemble: Ensemble, split: Split, whole: Basis, bases: Sequence[Basis], settings: FitSettings
) -> tuple[int, float, list[str]]:
    usable, most = usable_rank(whole), LIMITS[settings.effort].rank
    if not usable:
        raise PodstepError(
            "no field changes over time or between the runs, so there is nothing to model. "
            "Check that the right fields and files were chosen."
        )
    probes = len(ensemble.origin) <= MOST_PROBES
    signal = None if probes else signal_rank(ensemble, whole, split.fitted)
    if settings.rank is None:
        held = [(basis, fold.held) for basis, fold in zip(bases, split.folds, strict=True)]
        cap = min(usable, most, signal or most)
        rank = choose_rank(
            ensemble, (whole, split.fitted), [] if probes else held, settings.tolerance, cap
        )
    else:
        rank = min(settings.rank, usable)
    noisy = signal is not None and rank >= signal
    noise = projection_error(ensemble, whole.truncated(signal or 0), split.fitted) if noisy else 0.0
    short = f"The runs span only {usable} modes, so the rank is {usable}, not {settings.rank}."
    return rank, noise, [short] if settings.rank and rank < settings.rank else []


def _runs(ensemble: Ensemble, indices: Sequence[int], most: int | None = None) -> list[ReducedRun]:
    if most is not None and len(indices) > most:
        indices = sorted(np.random.default_rng(0).choice(indices, most, replace=False))
    return [ensemble.runs[i] for i in indices]


def _seen(ensemble: Ensemble, fold: Fold, most: int | None = None) -> list[ReducedRun]:
    """Return what a fold is fitted to."""
    cuts = {ensemble.runs[i]: cut for i, cut in fold.cuts.items()}
    runs = _runs(ensemble, fold.train, most)
    return [run.until(cuts[run]) if run in cuts else run for run in runs]


def _unseen(ensemble: Ensemble, fold: Fold) -> list[ReducedRun]:
    cuts = {ensemble.runs[i]: cut for i, cut in fold.cuts.items()}
    return [run.cut_at(cuts.get(run, 0)) for run in _runs(ensemble, fold.held, MOST_HELD_OUT)]
