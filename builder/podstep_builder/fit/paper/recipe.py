"""Follow the paper's recipe from the runs to a stepper, keeping some aside to measure it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from podstep import PodstepError
from podstep.arrays import Array
from podstep.program import Expression, concatenate, port, program_of
from podstep.program.parts import chebyshev_features, clock, residual_change
from podstep.stepper import Stepper, input_signals
from podstep_builder.basis.pod import Basis, field_errors
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.families import FORCING
from podstep_builder.fit.features import HIGHEST_DEGREE, graded_degrees
from podstep_builder.fit.free_starts import fit_start
from podstep_builder.fit.paper.basis import two_stage_pod
from podstep_builder.fit.paper.loss import windows
from podstep_builder.fit.paper.network import (
    ResidualNetwork,
    block_shapes,
    folded_blocks,
    state_scaling,
)
from podstep_builder.fit.paper.training import train
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.fit.scaling import input_scaling, parameter_scaling, ramped_inputs
from podstep_builder.fit.split import Fold, split_runs
from podstep_builder.progress import Progress, silent
from podstep_builder.study.paper import PaperSettings
from podstep_builder.study.settings import FitSettings

QUICK_EPOCHS = 100
THOROUGH_RESTARTS = 3
MOST_START_TERMS = 100


@dataclass(frozen=True, eq=False)
class _Restart:
    stepper: Stepper
    epochs: int
    error: float
    """Of whole rollouts of the runs that choose between restarts."""


def fit_paper(
    ensemble: Ensemble, paper: PaperSettings, settings: FitSettings, progress: Progress = silent
) -> Fit:
    """Fit the paper's basis and network. `settings` gives the rank, seed, effort and any clock."""
    if not any(frame.size for frame in ensemble.frames):
        raise PodstepError("No field changes in any run, so there is nothing to fit.")
    paper = _at_effort(paper, settings)
    (own, *twins), judges = _plan(ensemble, settings.seed)
    done, total = count(1), (1 + len(twins)) * paper.restarts * paper.epochs

    def advance() -> None:
        progress("Training the paper's network", next(done), total)

    known = replace(ensemble, runs=tuple(ensemble.runs[i] for i in own.train))
    trials, attempts, needs_initial = [], [], []
    for fold in (own, *twins):
        runs = [ensemble.runs[i] for i in fold.train]
        basis = two_stage_pod(ensemble, runs, paper, settings.rank)
        blank, lost = _blank_stepper(known, basis, runs, settings)
        judging = [ensemble.runs[i] for i in judges] or runs
        restarts = []
        for restart in range(paper.restarts):
            rng = np.random.default_rng([settings.seed, restart])
            stepper, epochs = _trained(blank, basis, runs, paper, rng, advance)
            restarts.append(_Restart(stepper, epochs, _error(ensemble, basis, stepper, judging)))
        trials.append(Trial(basis, _best(restarts).stepper, fold.held))
        attempts.append(restarts)
        needs_initial.append(lost)

    model = trials[0]
    return Fit(
        basis=model.basis,
        stepper=model.stepper,
        fitted=own.train,
        method="held-out" if own.held else "cross-validation" if twins else None,
        trials=tuple(trial for trial in trials if trial.unseen),
        follows_initial=True,
        needs_initial=needs_initial[0],
        noise=0.0,
        choices={
            "recipe": "paper",
            **paper.model_dump(mode="json"),
            "rank": model.basis.rank,
            "epochs_run": [restart.epochs for restart in attempts[0]],
            "restart_errors": [r.error if np.isfinite(r.error) else None for r in attempts[0]],
        },
        notes=_notes(settings, model.basis, _best(attempts[0])),
    )


def _at_effort(paper: PaperSettings, settings: FitSettings) -> PaperSettings:
    if settings.effort == "quick":
        return paper.model_copy(update={"epochs": min(paper.epochs, QUICK_EPOCHS)})
    if settings.effort == "thorough":
        return paper.model_copy(update={"restarts": max(paper.restarts, THOROUGH_RESTARTS)})
    return paper


def _plan(ensemble: Ensemble, seed: int) -> tuple[list[Fold], tuple[int, ...]]:
    """Return the model's runs and then its twins', and the runs that choose between restarts.

    Where no run is set aside to choose, the training runs do, as in the paper: a whole rollout is
    far longer than the stretches that were fitted. A run that measures the model never chooses.
    """
    split = split_runs(ensemble, seed, cutting=False)
    training = (
        tuple(i for i in split.fitted if ensemble.runs[i].role != "validation") or split.fitted
    )
    validation = tuple(i for i in split.fitted if i not in training)
    if split.test:
        return [Fold(training, split.test)], validation
    if validation:
        return [Fold(training, validation)], ()
    return [Fold(training, ()), *split.folds], ()


def _blank_stepper(
    ensemble: Ensemble, basis: Basis, runs: Sequence[ReducedRun], settings: FitSettings
) -> tuple[Stepper, bool]:
    """Return a stepper without a step, and whether the parameters fail to tell its start.

    In place of a step, its program has the `conditions`: what a network is given beside the state.
    """
    scaling, ramped, rank = parameter_scaling(ensemble), ramped_inputs(ensemble), basis.rank
    frequencies = ensemble.dt / np.array(settings.periods or (), dtype=float)
    varies = scaling.gain != 0
    degrees = graded_degrees(HIGHEST_DEGREE * varies, np.ones(len(varies)), MOST_START_TERMS)
    features = chebyshev_features(scaling(np.array([run.parameters for run in runs])), degrees)
    coefficients = [basis.project(run) for run in runs]
    starts = np.array([block[0] for block in coefficients])
    enough = 0.1 * settings.tolerance * _size(np.concatenate(coefficients))
    start, needs_initial = fit_start(features, degrees, starts, enough)
    scaled, signals = port("parameters", len(varies)), input_signals(len(ensemble.inputs), ramped)
    program = program_of(
        learned_start=chebyshev_features(scaled, degrees[: len(start)]) @ start,
        initial_state=port("coefficients", rank),
        conditions=concatenate([signals, clock(frequencies), scaled]),
    )
    return Stepper(scaling, input_scaling(ensemble), ramped, program), needs_initial


def _trained(
    blank: Stepper,
    basis: Basis,
    runs: Sequence[ReducedRun],
    paper: PaperSettings,
    rng: np.random.Generator,
    advance: Callable[[], None],
) -> tuple[Stepper, int]:
    """Train one network from random weights. Return its stepper, and the epochs that it took."""
    coefficients = [basis.project(run) for run in runs]
    stacked = np.concatenate(coefficients)
    scaling = state_scaling(stacked, paper.scaling)
    conditions = [_conditions(blank, run) for run in runs]
    states = [scaling(block) for block in coefficients]
    samples = windows(states, conditions, paper.loss_steps, scaling.backward.T / _size(stacked))
    shapes = block_shapes(paper, basis.rank, conditions[0].shape[1])
    network = ResidualNetwork(shapes, paper.activation, rng)
    epochs = 0
    for loss in train(network, samples, paper, rng):
        if not np.isfinite(loss):
            raise PodstepError(
                f"Training overflowed in epoch {epochs + 1}. In the study's `[paper]` table, "
                "lower `learning_rate`."
            )
        epochs += 1
        advance()
    for _ in range(epochs, paper.epochs):
        advance()
    results = {name: Expression.of(x) for name, x in blank.program.results.items()}
    state, blocks = port("state", basis.rank), folded_blocks(network, scaling)
    change = residual_change(state, results.pop("conditions"), blocks, paper.activation)
    return replace(blank, program=program_of(**results, next_state=state + change)), epochs


def _size(coefficients: Array) -> float:
    return float(np.sqrt(coefficients.var(axis=0).sum())) or 1.0


def _conditions(stepper: Stepper, run: ReducedRun) -> Array:
    """Return what the network is given beside the state, a row for each of the run's times."""
    following = np.vstack([run.inputs[1:], run.inputs[-1:]])
    ports = stepper.ports(run.inputs, following, np.arange(len(following)))
    scaled = stepper.parameter_scaling(run.parameters)
    conditions = stepper.program.only("conditions")(parameters=scaled, **ports)["conditions"]
    return np.broadcast_to(conditions, (len(following), conditions.shape[-1]))


def _error(ensemble: Ensemble, basis: Basis, stepper: Stepper, runs: Sequence[ReducedRun]) -> float:
    """Return the mean error of whole rollouts, which is infinite if one diverges."""
    errors = []
    with np.errstate(over="ignore", invalid="ignore"):
        for run in runs:
            states = stepper.rollout(basis.project(run)[0], run.parameters, run.inputs)
            errors.append(field_errors(ensemble, basis, run, states).max())
    return float(np.mean(errors)) if np.isfinite(errors).all() else np.inf


def _best(restarts: Sequence[_Restart]) -> _Restart:
    return min(restarts, key=lambda restart: restart.error)


def _notes(settings: FitSettings, basis: Basis, best: _Restart) -> tuple[str, ...]:
    notes = [
        f"`fit.{name}` is a setting of the default stepper. The paper's recipe ignores it."
        for name in FORCING
        if name != "periods" and getattr(settings, name) is not None
    ]
    if settings.rank is not None and basis.rank < settings.rank:
        notes.append(f"The runs span {basis.rank} modes, not the {settings.rank} asked for.")
    if best.error >= 1:
        notes.append(
            "The paper's network does not follow the runs over a whole rollout. Raise `restarts` "
            "or `loss_steps` in the study's `[paper]` table, or use the default stepper."
        )
    return tuple(notes)
