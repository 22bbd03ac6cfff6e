"""Products of long vectors, a block of entries at a time, so that no copy has the mesh's size."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from podstep.arrays import Array, Indices

BLOCK = 2048
"""Entries in a block. Fifty vectors of this length stay in the processor's cache."""


def blocks(entries: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, entries)) for start in range(0, entries, BLOCK))


def shifted(rows: Array, entries: slice | Indices, offset: Array | None) -> Array:
    """Return these entries of `rows - offset`, in float64."""
    if offset is None:
        return rows[:, entries]
    difference: Array = np.subtract(rows[:, entries], offset[entries], dtype=np.float64)
    return difference


def combine(mix: Array, rows: Array, offset: Array | None = None) -> Array:
    """Return `mix @ (rows - offset)`."""
    result = np.empty((len(mix), rows.shape[1]))
    for block in blocks(rows.shape[1]):
        np.matmul(mix, shifted(rows, block, offset), out=result[:, block])
    return result


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))


class InnerProduct:
    """`a @ matrix @ b` for vectors held as rows. The matrix is never made dense."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.diagonal: Array = np.asarray(matrix.diagonal(), dtype=np.float64)
        self._strips = (
            None if is_diagonal(matrix) else [_strip(matrix[b]) for b in blocks(matrix.shape[0])]
        )

    def __call__(
        self, rows: Array, others: Array | None = None, offset: Array | None = None
    ) -> Array:
        """Return the products of `rows - offset` with `others`, or else with themselves."""
        total = np.zeros((len(rows), len(rows if others is None else others)))
        if not total.size:
            return total
        for index, block in enumerate(blocks(rows.shape[1])):
            if self._strips is None and others is None:
                scaled = shifted(rows, block, offset) * np.sqrt(self.diagonal[block])
                total += scaled @ scaled.T
                continue
            if self._strips is None:
                weighted = shifted(rows, block, offset) * self.diagonal[block]
            else:
                reached, strip = self._strips[index]
                weighted = (strip @ shifted(rows, reached, offset).T).T
            total += (
                weighted @ (shifted(rows, block, offset) if others is None else others[:, block]).T
            )
        return total


def _strip(rows: sparse.csr_array) -> tuple[slice | Indices, sparse.csr_array]:
    """Return the entries that these rows of the matrix reach, and the rows on those alone."""
    low, high = int(rows.indices.min()), int(rows.indices.max()) + 1
    reached: slice | Indices
    if high - low <= 3 * BLOCK:
        reached, columns, width = slice(low, high), rows.indices - low, high - low
    else:
        reached, columns = np.unique(rows.indices, return_inverse=True)
        width = len(reached)
    return reached, sparse.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], width))
