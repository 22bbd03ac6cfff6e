"""The paper's two-stage POD, in the coordinates of an ensemble."""

from collections.abc import Sequence

import numpy as np

from podstep.arrays import Array
from podstep_builder.basis.pod import Basis, field_scales, mean_start
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.study.paper import PaperSettings

ROUNDING = 1e-26
"""A share of the energy below which a mode is the SVD's own rounding error."""


def two_stage_pod(
    ensemble: Ensemble, runs: Sequence[ReducedRun], paper: PaperSettings, rank: int | None = None
) -> Basis:
    """Compress each run's deviation from the initial state in time, then all their modes together.

    The modes of a run enter the second stage without their singular values, so the faintest counts
    as much as the strongest. The frames are orthonormal in the mass matrix, and so is the
    result. A given `rank` replaces the second tolerance, and tightens the first if it must.
    """
    reference = mean_start(runs)
    scales = field_scales(ensemble, runs, reference)
    spectra = [_svd((run.coordinates - reference) / scales) for run in runs]
    tolerance = paper.time_tolerance
    while True:
        kept = [modes[: _rank(values, tolerance)] for values, modes in spectra]
        values, modes = _svd(np.vstack(kept))
        if rank is None or _rank(values, 0) >= rank or tolerance <= ROUNDING:
            break
        tolerance /= 10
    if not len(values):
        # These runs stand still, though others of the ensemble move. Any one mode serves.
        return Basis(reference, np.diag(scales)[:, :1], scales, np.zeros(1))
    enough = _rank(values, paper.parameter_tolerance if rank is None else 0)
    return Basis(
        reference, modes[: min(enough, rank or enough)].T * scales[:, None], scales, values
    )


def _svd(rows: Array) -> tuple[Array, Array]:
    _, values, modes = np.linalg.svd(rows, full_matrices=False)
    return values, modes


def _rank(singular_values: Array, tolerance: float) -> int:
    """Return the fewest modes that leave out at most `tolerance` of the energy."""
    tail = np.cumsum(singular_values[::-1] ** 2)[::-1]
    return int(np.count_nonzero(tail > max(tolerance, ROUNDING) * tail.max(initial=0)))
