"""The value of a field at a point, as weights on its nodes or cells."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.errors import PodstepError
from podstep.space.elements import element
from podstep.space.mesh import Mesh

SLACK = 0.2
"""How far outside, in cell sizes, a probe may lie: a mesh cuts the corners of a curved surface."""
NEIGHBOURS = 24

Between = Callable[[Array, Array], Array]
"""From points that form no known cell, and a point among them, to the weight of each."""


@dataclass(frozen=True, eq=False)
class Stencil:
    indices: Indices
    weights: Array
    miss: float
    """The distance from the point to where the weights really sample."""
    size: float
    """Of the cell, or the spacing of the points."""


def locate(mesh: Mesh, at: tuple[float, ...], in_cells: bool, between: Between) -> Stencil:
    """Interpolate in the cell that holds the point, or for cell data take that cell's value."""
    point = _full_point(mesh.points, at)
    found = [(cell, _in_cell(mesh, cell, point, between)) for cell in _nearby_cells(mesh, point)]
    if found:
        cell, best = min(found, key=lambda pair: pair[1].miss)
    elif not in_cells and not _has_extent(mesh):
        cell, best = 0, _in_cloud(mesh.points, point, between)
    else:
        raise _outside(mesh.points, at)
    if best.miss > SLACK * best.size:
        raise _outside(mesh.points, at)
    return Stencil(np.array([cell]), np.ones(1), best.miss, best.size) if in_cells else best


def where_present(entries: Indices, weights: Array, missing: Mask) -> tuple[Indices, Array]:
    """Leave out the entries of a probe that have no value, if it lies nearer to the others."""
    if not missing.any():
        return entries, weights
    if (share := weights[~missing].sum()) < 0.5:
        raise PodstepError("the field has no value at this place. Choose one where it has.")
    return entries[~missing], weights[~missing] / share


def _has_extent(mesh: Mesh) -> bool:
    return bool((np.diff(mesh.offsets) > 1).any())


def _full_point(points: Array, at: tuple[float, ...]) -> Array:
    """Let [x, y] name a point of a flat mesh that is stored in 3D, and the other way round."""
    dimension, extent = points.shape[1], np.ptp(points, axis=0)
    if len(at) >= dimension and not any(at[dimension:]):
        return np.array(at[:dimension], dtype=float)
    spanned = extent > 1e-9 * extent.max()
    if len(at) < dimension and not spanned[len(at) :].any():
        spanned = np.arange(dimension) < len(at)
    if spanned.sum() != len(at):
        raise PodstepError(f"`at` has {len(at)} coordinates, but the mesh has {spanned.sum()}.")
    point: Array = points[0].astype(float)
    point[spanned] = at
    return point


def _outside(points: Array, at: tuple[float, ...]) -> PodstepError:
    spans = " x ".join(f"[{axis.min():g}, {axis.max():g}]" for axis in points.T)
    nearest = points[np.linalg.norm(points - _full_point(points, at), axis=1).argmin()]
    return PodstepError(
        f"{list(at)} is outside the mesh, which lies within {spans}. Check the units. "
        f"The nearest point is [{', '.join(f'{x:g}' for x in nearest)}]."
    )


def _nearby_cells(mesh: Mesh, point: Array) -> list[int]:
    """Return the cells whose bounding boxes, with some slack, hold the point."""
    if not _has_extent(mesh):
        return []
    gap, size = np.zeros((2, len(mesh.cell_types)))
    starts = np.minimum(mesh.offsets[:-1], len(mesh.connectivity) - 1)
    for axis, value in zip(mesh.points.T, point, strict=True):
        coordinates = axis[mesh.connectivity]
        low = np.minimum.reduceat(coordinates, starts)
        high = np.maximum.reduceat(coordinates, starts)
        gap = np.maximum(gap, np.maximum(low - value, value - high))
        size = np.maximum(size, high - low)
    near = np.flatnonzero((gap <= SLACK * size) & (np.diff(mesh.offsets) > 1))
    near = near[np.argsort(gap[near], kind="stable")]
    return [int(cell) for cell in near[: NEIGHBOURS + np.count_nonzero(gap[near] == 0)]]


def _in_cell(mesh: Mesh, cell: int, point: Array, between: Between) -> Stencil:
    nodes = mesh.connectivity[mesh.offsets[cell] : mesh.offsets[cell + 1]]
    corners = mesh.points[nodes].astype(float)
    kind = element(int(mesh.cell_types[cell]))
    if kind is not None and len(kind.nodes) == len(nodes):
        weights = kind.locate(corners, point)
    else:
        weights = between(corners, point)
    miss = np.linalg.norm(weights @ (corners - point))
    return Stencil(nodes, weights, float(miss), float(np.ptp(corners, axis=0).max()))


def _in_cloud(points: Array, point: Array, between: Between) -> Stencil:
    """Interpolate linearly between neighbours, and look further if they do not surround it."""
    order = np.argsort(np.linalg.norm(points - point, axis=1), kind="stable")
    for nodes in (order[:NEIGHBOURS], order[: 20 * NEIGHBOURS]):
        weights = between(points[nodes].astype(float), point)
        miss = float(np.linalg.norm(weights @ (points[nodes] - point)))
        closest = points[order[: points.shape[1] + 1]]
        size = float(np.ptp(closest, axis=0).max())
        if miss <= 1e-6 * size:
            break
    return Stencil(nodes, weights, miss, size)
