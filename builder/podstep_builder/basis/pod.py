"""A basis in the coordinates of an ensemble, and the errors of runs rebuilt from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun

LEAST_STEADY_SIZE = 0.03
"""A steady run may lie at the reference by chance. It counts as this share of the usual way off."""


@dataclass(frozen=True, eq=False)
class Basis:
    """`coordinates = reference + modes @ coefficients`, with `modes / scales` orthonormal."""

    reference: Array
    """(coordinates,): the mean initial state of the runs that the basis was made from."""
    modes: Array
    """(coordinates, rank)"""
    scales: Array
    """(coordinates,): the size of each coordinate's field. With one field it is 1."""
    singular_values: Array
    """All of them, also those of modes that were cut off."""
    oblique: Array | None = None
    """The `duals` of a basis that is not orthonormal."""

    @property
    def duals(self) -> Array:
        """(coordinates, rank): what takes the coefficients out of `coordinates - reference`."""
        return (
            self.modes / self.scales[:, None] ** 2
            if self.oblique is None
            else self.oblique[:, : self.rank]
        )

    @property
    def rank(self) -> int:
        return int(self.modes.shape[1])

    def truncated(self, rank: int) -> "Basis":
        return replace(self, modes=self.modes[:, :rank])

    def project(self, run: ReducedRun) -> Array:
        """Return the run's coefficients, (times, rank)."""
        return (run.coordinates - self.reference) @ self.duals


def field_energies(ensemble: Ensemble, run: ReducedRun, coordinates: Array) -> Array:
    """Return the squared distance (times, fields) from `coordinates` to the run's snapshots."""
    squares = (run.coordinates - coordinates) ** 2
    inside: Array = np.stack([squares[:, part].sum(axis=1) for part in ensemble.parts], axis=1)
    return inside + run.leftover


def field_errors(ensemble: Ensemble, basis: Basis, run: ReducedRun, coefficients: Array) -> Array:
    """Return `norm(predicted - true) / norm(true - reference)` over all times, for each field.

    A field that stays at the reference in this run has no size of its own, and is measured
    against its size in the other runs. Of a run with a cut, the miss is that of the unseen times,
    unless it is larger over all.
    """
    energies = field_energies(ensemble, run, basis.reference + coefficients @ basis.modes.T)
    missed = energies.mean(axis=0)
    if run.cut:
        missed = np.maximum(missed, energies[run.positions > run.cut].mean(axis=0))
    size = field_energies(ensemble, run, basis.reference).mean(axis=0)
    if ensemble.steady:
        size = np.maximum(size, LEAST_STEADY_SIZE**2 * ensemble.spreads)
    if not size.all():
        size = np.where(size > 0, size, _mean_energies(ensemble, ensemble.runs, basis.reference))
    errors: Array = np.sqrt(missed / np.where(size > 0, size, np.inf))
    return errors


def pod(ensemble: Ensemble, runs: Sequence[ReducedRun]) -> Basis:
    """Return the POD of the runs' deviation from their mean initial state, with all its modes.

    Each field is divided by its size, so that all count alike. Each run is weighted likewise,
    since it is the relative error of each that is to be small.
    """
    reference = mean_start(runs)
    scales = field_scales(ensemble, runs, reference)
    deviations = [(run.coordinates - reference) / scales for run in runs]
    values, directions = _weighted_svd(deviations, run_weights(_norms(deviations)))
    return Basis(reference, directions * scales[:, None], scales, values)


def refined(basis: Basis, runs: Sequence[ReducedRun], rank: int) -> Basis:
    """Return `rank` modes that lower the mean of the runs' errors, where POD lowers their squares.

    It is the mean that the tolerance bounds. Two rounds of reweighted least squares get most of
    the gain. The singular values stay those of the POD.
    """
    deviations = [(run.coordinates - basis.reference) / basis.scales for run in runs]
    even = run_weights(_norms(deviations))
    directions: Array = basis.modes[:, :rank] / basis.scales[:, None]
    for _ in range(2):
        errors = even * _norms([block - block @ directions @ directions.T for block in deviations])
        # Without a floor, a few runs would be fitted exactly at the cost of all the others.
        emphasis = np.maximum(errors / (errors.mean() or 1), 0.3) ** -0.5
        directions = _weighted_svd(deviations, even * emphasis)[1][:, :rank]
    return replace(basis, modes=directions * basis.scales[:, None])


def _weighted_svd(blocks: Sequence[Array], weights: Array) -> tuple[Array, Array]:
    """Return the singular values and right vectors of the weighted blocks, one above the other."""
    triangle = np.zeros((0, blocks[0].shape[1]))
    for first in range(0, len(blocks), 32):
        chunk = slice(first, first + 32)
        rows = [weight * block for weight, block in zip(weights[chunk], blocks[chunk], strict=True)]
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, *rows]), mode="r"))
    _, values, directions = np.linalg.svd(triangle, full_matrices=False)
    # Signed by the data, not by LAPACK, so that a change of units gives the same coefficients.
    signs = np.sign(sum(((block @ directions.T) ** 3).sum(axis=0) for block in blocks))
    return values, directions.T * np.where(signs == 0, 1, signs)


def _norms(blocks: Sequence[Array]) -> Array:
    return np.array([np.linalg.norm(block) for block in blocks])


def mean_start(runs: Sequence[ReducedRun]) -> Array:
    """Return the mean initial coordinates: exactly the common ones, if the runs share them."""
    starts = np.array([run.coordinates[0] for run in runs])
    mean: Array = starts[0] + (starts - starts[0]).mean(axis=0)
    return mean


def field_scales(ensemble: Ensemble, runs: Sequence[ReducedRun], reference: Array) -> Array:
    """Return the root-mean-square size of each coordinate's field, or ones for a single field."""
    scales = np.ones(len(reference))
    if len(ensemble.parts) > 1:
        for part, energy in zip(
            ensemble.parts, _mean_energies(ensemble, runs, reference), strict=True
        ):
            scales[part] = np.sqrt(energy) or 1.0
    return scales


def run_weights(norms: Array) -> Array:
    """Return weights that even out runs of these norms, and leave a typical run as it is."""
    typical = np.sqrt(np.mean(norms**2)) or 1.0
    # The cap keeps a run that hardly moves from filling the basis with its rounding noise.
    weights: Array = typical / np.maximum(norms, 1e-2 * typical)
    return weights


def _mean_energies(ensemble: Ensemble, runs: Sequence[ReducedRun], reference: Array) -> Array:
    energies = [field_energies(ensemble, run, reference).mean(axis=0) for run in runs]
    mean: Array = np.mean(energies, axis=0)
    return mean
