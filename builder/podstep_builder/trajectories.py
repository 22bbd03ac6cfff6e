"""Runs as coefficients in a basis, side by side in arrays whose first axis is time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array, Indices
from podstep_builder.basis.pod import Basis, run_weights
from podstep_builder.ensemble.ensemble import ReducedRun


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Shorter runs are padded with their last row."""

    coefficients: Array
    """(times, runs, rank), divided by `size` so that no setting depends on the user's units."""
    inputs: Array
    """(times, runs, inputs)"""
    parameters: Array
    """(runs, parameters)"""
    steps: Indices
    """(runs,): how many steps each run really has."""
    weights: Array
    """(runs,): factors that turn each run's error into a relative one."""
    size: float
    """The root-mean-square norm of the coefficients."""

    @property
    def rank(self) -> int:
        return int(self.coefficients.shape[2])

    @property
    def horizon(self) -> int:
        return len(self.coefficients) - 1


def project_runs(runs: Sequence[ReducedRun], basis: Basis) -> Trajectories:
    """Project the runs on the basis."""
    coefficients = [basis.project(run) for run in runs]
    norms = np.array([np.linalg.norm(block) / np.sqrt(len(block)) for block in coefficients])
    size = float(np.sqrt(np.mean(norms**2))) or 1.0
    return Trajectories(
        coefficients=side_by_side(coefficients) / size,
        inputs=side_by_side([run.inputs for run in runs]),
        parameters=np.array([run.parameters for run in runs]),
        steps=np.array([len(block) - 1 for block in coefficients]),
        weights=run_weights(norms),
        size=size,
    )


def side_by_side(blocks: Sequence[Array]) -> Array:
    """Stack (times, columns) arrays as (times, arrays, columns), repeating last rows to fit."""
    rows = np.arange(max(len(block) for block in blocks))
    return np.stack([block[np.minimum(rows, len(block) - 1)] for block in blocks], axis=1)
