"""What the basis leaves out, which an observer counts in its standard deviations."""

import numpy as np

from podstep.arrays import Array
from podstep_builder.basis.pool import Pool
from podstep_builder.basis.product import blocks
from podstep_builder.fit.result import Fit
from podstep_builder.pipeline.process_noise import unseen_trials


def left_out(pool: Pool, fit: Fit) -> Array:
    """Return R, where `R.T @ R` is the mean square of the coordinates that projection loses.

    The runs are the unseen ones, where there are any.
    """
    triangle, count = np.zeros((0, len(fit.basis.reference))), 0
    for trial in unseen_trials(fit):
        basis = trial.basis
        for run in (pool.runs[i] for i in trial.unseen):
            lost = run.coordinates - basis.reference - basis.project(run) @ basis.modes.T
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, lost]), mode="r"))
            count += len(lost)
    factor: Array = triangle / np.sqrt(count)
    return factor


def truncation_by_entry(pool: Pool, fit: Fit) -> Array:
    """Return the root mean square of what projection loses of each entry of a snapshot."""
    factor, sizes = left_out(pool, fit), np.zeros(len(pool.origin))
    for field, frame, part in zip(pool.layout.fields, pool.frames, pool.parts, strict=True):
        for rows in blocks(len(frame)):
            sizes[field.rows][rows] = np.linalg.norm(frame[rows] @ factor[:, part].T, axis=1)
    return sizes
