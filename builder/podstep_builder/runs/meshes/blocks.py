"""Meshes from blocks of cells, from grids and from parts of others."""

from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh, Region
from podstep_builder.runs.meshes.cells import CELL_TYPES, CORNERS, POLYGON, Location

_WEDGES = {13: 6, 26: 15, 32: 18}
_MIRRORED_WEDGE = np.array([0, 2, 1, 3, 5, 4, 8, 7, 6, 11, 10, 9, 12, 14, 13, 17, 16, 15])


def cell_block(place: str, shape: str, cells: Indices) -> tuple[int, Indices]:
    """Return VTK's type and the points of cells. One of an order it lacks keeps its corners."""
    if shape == "polygon":
        return POLYGON, cells
    if shape not in CORNERS or cells.shape[1] < CORNERS[shape]:
        raise PodstepError(
            f"{place} has cells of the kind `{shape}` with {cells.shape[1]} points, which podstep "
            "does not read. Convert the file to .vtu with ParaView."
        )
    if (shape, cells.shape[1]) not in CELL_TYPES:
        cells = cells[:, : CORNERS[shape]]
    return CELL_TYPES[shape, cells.shape[1]], cells


def mesh_from_blocks(place: str, points: Array, blocks: Iterable[tuple[int, Indices]]) -> Mesh:
    """Return the mesh of blocks of cells, each given by VTK's type and (cells, points of one)."""
    blocks = list(blocks)
    counts = [len(cells) for _, cells in blocks]
    sizes = np.repeat(np.array([cells.shape[1] for _, cells in blocks], np.int64), counts)
    connectivity = np.concatenate([np.empty(0, np.int64), *(cells.ravel() for _, cells in blocks)])
    kinds = np.repeat(np.array([kind for kind, _ in blocks], np.uint8), counts)
    return sound_mesh(place, points, connectivity, np.append(0, np.cumsum(sizes)), kinds)


def point_cloud(points: Array, place: str = "the mesh") -> Mesh:
    return mesh_from_blocks(place, points, [])


def sound_mesh(
    place: str, points: Array, connectivity: Indices, offsets: Indices, kinds: Indices
) -> Mesh:
    """Return the mesh, if its points are finite and its cells name only those."""
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or not np.isfinite(points).all():
        raise PodstepError(
            f"{place}: the points have shape {points.shape}. "
            "They must be (nodes, 1 to 3 coordinates), all finite."
        )
    if (
        len(offsets) != len(kinds) + 1
        or offsets[-1] != len(connectivity)
        or (np.diff(offsets) < 0).any()
        or (len(connectivity) and not 0 <= connectivity.min() <= connectivity.max() < len(points))
    ):
        raise PodstepError(
            f"{place}: the cells do not fit the {len(points)} points of the mesh. "
            "The file is damaged: write it again."
        )
    points, offsets = np.ascontiguousarray(points, np.float64), np.asarray(offsets, np.int64)
    mesh = Mesh(points, np.array(connectivity, np.int64), offsets, np.asarray(kinds, np.uint8))
    _orient_wedges(mesh)
    return mesh


def _orient_wedges(mesh: Mesh) -> None:
    """Have each base turn anticlockwise as seen from the top. Programs disagree on that."""
    for kind, count in _WEDGES.items() if mesh.points.shape[1] == 3 else ():
        starts = mesh.offsets[:-1][(mesh.cell_types == kind) & (np.diff(mesh.offsets) == count)]
        corners = mesh.points[mesh.connectivity[starts[:, None] + np.arange(4)]]
        starts = starts[np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0, None]
        mirrored = mesh.connectivity[starts + _MIRRORED_WEDGE[:count]]
        mesh.connectivity[starts + np.arange(count)] = mirrored


def with_regions(mesh: Mesh, regions: Iterable[tuple[str, Location, Any]]) -> Mesh:
    """Add named points or cells. Those of one name are joined, and of two kinds the first stays."""
    parts = {name: (region.location, [region.indices]) for name, region in mesh.regions.items()}
    for name, location, indices in regions:
        if name and len(indices) and parts.setdefault(name, (location, []))[0] == location:
            if not 0 <= np.min(indices) <= np.max(indices) < mesh.count(location):
                raise ValueError(f"`{name}` names {location}s that the mesh does not have")
            parts[name][1].append(np.asarray(indices, np.int64))
    joined = {k: Region(where, np.unique(np.concatenate(v))) for k, (where, v) in parts.items()}
    return replace(mesh, regions=joined)


def rearranged(mesh: Mesh, points: Indices, cells: Indices, numbers: Indices | None = None) -> Mesh:
    """Return these points and cells. `numbers` gives each old point's new one, if some merge."""
    new = {"point": np.full(len(mesh.points), -1), "cell": np.full(len(mesh.cell_types), -1)}
    new["point"][points], new["cell"][cells] = np.arange(len(points)), np.arange(len(cells))
    new["point"] = new["point"] if numbers is None else numbers
    sizes = np.diff(mesh.offsets)[cells]
    offsets = np.append(0, np.cumsum(sizes))
    entries = np.repeat(mesh.offsets[cells] - offsets[:-1], sizes) + np.arange(offsets[-1])
    connectivity = new["point"][mesh.connectivity[entries]]
    regions = ((k, r.location, new[r.location][r.indices]) for k, r in mesh.regions.items())
    return with_regions(
        Mesh(mesh.points[points], connectivity, offsets, mesh.cell_types[cells]),
        ((name, location, indices[indices >= 0]) for name, location, indices in regions),
    )


def flattened(points: Array) -> Array:
    """Drop the zeros that formats with three coordinates add to a line or a plane."""
    while points.shape[1] > 1 and not points[:, -1].any():
        points = points[:, :-1]
    return points


def lattice(shape: tuple[int, ...]) -> list[tuple[int, Indices]]:
    """Return the cells of a grid whose last axis varies fastest."""
    numbers = np.arange(prod(shape)).reshape([size for size in shape if size > 1])
    if not 1 <= numbers.ndim <= 3:
        return []
    low, high = slice(None, -1), slice(1, None)
    corners: list[tuple[slice, ...]] = [(low,), (high,)]
    if numbers.ndim > 1:
        corners = [(low, low), (low, high), (high, high), (high, low)]
    if numbers.ndim > 2:
        corners = [(level, *corner) for level in (low, high) for corner in corners]
    name = ("line", "quad", "hexahedron")[numbers.ndim - 1]
    cells = np.column_stack([numbers[corner].ravel() for corner in corners])
    return [(CELL_TYPES[name, len(corners)], cells)]
