"""The nodes at which a law is evaluated, and their weights.

The weights are a quadrature that is learned, and none is negative, as in ECSW: Farhat, Chapman and
Avery, Structure-preserving, stability, and accuracy properties of the energy-conserving sampling
and weighting method (2015). The step then keeps fewer nodes still, by Q-DEIM: Drmac and Gugercin,
A new selection operator for the discrete empirical interpolation method (2016).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.optimize import nnls

from podstep.arrays import Array, Indices
from podstep_builder.fit.discrete.regression import LeastSquares, factorise
from podstep_builder.fit.task import Task

MOST_NODES = 500
"""So many are drawn from the mesh, so that the work does not grow with it."""
SNAPSHOTS = 600
"""Enough to show the range of the field."""
CAUTION = 0.03
"""The damping of the weights' step: doubling them all costs this share of the squared residual."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """A field's values at some nodes are `middle + half * (coefficients @ rows + offsets)`."""

    rows: Array
    offsets: Array
    middle: float
    half: float

    def __getitem__(self, chosen: Indices) -> "Nodes":
        return replace(self, rows=self.rows[:, chosen], offsets=self.offsets[chosen])


def nodes_of(task: Task, field: int) -> Nodes:
    """Return those to choose from. They and their scale are the same in each fold and basis."""
    ensemble, basis = task.ensemble, task.basis
    part, entries = ensemble.parts[field], ensemble.layout.fields[field].rows
    present = np.flatnonzero(~ensemble.layout.missing[entries])
    drawn = np.sort(np.random.default_rng(0).permutation(present)[:MOST_NODES])
    frame, origin = ensemble.frames[field][drawn].T, ensemble.origin[entries][drawn]
    seen = np.vstack([run.coordinates[:, part] for run in ensemble.runs])
    seen = seen[:: 1 + len(seen) // SNAPSHOTS] @ frame + origin
    middle, half = (seen.max() + seen.min()) / 2, np.ptp(seen) / 2 or 1.0
    offsets = basis.reference[part] @ frame + origin - middle
    return Nodes(task.data.size / half * basis.modes[part].T @ frame, offsets / half, middle, half)


def reweighted(problem: LeastSquares, jumps: Array, rows: Array, weights: Array) -> Array:
    """Take a Gauss-Newton step for the weights of a last term `(jumps * weights) @ rows.T`."""
    linear, jumps = problem.solve(), problem.samples.weights * jumps
    residuals, tables = problem.residuals(linear), rows.T @ problem.form.tables(linear)[-1]
    features = problem.features[:, : len(tables)]
    matrix, gradient = np.zeros((len(weights), len(weights))), np.zeros(len(weights))
    for run, effects in enumerate(np.tensordot(features, tables, 1)):
        matrix += (jumps[:, run].T @ jumps[:, run]) * (effects @ effects.T)
        gradient += (jumps[:, run].T @ residuals[:, run] * effects).sum(axis=1)
    # Variable projection: what the linear weights could do as well is left to them.
    moments = (problem.correlate(jumps * column[:, None]) for column in features.T)
    white = [solve_triangular(problem.factor, x, lower=True, check_finite=False) for x in moments]
    shared = (np.transpose(white, (2, 1, 0)) @ tables.swapaxes(0, 1)).reshape(len(weights), -1)
    matrix -= shared @ shared.T
    matrix += CAUTION * np.vdot(residuals, residuals) / (weights @ weights) * np.eye(len(weights))
    root = factorise(matrix)
    target = root.T @ weights + solve_triangular(root, gradient, lower=True, check_finite=False)
    try:
        found: Array = nnls(root.T, target, maxiter=30 * len(root))[0]
    except (RuntimeError, ValueError) as error:
        raise np.linalg.LinAlgError("the nodes cannot be weighted") from error
    return found / found.mean() if found.any() else weights


def interpolation(
    jumps: Array, readout: Array, effect: Array, allowed: float
) -> tuple[Indices, Array]:
    """Return the fewest columns of `jumps`, and their readout, that stand in for all.

    `jumps @ readout @ effect` may change by the `allowed` norm.
    """
    sizes = np.linalg.norm(readout @ effect, axis=1) + 1e-300
    square = np.linalg.qr(jumps * sizes, mode="r")  # Pivoting is slow on a tall matrix.
    triangle, order = qr(square, mode="r", pivoting=True, check_finite=False)
    target = triangle @ (readout / sizes[:, None])[order]
    lost = np.cumsum(((target @ effect) ** 2).sum(axis=1)[::-1])[::-1]
    count = max(1, np.count_nonzero(lost > allowed**2))
    kept = solve_triangular(triangle[:count, :count], target[:count], check_finite=False)
    return order[:count], kept * sizes[order[:count], None]
