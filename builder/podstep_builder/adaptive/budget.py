"""Solving a study in rounds, until its tolerance is met or its budget of runs is spent."""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from podstep.arrays import Array
from podstep_builder.adaptive.proposals import next_runs
from podstep_builder.basis.pod import field_errors
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.gather import Gatherer
from podstep_builder.fit.result import Fit
from podstep_builder.fit.steady.sweep import fit_steady
from podstep_builder.progress import Progress, silent
from podstep_builder.runs.source import solver_cases, study_source
from podstep_builder.study import Study
from podstep_builder.study.settings import FitSettings

GROWTH = 0.25
"""Each round adds this share of the runs so far, so that there are few rounds."""
FEWEST_ADDED = 4


def gather_adaptively(
    study: Study,
    settings: FitSettings,
    *,
    fields: Sequence[str] = (),
    cache: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Ensemble:
    """Return the study's first runs and those added to them. Failed ones use up the budget too.

    The runs chosen do not depend on `settings`, which only decide when to stop. So a build with
    other settings finds its runs in the cache.
    """
    source = study_source(study, fields=fields)
    spent, budget = len(source.cases), study.budget or 0
    added: dict[str, Array] = {}
    varies = any(v.range and v.range[0] < v.range[1] for v in (*source.parameters, *source.inputs))
    with closing(Gatherer(source, cache, jobs, scheduler, progress)) as gatherer:
        gatherer.add(source.cases)
        while varies and spent < budget:
            ensemble = gatherer.ensemble(FitSettings().tolerance)
            same = settings.tolerance == FitSettings().tolerance
            trial = ensemble if same else gatherer.ensemble(settings.tolerance)
            progress("Checking the error", spent, budget)
            if _quick_error(trial, settings) <= settings.tolerance:
                break
            count = max(FEWEST_ADDED, math.ceil(GROWTH * _training_runs(ensemble)))
            solved = {run.name for run in ensemble.runs}
            failed = [point for name, point in added.items() if name not in solved]
            points = next_runs(ensemble, count, failed=failed, seed=study.sampling.seed)
            if not len(points):
                points = np.tile(ensemble.runs[0].parameters, (count, 1))
            points = points[: budget - spent]
            # A seed for each round, or a point that is solved again would get the same inputs.
            seed = study.sampling.seed + 1000 * spent
            cases = solver_cases(study, points, "train", seed, fields=fields)
            added |= {case.name: point for case, point in zip(cases, points, strict=True)}
            gatherer.add(cases)
            spent += len(cases)
        ensemble = gatherer.ensemble(settings.tolerance)
    note = (
        f"{spent} of the budget of {budget} runs were used, {len(added)} of them placed where the "
        "estimated error was largest."
    )
    return replace(ensemble, notes=(*ensemble.notes, note))


def _training_runs(ensemble: Ensemble) -> int:
    return sum(run.role == "train" for run in ensemble.runs)


def _quick_error(ensemble: Ensemble, settings: FitSettings) -> float:
    """Return the mean error of a quick fit. The test runs are kept out, to stay a fair test."""
    from podstep_builder.fit.default import fit_default

    ensemble = replace(ensemble, runs=tuple(run for run in ensemble.runs if run.role != "test"))
    fit = fit_steady if ensemble.steady else fit_default
    return unseen_error(
        ensemble, fit(ensemble, settings.model_copy(update={"effort": "quick"}), silent)
    )


def unseen_error(ensemble: Ensemble, fit: Fit) -> float:
    """Return the mean error on the runs that the fit held out."""
    errors = []
    for trial in fit.trials:
        basis, stepper = trial.basis, trial.stepper
        for run in (ensemble.runs[index] for index in trial.unseen):
            given = basis.project(run)[0] if fit.needs_initial else None
            with np.errstate(all="ignore"):
                start = stepper.start(run.parameters, given)
                states = stepper.rollout(start, run.parameters, run.inputs)
                errors.append(field_errors(ensemble, basis, run, states[:, : basis.rank]).max())
    return float(np.mean(errors)) if errors else math.inf
