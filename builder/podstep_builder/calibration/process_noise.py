"""How wrong one step is, and how wrong a guessed start may be: the noise of an observer."""

import numpy as np

from podstep.arrays import Array
from podstep_builder.calibration.bounds import Covered
from podstep_builder.calibration.hidden_noise import hidden_errors
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.trajectories import side_by_side

MOST_INFLATION = 30.0
MOST_STEPS = 5000
ANY_SHAPE = 0.01
"""The error of a guessed start in every mode, as a share of how far the trained runs moved."""


def process_noise(ensemble: Ensemble, fit: Fit) -> Array:
    """Return a lower-triangular L, (n, n), where `L @ L.T` is the covariance to add in a step.

    Its shape is that of the errors of single steps, on unseen runs where there are any. Such errors
    keep their sign for many steps, which white noise does not. So L is raised until, as white
    noise, it spoils a run as much as the model spoils the worst of them. Memory has no truth, and
    so no error, but hidden states have that of `hidden_errors`.
    """
    basis, trials = fit.basis, unseen_trials(fit)
    errors, drifts, shakes = [], [0.0], []
    for trial in trials:
        single, drifted, shaken = _errors(ensemble, trial)
        errors.append(single @ (trial.basis.modes.T @ basis.duals))
        drifts += drifted.tolist()
        shakes += shaken.tolist()
    inflation = np.sqrt(max(drifts) / np.mean(shakes)) if any(shakes) else 1.0
    factor = mean_square_factor(np.vstack(errors), fit.stepper.state_size)
    factor *= float(np.clip(inflation, 1.0, MOST_INFLATION))
    # A twin's hidden states are not the model's, so the model itself replays the runs.
    replayed = _arrays(ensemble, Trial(basis, fit.stepper, trials[0].unseen))
    with np.errstate(all="ignore"):
        hidden = hidden_errors(fit.stepper, *replayed)
    return factor + mean_square_factor(hidden, len(factor))


def initial_noise(covered: Covered, rank: int) -> Array:
    """Return the same for a guessed start: the truth may be any state like those of training.

    A guess, such as a uniform temperature, need not be like them. So it may err in the small modes
    by far more than they ever varied.
    """
    size = covered.departures.shape[1]
    moved = mean_square_factor(covered.departures, size)
    any_shape = ANY_SHAPE * np.linalg.norm(moved[:rank]) * np.eye(rank, size)
    rows = np.vstack([moved.T, any_shape])
    return mean_square_factor(rows * np.sqrt(len(rows)), size)


def unseen_trials(fit: Fit) -> tuple[Trial, ...]:
    """Return the fit's trials. If no run could be held out, the fitted ones stand in."""
    return fit.trials or (Trial(fit.basis, fit.stepper, fit.fitted),)


def mean_square_factor(rows: Array, size: int) -> Array:
    """Return a lower-triangular L, padded to (size, size), with `L @ L.T` the rows' mean square."""
    triangle = np.asarray(np.linalg.qr(rows / np.sqrt(max(len(rows), 1)), mode="r"))
    factor = np.zeros((size, size))
    factor[: rows.shape[1], : len(triangle)] = triangle.T
    return factor


def _arrays(ensemble: Ensemble, trial: Trial) -> tuple[Array, Array, Array]:
    """Return the unseen runs' parameters, and their coefficients and inputs (times, runs, ...)."""
    runs = [ensemble.runs[i] for i in trial.unseen]
    true = side_by_side([trial.basis.project(run)[:MOST_STEPS] for run in runs])
    inputs = side_by_side([run.inputs[:MOST_STEPS] for run in runs])
    return np.array([run.parameters for run in runs]), true, inputs


def _errors(ensemble: Ensemble, trial: Trial) -> tuple[Array, Array, Array]:
    """Return the errors of single steps (steps of all runs, rank), and two mean squares (runs,).

    One is of the error of a replay. The other is of the effect on it of white noise, which is
    the errors of single steps with random signs.
    """
    runs, stepper, rank = (
        [ensemble.runs[i] for i in trial.unseen],
        trial.stepper,
        trial.stepper.rank,
    )
    parameters, true, inputs = _arrays(ensemble, trial)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(true), len(runs), 1))
    states = np.stack([stepper.start(parameters, true[0])] * 3)
    errors = np.zeros((3, len(true) - 1, len(runs), rank))
    with np.errstate(all="ignore"):
        for k in range(len(true) - 1):
            states = stepper.step(states, parameters, inputs[k], inputs[k + 1], k)
            reset, free, shaken = states[..., :rank]
            errors[0, k] = reset - true[k + 1]
            shaken += signs[k] * errors[0, k]
            errors[1:, k] = free - true[k + 1], shaken - free
            reset[:] = true[k + 1]
    real = np.arange(1, len(true))[:, None] < [len(run.inputs) for run in runs]
    sane = real & (np.abs(errors) < 1e6 * np.abs(true).max(initial=0)).all(axis=-1)
    whole = sane.all(axis=0)
    energies = np.square(np.where(whole[..., None], errors[1:], 0)).sum(axis=(1, 3))
    drifted, shaken = energies / np.maximum(whole.sum(axis=0), 1)
    return errors[0, sane[0]], drifted, shaken
