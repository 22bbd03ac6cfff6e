"""Products of long vectors, a block of entries at a time, so that no copy has the mesh's size."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from podstep.arrays import Array, Indices
from podstep_builder.runs.run import Layout

BLOCK = 4000
"""Entries in a block: few enough that a run's share of them stays in the processor's cache."""


def blocks(entries: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK, entries)) for start in range(0, entries, BLOCK))


def _shifted(rows: Array, entries: slice | Indices, offset: Array | None) -> Array:
    """Return these entries of `rows - offset`, in float64."""
    if offset is None:
        return rows[:, entries]
    difference: Array = np.subtract(rows[:, entries], offset[entries], dtype=np.float64)
    return difference


def combine(mix: Array, rows: Array, offset: Array | None = None) -> Array:
    """Return `mix @ (rows - offset)`."""
    result = np.empty((len(mix), rows.shape[1]))
    for block in blocks(rows.shape[1]):
        np.matmul(mix, _shifted(rows, block, offset), out=result[:, block])
    return result


def is_diagonal(matrix: sparse.csr_array) -> bool:
    return bool(matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()))


class InnerProduct:
    """`a @ matrix @ b` for vectors held as rows. The matrix is never made dense."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.diagonal: Array = np.asarray(matrix.diagonal(), dtype=np.float64)
        diagonal = is_diagonal(matrix)
        self._uniform = diagonal and not np.ptp(self.diagonal)
        self._strips = [] if diagonal else [_strip(matrix, b) for b in blocks(matrix.shape[0])]

    def __call__(
        self, rows: Array, others: Array | None = None, offset: Array | None = None
    ) -> Array:
        """Return the products of `rows - offset` with `others`, or else with themselves."""
        total = np.zeros((len(rows), len(rows if others is None else others)))
        if not total.size:
            return total
        for index, block in enumerate(blocks(rows.shape[1])):
            if self._strips:
                reached, strip, own = self._strips[index]
                columns = np.ascontiguousarray(_shifted(rows, reached, offset).T)
                plain, weighted = columns[own].T, (strip @ columns).T
            else:
                plain = weighted = _shifted(rows, block, offset)
                if not self._uniform:
                    weighted = plain * self.diagonal[block]
            total += weighted @ (plain if others is None else others[:, block]).T
        return total * self.diagonal[0] if self._uniform else total


_products: WeakKeyDictionary[Layout, tuple[InnerProduct, ...]] = WeakKeyDictionary()


def inner_products(layout: Layout) -> tuple[InnerProduct, ...]:
    """Return that of each field, prepared only once for all the runs that share the layout."""
    if layout not in _products:
        _products[layout] = tuple(InnerProduct(matrix) for matrix in layout.weights)
    return _products[layout]


def _strip(
    matrix: sparse.csr_array, block: slice
) -> tuple[slice | Indices, sparse.csr_array, slice]:
    """Return the entries that a block of rows reaches, the rows on those alone, and its own."""
    starts = matrix.indptr[block.start : block.stop + 1]
    stored = slice(starts[0], starts[-1])
    indices, own = matrix.indices[stored], np.arange(block.start, block.stop, dtype=starts.dtype)
    low, high = min(indices.min(initial=own[0]), own[0]), indices.max(initial=own[-1]) + 1
    reached: slice | Indices
    if high - low <= 4 * BLOCK:
        reached, columns, width, first = slice(low, high), indices - low, high - low, own[0] - low
    else:
        reached = np.union1d(indices, own)
        columns, first = np.searchsorted(reached, indices), np.searchsorted(reached, own[0])
        width = len(reached)
    strip = sparse.csr_array((matrix.data[stored], columns, starts - starts[0]), (len(own), width))
    return reached, strip, slice(first, first + len(own))
