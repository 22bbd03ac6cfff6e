"""The second stage of the POD: one frame for each field, and each run's coordinates in it.

The runs are gone through twice, one in memory at a time. The first pass merges them into the
frames. The second projects them on the finished frames, so that what a run leaves over is
orthogonal to every basis, and errors can be measured exactly without the mesh.
"""

import hashlib
from collections import deque
from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array
from podstep_builder.ensemble.hapod.compress import CompressedField
from podstep_builder.ensemble.hapod.frame import Frame
from podstep_builder.ensemble.hapod.product import InnerProduct
from podstep_builder.ensemble.hapod.rounding import rounding_noise


@dataclass(frozen=True, eq=False)
class Projection:
    """One field of one run, in its frame."""

    coordinates: Array
    """(times, columns)"""
    leftover: Array
    """(times,): the squared norm of the rest."""


class FieldMerger:
    """Call `add` for every run, then `project` for every run, then `finish`."""

    def __init__(self, origin: Array, product: InnerProduct, accuracy: float, most: int):
        self.origin = origin.copy()
        self._accuracy = accuracy
        self._product = product
        self._frame = Frame(self._product, most)
        self._most, self._most_in_a_run = most, 0
        self._largest = 0.0
        self._projections: list[Projection] = []
        self._allowed: list[float] = []
        self._before: deque[Array] = deque()
        self._spare: list[float] = []
        self._starts: list[bytes] = []

    @property
    def capped(self) -> bool:
        """Whether the frame, or a run before it came here, was cut off at the cap."""
        return self._frame.capped or self._most_in_a_run >= self._most

    def add(self, field: CompressedField) -> None:
        """Grow the frame until it holds this run to within the accuracy, relative to its size."""
        vectors, gram, mix = self._from_origin(field)
        whole = float(np.sum((mix @ gram) * mix))
        # A run far from the origin may lie near the reference, and is then as small as it moves.
        energy = max(float(np.sum(field.mix**2 @ field.energies)), 1e-4 * whole)
        noise = field.noise
        if whole and not len(field.vectors):
            # A field that differs only between runs shows its rounding only there.
            _, each = rounding_noise(self.origin, field.first[None], self._product.diagonal)
            noise = each * len(mix)
        allowed = min(max(self._accuracy**2 * energy, noise), whole / 4)
        self._allowed.append(allowed)
        self._most_in_a_run = max(self._most_in_a_run, len(field.vectors))
        self._largest = max(self._largest, whole)
        before: Array = np.zeros((len(vectors), 0))
        if whole > 0:
            # Runs count alike, but for those so small that they may be all noise.
            weight = max(whole, 1e-3 * self._largest) ** -0.5
            before = self._frame.add(vectors, gram, _triangle(mix), allowed, weight)
        self._before.append(before[:, :0].copy() if self._frame.capped else before)

    def project(self, field: CompressedField) -> None:
        self._frame.settle()
        vectors, gram, mix = self._from_origin(field)
        known = self._frame.coordinates(vectors, self._before.popleft())
        missing = np.maximum(np.sum((mix @ (gram - known @ known.T)) * mix, axis=1), 0)
        self._spare.append(max(self._allowed[len(self._spare)] - missing.sum(), 0))
        self._projections.append(Projection(mix @ known, missing + field.leftover))
        elsewhere = len(vectors) > len(field.vectors)
        self._starts.append(hashlib.sha256((field.first + 0.0).data).digest() if elsewhere else b"")

    def finish(self) -> tuple[Array, list[Projection]]:
        """Return the frame (entries, columns), without directions that no run needs, and the runs.

        A frame that grows run by run gathers such directions, above all from rounding noise.
        """
        directions, rank = self._needed_directions()
        starts: dict[bytes, Array] = {}
        runs = []
        for run, start in zip(self._projections, self._starts, strict=True):
            turned = run.coordinates @ directions.T
            coordinates = turned[:, :rank].copy()
            # Rounding in a product depends on its other rows, and equal starts must stay equal.
            coordinates[0] = starts.setdefault(start, coordinates[0])
            runs.append(Projection(coordinates, run.leftover + (turned[:, rank:] ** 2).sum(axis=1)))
        self._projections.clear()
        return self._frame.finish(directions[:rank] if rank < len(directions) else None).T, runs

    def _needed_directions(self) -> tuple[Array, int]:
        """Return orthonormal directions as rows, and how many keep every run within its bound."""
        columns = self._projections[0].coordinates.shape[1]
        if self._frame.capped or not columns:
            return np.eye(columns), columns
        triangle: Array = np.zeros((columns, columns))
        for first in range(0, len(self._projections), 32):
            batch = zip(self._projections[first : first + 32], self._allowed[first:], strict=False)
            scaled = [run.coordinates / np.sqrt(allowed) for run, allowed in batch if allowed]
            triangle = _triangle(np.vstack([triangle, *scaled]))
        directions, rank = np.linalg.svd(triangle)[2], 0
        for run, spare in zip(self._projections, self._spare, strict=True):
            energies = np.sum((run.coordinates @ directions.T) ** 2, axis=0)
            rank = max(rank, int(np.count_nonzero(np.cumsum(energies[::-1]) > spare)))
        return (directions if rank < columns else np.eye(columns)), rank

    def _from_origin(self, field: CompressedField) -> tuple[Array, Array, Array]:
        """Return vectors, their Gram matrix and a mix: `snapshots = origin + mix @ vectors`."""
        if field.rounding.explains(self.origin, field.first):
            return field.vectors, np.diag(field.energies), field.mix
        start = field.first - self.origin
        vectors = np.vstack([field.vectors, start])
        gram = np.diag(np.append(field.energies, 0))
        gram[-1] = gram[:, -1] = self._product(start[None], vectors)[0]
        return vectors, gram, np.column_stack([field.mix, np.ones(len(field.mix))])


def _triangle(rows: Array) -> Array:
    """Return no more rows than columns, with the same Gram matrix as the columns of `rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))
