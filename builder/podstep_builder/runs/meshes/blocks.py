"""Meshes from blocks of cells, and how two of them differ."""

from collections.abc import Iterable

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import CELL_TYPES, CORNERS, POLYGON

POINT_ROUNDING = 1e-5
"""Relative to the mesh's extent: files of one mesh may be printed to different digits."""
_SINGLE = float(np.finfo(np.float32).eps)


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
    return Mesh(
        np.ascontiguousarray(points, np.float64),
        np.asarray(connectivity, np.int64),
        np.asarray(offsets, np.int64),
        np.asarray(kinds, np.uint8),
    )


def flattened(points: Array) -> Array:
    """Drop the zeros that formats with three coordinates add to a line or a plane."""
    while points.shape[1] > 1 and not points[:, -1].any():
        points = points[:, :-1]
    return points


def mesh_difference(mesh: Mesh, other: Mesh) -> str | None:
    """Say how a mesh differs from another by more than rounding, if it does."""
    if difference := cell_difference(mesh, other):
        return difference
    distances = np.abs(mesh.points - other.points).max(axis=1)
    if distances.max() <= same_place(other.points):
        return None
    worst = int(distances.argmax())
    here, there = (", ".join(f"{x:.8g}" for x in m.points[worst]) for m in (mesh, other))
    return f"has point {worst} at ({here}), not at ({there})"


def cell_difference(mesh: Mesh, other: Mesh) -> str | None:
    """Say how a mesh differs from another, apart from where its points lie."""
    if mesh.points.shape != other.points.shape:
        return f"has points of shape {mesh.points.shape}, not {other.points.shape}"
    if len(mesh.cell_types) != len(other.cell_types):
        return f"has {len(mesh.cell_types)} cells, not {len(other.cell_types)}"
    same = np.array_equal(mesh.connectivity, other.connectivity)
    return None if same else "joins its points into other cells"


def same_place(points: Array) -> float:
    """Return how far apart two copies of one of these points may lie."""
    return float(max(POINT_ROUNDING * np.ptp(points, axis=0).max(), _SINGLE * np.abs(points).max()))
