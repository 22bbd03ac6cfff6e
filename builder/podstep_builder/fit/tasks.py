"""From the runs to what the search works on: a basis, a rank, and a task for each fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from podstep import PodstepError
from podstep.program.parts import chebyshev_features
from podstep_builder.basis.pod import Basis, pod, refined
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.effort import LIMITS
from podstep_builder.fit.features import regress
from podstep_builder.fit.rank import choose_rank, projection_error, signal_rank, usable_rank
from podstep_builder.fit.scaling import input_scaling, parameter_scaling, ramped_inputs
from podstep_builder.fit.split import MOST_HELD_OUT, Split
from podstep_builder.fit.task import Task
from podstep_builder.study.settings import FitSettings

MOST_RUNS = 1500
"""A stepper is fitted to at most this many runs, drawn at random. The basis takes them all."""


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
    groups = [split.fitted, *(fold.train for fold in split.folds)]
    saved = [[run.saved for run in _runs(ensemble, group)] for group in groups]
    bases = [pod(ensemble, runs) for runs in saved]
    rank, noise, notes = _rank_and_noise(ensemble, split, bases[0], bases[1:], settings)
    basis, *twins = (
        refined(whole, runs, max(1, min(rank, usable_rank(whole))))
        for whole, runs in zip(bases, saved, strict=True)
    )
    to_floor = settings.rank is not None and "tolerance" not in settings.model_fields_set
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
    task = replace(task, given_initial=_needs_initial(task))
    folds = [
        replace(
            task,
            basis=twin,
            runs=_runs(ensemble, fold.train, MOST_RUNS),
            held=_runs(ensemble, fold.held, MOST_HELD_OUT),
        )
        for twin, fold in zip(twins, split.folds, strict=True)
    ]
    if not folds:
        # One driven run can still judge a stepper by its last quarter.
        cut = task.driven and task.data.horizon >= 40
        folds = [replace(task, runs=[_first_part(run) if cut else run for run in task.runs])]
    return Tasks(replace(task, final=True), folds, None if to_floor else tolerance, noise, notes)


def _needs_initial(task: Task) -> bool:
    """Tell whether the parameters leave more than 3% of the initial states' spread unexplained."""
    starts = task.data.coefficients[0]
    features = chebyshev_features(task.parameter_scaling(task.data.parameters), task.degrees)
    miss = regress(features, task.degrees, starts, task.enough).miss
    return miss > max(10 * task.enough, 0.03 * float(np.linalg.norm(starts.std(axis=0))))


def _rank_and_noise(
    ensemble: Ensemble, split: Split, whole: Basis, bases: Sequence[Basis], settings: FitSettings
) -> tuple[int, float, list[str]]:
    usable, most = usable_rank(whole), LIMITS[settings.effort].rank
    if not usable:
        raise PodstepError(
            "no field changes over time or between the runs, so there is nothing to model. "
            "Check that the right fields and files were chosen."
        )
    signal = signal_rank(ensemble, whole, split.fitted)
    if settings.rank is None:
        held = [(basis, fold.held) for basis, fold in zip(bases, split.folds, strict=True)]
        cap = min(usable, most, signal or most)
        rank = choose_rank(ensemble, (whole, split.fitted), held, settings.tolerance, cap)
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


def _first_part(run: ReducedRun) -> ReducedRun:
    part = slice(3 * len(run.inputs) // 4)
    cut = {name: getattr(run, name)[part] for name in ("inputs", "coordinates", "leftover")}
    return replace(run, original=None, **cut)
