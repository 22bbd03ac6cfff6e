"""The default fit: the cheapest stable stepper that meets the aim on runs it has not seen."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from podstep import PodstepError
from podstep_builder.basis.pod import Basis, pod, refined
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.choice import choose
from podstep_builder.fit.dynamics import Form
from podstep_builder.fit.effort import LIMITS, Budget
from podstep_builder.fit.features import graded_degrees, highest_degrees
from podstep_builder.fit.rank import choose_rank, projection_error, signal_rank, usable_rank
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.fit.scaling import input_scaling, parameter_scaling, ramped_inputs
from podstep_builder.fit.search import Search
from podstep_builder.fit.split import Split, split_runs
from podstep_builder.fit.start import fit_start
from podstep_builder.fit.training import Model, Recipe, Trainer
from podstep_builder.progress import Progress, silent
from podstep_builder.study.settings import FitSettings
from podstep_builder.trajectories import project_runs

MOST_FEATURES = 300
MOST_RUNS = 1500
"""A stepper is fitted to at most this many runs, drawn at random. The basis takes them all."""
MARGIN = 0.75
"""The share of the tolerance to aim for, since fresh runs differ from those that chose."""


def fit_default(ensemble: Ensemble, settings: FitSettings, progress: Progress = silent) -> Fit:
    """Choose the rank and the stepper on held-out runs, then fit to all but the test runs."""
    # The matrices are too small for threads to pay, and one thread gives the same bytes under
    # any setting of the environment. Candidates that overflow are expected, and simply lose.
    with threadpool_limits(1), np.errstate(all="ignore"):
        fit = _fit(ensemble, settings, Budget(LIMITS[settings.effort].work, progress))
    progress("Fitting", 100, 100)
    return fit


def _fit(ensemble: Ensemble, settings: FitSettings, budget: Budget) -> Fit:
    limits, split = LIMITS[settings.effort], split_runs(ensemble, settings.seed)
    whole = pod(ensemble, _runs(ensemble, split.fitted))
    bases = [pod(ensemble, _runs(ensemble, fold.train)) for fold in split.folds]
    rank, noise, notes = _rank_and_noise(ensemble, split, whole, bases, settings)

    def cut(basis: Basis, runs: Sequence[int]) -> Basis:
        return refined(basis, _runs(ensemble, runs), max(1, min(rank, usable_rank(basis))))

    basis = cut(whole, split.fitted)
    to_floor = settings.rank is not None and "tolerance" not in settings.model_fields_set
    aim = projection_error(ensemble, basis, split.fitted) if to_floor else settings.tolerance
    enough = max(0.1 * aim, 0.2 * noise, 1e-7)

    fitted = _runs(ensemble, split.fitted, MOST_RUNS)
    data, form = project_runs(fitted, basis), _plainest_form(ensemble, rank, split.fitted)
    if settings.memory and data.steps.min() <= settings.memory:
        raise PodstepError(
            f"`memory` is {settings.memory}, but a run has only {data.steps.min()} step(s). "
            "Lower it, or leave it out."
        )
    features = form.features(data.parameters)
    needs_initial = fit_start(features, form.degrees, data.coefficients[0], enough)[1]

    def trainer(basis: Basis, runs: Sequence[ReducedRun], held: Sequence[ReducedRun]) -> Trainer:
        data = project_runs(runs, basis)
        return Trainer(
            ensemble, basis, data, held, needs_initial, enough, limits, budget, settings.seed
        )

    final = trainer(basis, fitted, _runs(ensemble, split.fitted, 64))
    twins = [
        trainer(
            cut(basis, fold.train),
            _runs(ensemble, fold.train, MOST_RUNS),
            _runs(ensemble, fold.held, 64),
        )
        for basis, fold in zip(bases, split.folds, strict=True)
    ]
    driven = bool(form.input_scaling.gain.any())
    judges = twins or [final]
    if driven and not twins and data.horizon >= 40:
        # One driven run can still judge a stepper by its last quarter.
        judges = [trainer(basis, [_first_part(run) for run in fitted], fitted)]
    widths = limits.widths if settings.width is None else (settings.width,) * (settings.width > 0)
    near_floor = 0.1 if noise else 0.25
    search = Search(judges, 0 if to_floor else MARGIN * aim, near_floor, limits, budget, widths)

    may_interpolate = not (driven or needs_initial or _asks_for_dynamics(settings))
    chosen, model = choose(search, final, form, settings, may_interpolate)
    notes += _cautions(chosen.recipe, model, ensemble.dt, settings)
    stepper = final.stepper(model)
    trials = [Trial(basis, stepper, split.test)] if split.test else []
    if not split.test and twins:
        folds = zip(twins, chosen.models, split.folds, strict=True)
        trials = [Trial(twin.basis, twin.stepper(m), fold.held) for twin, m, fold in folds]
    scheduled = stepper.scheduled and not (driven or final.starts_differ)
    return Fit(
        basis=basis,
        stepper=stepper,
        fitted=split.fitted,
        method="held-out" if split.test else "cross-validation" if trials else None,
        trials=tuple(trials),
        follows_initial=not (chosen.recipe.interpolating or scheduled),
        needs_initial=needs_initial,
        noise=noise,
        choices=_choices(chosen.recipe, model, ensemble.dt),
        notes=tuple(notes),
    )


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


def _plainest_form(ensemble: Ensemble, rank: int, fitted: Sequence[int]) -> Form:
    scaling = parameter_scaling(ensemble)
    highest = highest_degrees(scaling(np.array([ensemble.runs[i].parameters for i in fitted])))
    count = min(MOST_FEATURES, 2 * len(fitted) + len(highest))
    return Form(
        rank=rank,
        parameter_scaling=scaling,
        input_scaling=input_scaling(ensemble),
        ramped=ramped_inputs(ensemble),
        degrees=graded_degrees(highest, np.ones(len(highest)), count),
        transition_terms=1,
        forcing_terms=1,
        frequencies=np.zeros(0),
        schedule=np.zeros((1, 0)),
        memory=0,
    )


def _asks_for_dynamics(settings: FitSettings) -> bool:
    return any(value is not None for value in (settings.periods, settings.memory, settings.width))


def _runs(ensemble: Ensemble, indices: Sequence[int], most: int | None = None) -> list[ReducedRun]:
    if most is not None and len(indices) > most:
        indices = sorted(np.random.default_rng(0).choice(indices, most, replace=False))
    return [ensemble.runs[i] for i in indices]


def _first_part(run: ReducedRun) -> ReducedRun:
    part = slice(3 * len(run.inputs) // 4)
    return replace(
        run, inputs=run.inputs[part], coordinates=run.coordinates[part], leftover=run.leftover[part]
    )


def _cautions(recipe: Recipe, model: Model, dt: float, settings: FitSettings) -> list[str]:
    """Return what the stepper assumes of the system that its user should confirm."""
    form, notes = model.dynamics.form, []
    if len(form.frequencies) and settings.periods is None:
        notes.append(
            f"The runs show forcing that no input names, with a period of "
            f"{dt / form.frequencies.min():.6g}. The model repeats it for ever. If that is wrong, "
            "give the true `periods`, or `periods = []`, in a study's [fit] table."
        )
    if form.schedule.size and not recipe.interpolating:
        notes.append(
            "The runs show forcing that no input names, and that is not periodic. The model knows "
            "it only up to the training horizon. Declare it as an input, if you can."
        )
    if not model.stable:
        notes.append(
            "The stepper's linear part is not stable for all parameters, so a rollout far past "
            "the training horizon may grow without bound."
        )
    return notes


def _choices(recipe: Recipe, model: Model, dt: float) -> dict[str, Any]:
    form = model.dynamics.form
    if recipe.interpolating:
        return {"stepper": "interpolation", "forcing_terms": form.forcing_terms}
    return {
        "stepper": "network" if recipe.width else "linear",
        "width": recipe.width,
        "transition_terms": form.transition_terms,
        "forcing_terms": form.forcing_terms,
        "memory": form.memory,
        "periods": [float(f"{dt / frequency:.12g}") for frequency in form.frequencies],
        "schedule_columns": form.schedule.shape[1],
        "training_noise": float(f"{recipe.prior.noise:.3g}"),
        "smoothing": float(f"{recipe.prior.smoothing:.3g}"),
        "trained_on_rollouts": recipe.polished,
        "stable": model.stable,
    }
