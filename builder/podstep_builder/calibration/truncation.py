"""What the basis leaves out, which an observer counts in its standard deviations."""

import numpy as np

from podstep.arrays import Array
from podstep_builder.calibration.process_noise import unseen_trials
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.hapod.product import blocks
from podstep_builder.fit.result import Fit


def left_out(ensemble: Ensemble, fit: Fit) -> Array:
    """Return R, where `R.T @ R` is the mean square of the coordinates that projection loses.

    The runs are the unseen ones, where there are any.
    """
    triangle, count = np.zeros((0, len(fit.basis.reference))), 0
    for trial in unseen_trials(fit):
        basis = trial.basis
        for run in (ensemble.runs[i] for i in trial.unseen):
            lost = run.coordinates - basis.reference - basis.project(run) @ basis.modes.T
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, lost]), mode="r"))
            count += len(lost)
    factor: Array = triangle / np.sqrt(count)
    return factor


def truncation_by_entry(ensemble: Ensemble, fit: Fit) -> Array:
    """Return the root mean square of what projection loses of each entry of a snapshot."""
    factor, sizes = left_out(ensemble, fit), np.zeros(len(ensemble.origin))
    for field, frame, part in zip(
        ensemble.layout.fields, ensemble.frames, ensemble.parts, strict=True
    ):
        for rows in blocks(len(frame)):
            sizes[field.rows][rows] = np.linalg.norm(frame[rows] @ factor[:, part].T, axis=1)
    return sizes
