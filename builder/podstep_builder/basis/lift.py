"""From a basis in an ensemble's coordinates back to the mesh."""

import numpy as np
from scipy import sparse

from podstep.surrogate import Space, Weights
from podstep_builder.basis.pod import Basis
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.hapod.product import is_diagonal


def lift(ensemble: Ensemble, basis: Basis) -> Space:
    """Return the basis on the mesh, with weights that carry the fields' scales."""
    modes = np.empty((len(ensemble.origin), basis.rank))
    reference = ensemble.origin.astype(np.float64)
    weights = []
    layout = ensemble.layout
    fields = zip(layout.fields, layout.weights, ensemble.frames, ensemble.parts, strict=True)
    for field, matrix, frame, part in fields:
        np.matmul(frame, basis.modes[part], out=modes[field.rows])
        reference[field.rows] += frame @ basis.reference[part]
        scale = basis.scales[part.start] if frame.shape[1] else 1.0
        weights.append(matrix / scale**2)
    reference[layout.missing] = np.nan
    scaled = basis.modes / basis.scales[:, None]
    inverse = None if basis.oblique is None else np.linalg.inv(scaled.T @ scaled)
    return Space(modes, reference, _joined(weights), layout.mesh, inverse_gram=inverse)


def _joined(matrices: list[sparse.csr_array]) -> Weights:
    if all(is_diagonal(matrix) for matrix in matrices):
        return Weights(np.concatenate([matrix.diagonal() for matrix in matrices]))
    whole = sparse.csr_array(sparse.block_diag(matrices, format="csr"))
    whole.sum_duplicates()
    return Weights(whole.data, whole.indices, whole.indptr)
