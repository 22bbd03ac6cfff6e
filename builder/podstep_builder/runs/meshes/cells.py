"""VTK's kinds of cell, and the length, area or volume of each cell of a mesh."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from podstep.arrays import Array, Indices
from podstep.space.mesh import Mesh

Location = Literal["point", "cell"]
LOCATIONS: tuple[Location, ...] = ("point", "cell")

VERTEX, POLY_VERTEX, LINE, POLY_LINE, TRIANGLE, STRIP, POLYGON, PIXEL, QUAD = range(1, 10)
TETRA, VOXEL, HEXAHEDRON, WEDGE, PYRAMID = range(10, 15)
CONVEX_POINT_SET, POLYHEDRON = 41, 42

CELL_TYPES = {
    ("vertex", 1): VERTEX,
    **{("line", n): kind for n, kind in {2: LINE, 3: 21, 4: 35}.items()},
    **{("triangle", n): kind for n, kind in {3: TRIANGLE, 6: 22, 7: 34}.items()},
    **{("quad", n): kind for n, kind in {4: QUAD, 8: 23, 9: 28}.items()},
    **{("tetra", n): kind for n, kind in {4: TETRA, 10: 24}.items()},
    **{("hexahedron", n): kind for n, kind in {8: HEXAHEDRON, 20: 25, 24: 33, 27: 29}.items()},
    **{("wedge", n): kind for n, kind in {6: WEDGE, 15: 26, 18: 32}.items()},
    **{("pyramid", n): kind for n, kind in {5: PYRAMID, 13: 27}.items()},
}
"""By shape and number of points."""
CORNERS = {shape: min(n for s, n in CELL_TYPES if s == shape) for shape, _ in CELL_TYPES}

# Lagrange and Bezier cells list their corners first, as the quadratic ones do.
_ANY_ORDER = ("line", "triangle", "quad", "tetra", "hexahedron", "wedge", "pyramid")
_SHAPES = (
    {kind: shape for (shape, _), kind in CELL_TYPES.items()}
    | {first + index: shape for first in (68, 75) for index, shape in enumerate(_ANY_ORDER)}
    | {30: "quad", 31: "wedge", 37: "pyramid", PIXEL: "pixel", VOXEL: "voxel"}
)
_SIMPLICES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0, 1)],
    "triangle": [(0, 1, 2)],
    "quad": [(0, 1, 2), (0, 2, 3)],
    "pixel": [(0, 1, 3), (0, 3, 2)],
    "tetra": [(0, 1, 2, 3)],
    "pyramid": [(0, 1, 2, 4), (0, 2, 3, 4)],
    "wedge": [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    "hexahedron": [(0, a, b, 6) for a, b in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))],
    "voxel": [(0, a, b, 7) for a, b in ((1, 3), (3, 2), (2, 6), (6, 4), (4, 5), (5, 1))],
}
_BATCH = 2**16


def cell_measures(mesh: Mesh) -> tuple[Array, Indices]:
    """Return each cell's length, area or volume, and its dimension. Curved edges count as straight.

    A polyhedron has the volume 0, since its points alone do not give one.
    """
    points = places_of(mesh, "point")
    measures = np.zeros(len(mesh.cell_types))
    dimensions = np.where(np.isin(mesh.cell_types, (CONVEX_POINT_SET, POLYHEDRON, 15, 16)), 3, 0)
    for kind, count, cells in _alike_cells(mesh):
        simplices = _simplices(kind, count)
        if not simplices or max(map(max, simplices)) >= count:
            continue
        dimensions[cells] = len(simplices[0]) - 1
        corners = (points[mesh.connectivity[mesh.offsets[cells, None] + s]] for s in simplices)
        parts = (_oriented_measure(c[:, 1:] - c[:, :1]) for c in corners)
        # The fan of a polygon that is not convex has triangles that count against it.
        if kind in (POLYGON, QUAD):
            measures[cells] = np.linalg.norm(np.sum(list(parts), axis=0), axis=1)
        else:
            measures[cells] = sum(np.linalg.norm(part, axis=1) for part in parts)
    return measures, dimensions


def simplices_of(mesh: Mesh) -> Indices | None:
    """Return the corners of simplices that fill the cells, unless some cell's shape is unknown."""
    found = []
    for kind, count, cells in _alike_cells(mesh):
        simplices = _simplices(kind, count)
        if kind != VERTEX and (not simplices or max(map(max, simplices)) >= count):
            return None
        found += [mesh.connectivity[mesh.offsets[cells, None] + corners] for corners in simplices]
    widest = max((corners.shape[1] for corners in found), default=0)
    return np.vstack([c for c in found if c.shape[1] == widest]) if found else None


def places_of(mesh: Mesh, location: str) -> Array:
    """Return the points, or the mean of each cell's points, with three coordinates."""
    return padded(mesh.points if location == "point" else mesh.centres())


def padded(points: Array, dimension: int = 3) -> Array:
    """Give points on a line or in a plane more coordinates, which are zero."""
    return np.pad(points, ((0, 0), (0, max(0, dimension - points.shape[1]))))


def _alike_cells(mesh: Mesh) -> Iterator[tuple[int, int, Indices]]:
    keys = np.diff(mesh.offsets).astype(np.int64) * 256 + mesh.cell_types.astype(np.int64)
    for key in np.unique(keys):
        cells = np.flatnonzero(keys == key)
        for start in range(0, len(cells), _BATCH):
            yield int(key % 256), int(key // 256), cells[start : start + _BATCH]


def _simplices(kind: int, count: int) -> list[tuple[int, ...]]:
    if kind == POLY_LINE:
        return [(i, i + 1) for i in range(count - 1)]
    if kind in (POLYGON, STRIP):
        return [(0 if kind == POLYGON else i, i + 1, i + 2) for i in range(count - 2)]
    return _SIMPLICES.get(_SHAPES.get(kind, ""), [])


def _oriented_measure(edges: Array) -> Array:
    """Return vectors as long as the simplices are large, from the edges at their first corners."""
    if edges.shape[1] == 1:
        return edges[:, 0]
    normal = np.cross(edges[:, 0], edges[:, 1])
    if edges.shape[1] == 2:
        return normal / 2
    return np.asarray(np.sum(normal * edges[:, 2], axis=1, keepdims=True) / 6)
