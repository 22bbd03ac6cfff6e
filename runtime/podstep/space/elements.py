"""The shape functions of VTK's cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from podstep.arrays import Array, Indices

_LINE = [(0,), (1,)]
_TRIANGLE = [(0, 0), (1, 0), (0, 1)]
_QUAD = [(0, 0), (1, 0), (1, 1), (0, 1)]
_PIXEL = [(0, 0), (1, 0), (0, 1), (1, 1)]
_TETRAHEDRON = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
_HEXAHEDRON = [(*corner, z) for z in (0, 1) for corner in _QUAD]
_VOXEL = [(*corner, z) for z in (0, 1) for corner in _PIXEL]
_WEDGE = [(*corner, z) for z in (0, 1) for corner in _TRIANGLE]
_HEXAHEDRON_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"

# By cell type: the corners, and for each further node the corners that it lies midway between.
_CELLS: dict[int, tuple[Sequence[tuple[int, ...]], str]] = {
    3: (_LINE, ""),
    5: (_TRIANGLE, ""),
    8: (_PIXEL, ""),
    9: (_QUAD, ""),
    10: (_TETRAHEDRON, ""),
    11: (_VOXEL, ""),
    12: (_HEXAHEDRON, ""),
    13: (_WEDGE, ""),
    21: (_LINE, "01"),
    22: (_TRIANGLE, "01 12 20"),
    23: (_QUAD, "01 12 23 30"),
    24: (_TETRAHEDRON, "01 12 20 03 13 23"),
    25: (_HEXAHEDRON, _HEXAHEDRON_EDGES),
    26: (_WEDGE, "01 12 20 34 45 53 03 14 25"),
    28: (_QUAD, "01 12 23 30 02"),
    29: (_HEXAHEDRON, _HEXAHEDRON_EDGES + " 07 16 05 27 02 46 06"),
}


@dataclass(frozen=True, eq=False)
class Element:
    """Shape functions as combinations of monomials in the coordinates of a reference cell."""

    nodes: Array
    """(nodes, dimension)"""
    simplex_axes: int
    """How many leading coordinates may not add up to more than one."""
    powers: Indices
    """(nodes, dimension)"""
    coefficients: Array

    def shapes(self, local: Array) -> Array:
        return np.asarray(np.prod(local**self.powers, axis=1) @ self.coefficients)

    def locate(self, corners: Array, point: Array) -> Array:
        """Return the shape functions at a point, or on the cell's boundary if it lies outside."""
        local = self.nodes.mean(axis=0)
        corners, point = corners - corners[0], point - corners[0]
        for _ in range(20):
            # A central difference is exact, since no coordinate appears beyond its square.
            slopes = [self.shapes(local + e) - self.shapes(local - e) for e in np.eye(len(local))]
            jacobian = (np.array(slopes) @ corners).T / 2
            step = np.linalg.lstsq(jacobian, point - self.shapes(local) @ corners, rcond=None)[0]
            local = np.clip(local + step, -1, 2)
            if np.abs(step).max() < 1e-13:
                break
        local = np.clip(local, 0, 1)
        local[: self.simplex_axes] /= max(1, local[: self.simplex_axes].sum())
        return self.shapes(local)


@cache
def element(cell_type: int) -> Element | None:
    """Return None for a cell, such as a polyhedron, that has no polynomial shape functions."""
    if cell_type not in _CELLS:
        return None
    corners, between = _CELLS[cell_type]
    middles = [np.add(corners[int(a)], corners[int(b)]) / 2 for a, b in map(tuple, between.split())]
    nodes = np.array([*corners, *middles], dtype=float)
    dimension = nodes.shape[1]
    simplex_axes = 3 if corners is _TETRAHEDRON else 2 if corners in (_TRIANGLE, _WEDGE) else 1

    def degrees(powers: tuple[int, ...]) -> tuple[int, int]:
        factors = [sum(powers[:simplex_axes]), *powers[simplex_axes:]]
        return max(factors), factors.count(2)

    # Multilinear terms come first, then the serendipity ones, then the rest of the tensor product.
    powers = np.array(sorted(product(range(3), repeat=dimension), key=degrees)[: len(nodes)])
    vandermonde = np.prod(nodes[:, None, :] ** powers, axis=2)
    return Element(nodes, simplex_axes, powers, np.asarray(np.linalg.inv(vandermonde)))
