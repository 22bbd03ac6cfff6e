"""The second stage of the POD: one frame for each field, and each run's coordinates in it.

The runs are gone through twice, one in memory at a time. The first pass merges them into the
frames. The second projects them on the finished frames, so that what a run leaves over is
orthogonal to every basis, and errors can be measured exactly without the mesh.
"""

import hashlib

import numpy as np
from scipy import sparse

from podstep.arrays import Array
from podstep_builder.basis.compress import CompressedField
from podstep_builder.basis.frame import Frame
from podstep_builder.basis.product import InnerProduct


class FieldMerger:
    """Call `add` for every run, then `finish`, then `project` for every run."""

    def __init__(self, origin: Array, weights: sparse.csr_array, accuracy: float, most: int):
        self.origin = origin.copy()
        self._accuracy = accuracy
        self._product = InnerProduct(weights)
        self._frame = Frame(self._product, most)
        self._rows: Array = np.zeros((0, len(origin)))
        self._largest = 0.0
        self._starts: dict[bytes, Array] = {}

    @property
    def capped(self) -> bool:
        return self._frame.capped

    def add(self, field: CompressedField) -> None:
        """Grow the frame until it holds this run to within the accuracy, relative to its size."""
        vectors, gram, mix = self._from_origin(field)
        if not len(vectors):
            return
        mix = np.linalg.qr(mix, mode="r")
        whole = float(np.trace(mix @ gram @ mix.T))
        # A run far from the origin may lie near the reference, and is then as small as it moves.
        energy = max(float(np.sum(field.mix**2 @ field.energies)), 1e-4 * whole)
        allowed = min(max(self._accuracy**2 * energy, field.noise), whole / 4)
        self._largest = max(self._largest, whole)
        # Runs count alike, but for those so small that they may be all noise.
        weight = max(whole, 1e-3 * self._largest) ** -0.5
        self._frame.add(vectors, gram, mix, allowed, weight)

    def finish(self) -> Array:
        """Return the frame, (entries, columns)."""
        self._rows = self._frame.finish()
        return self._rows.T

    def project(self, field: CompressedField) -> tuple[Array, Array]:
        """Return the coordinates (times, columns), and the squared norm of the rest (times,)."""
        vectors, gram, mix = self._from_origin(field)
        known = self._product(vectors, self._rows)
        coordinates = mix @ known
        if len(vectors) > len(field.vectors):
            # Rounding in a product depends on its other rows, and equal starts must stay equal.
            start = hashlib.sha256(field.first + 0.0).digest()
            coordinates[0] = self._starts.setdefault(start, known[-1].copy())
        missing = np.sum((mix @ (gram - known @ known.T)) * mix, axis=1)
        return coordinates, np.maximum(missing, 0) + field.leftover

    def _from_origin(self, field: CompressedField) -> tuple[Array, Array, Array]:
        """Return vectors, their Gram matrix and a mix, with `snapshots = origin + mix @ vectors`."""
        start = field.first - self.origin
        if np.abs(start).max() <= field.flicker:
            return field.vectors, np.diag(field.energies), field.mix
        vectors = np.vstack([field.vectors, start])
        gram = np.diag(np.append(field.energies, 0))
        gram[-1] = gram[:, -1] = self._product(start[None], vectors)[0]
        return vectors, gram, np.column_stack([field.mix, np.ones(len(field.mix))])
