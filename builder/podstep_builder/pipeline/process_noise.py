"""How wrong one step is, which an observer takes as its process noise."""

import numpy as np

from podstep.arrays import Array
from podstep_builder.basis.pool import Pool
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.trajectories import side_by_side


def process_noise(pool: Pool, fit: Fit) -> Array:
    """Return a lower-triangular L, (n, n), with `L @ L.T` the mean square of one-step errors.

    They are those of unseen runs, where there are any. Memory has no truth, and so no error.
    """
    basis, size = fit.basis, fit.stepper.state_size
    blocks = []
    for trial in fit.trials or [Trial(basis, fit.stepper, fit.fitted)]:
        into_model = (trial.basis.modes.T / basis.scales**2) @ basis.modes
        blocks.append(_one_step_errors(pool, trial) @ into_model)
    errors = np.vstack(blocks)
    triangle = np.asarray(np.linalg.qr(errors / np.sqrt(max(len(errors), 1)), mode="r"))
    factor = np.zeros((size, size))
    factor[: basis.rank, : len(triangle)] = triangle.T
    return factor


def _one_step_errors(pool: Pool, trial: Trial) -> Array:
    """Return (steps of all runs, rank), each step starting from the true coefficients."""
    runs, stepper = [pool.runs[i] for i in trial.unseen], trial.stepper
    true = side_by_side([trial.basis.project(run) for run in runs])
    inputs = side_by_side([run.inputs for run in runs])
    parameters = np.array([run.parameters for run in runs])
    lengths = np.array([len(run.inputs) for run in runs])
    state, errors = stepper.start(parameters, true[0]), []
    with np.errstate(all="ignore"):
        for k in range(len(true) - 1):
            state = stepper.step(state, parameters, stepper.drive(inputs[k], inputs[k + 1], k))
            errors.append((state[:, : stepper.rank] - true[k + 1])[k + 1 < lengths])
            state[:, : stepper.rank] = true[k + 1]
    stacked = np.vstack(errors)
    sane: Array = stacked[(np.abs(stacked) < 1e6 * np.abs(true).max(initial=0)).all(axis=1)]
    return sane
