"""Meshes from blocks of cells, from scikit-fem and from mesh files."""

import contextlib
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.readers.cells import CELL_TYPES, CORNERS, POLYGON
from podstep_builder.runs.readers.damage import reading

_SAME_PLACE = 1e-6


def as_mesh(given: Any, place: str) -> Mesh:
    """Return the mesh that a user means by a file, a mesh of scikit-fem or an array of points."""
    if isinstance(given, Mesh):
        return given
    if isinstance(given, str | Path):
        return read_mesh(Path(given))
    if hasattr(given, "p") and hasattr(given, "t"):
        return mesh_of(given)
    try:
        points = np.asarray(given, dtype=float)
        points = points.reshape(len(points), -1)
    except (TypeError, ValueError):
        raise PodstepError(
            f"{place} gives a {type(given).__name__}. Give a scikit-fem mesh or an array of "
            "points, or name a mesh file."
        ) from None
    return point_cloud(points.T if len(points) <= 3 < points.shape[1] else points, place)


def mesh_of(mesh: Any) -> Mesh:
    """Return a scikit-fem mesh, with its points in the order of its nodal degrees of freedom."""
    from skfem.io.meshio import to_meshio

    converted = to_meshio(mesh, encode_cell_data=False)
    return _from_meshio("the mesh", np.asarray(mesh.p.T), converted.cells)


def read_mesh(path: Path) -> Mesh:
    """Return the cells of the highest dimension in a file of Gmsh, Abaqus, VTK and the like."""
    import meshio

    # meshio prints what went wrong and then exits.
    with reading(path), contextlib.redirect_stdout(io.StringIO()) as printed:
        path.stat()
        try:
            found = meshio.read(path)
        except SystemExit:
            raise ValueError(printed.getvalue().strip() or "meshio does not know it") from None
        top = max((block.dim for block in found.cells), default=0)
        blocks = [block for block in found.cells if block.dim == top]
        return _from_meshio(str(path), flattened(found.points), blocks)


def _from_meshio(place: str, points: Array, blocks: Iterable[Any]) -> Mesh:
    cells = (cell_block(place, block.type.rstrip("0123456789"), block.data) for block in blocks)
    return mesh_from_blocks(place, points, cells)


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


def cell_difference(mesh: Mesh, other: Mesh) -> str | None:
    """Say how a mesh differs from another, apart from where its points lie."""
    if (len(mesh.points), len(mesh.cell_types)) != (len(other.points), len(other.cell_types)):
        return (
            f"{len(mesh.points)} points and {len(mesh.cell_types)} cells, "
            f"against {len(other.points)} and {len(other.cell_types)}"
        )
    if not np.array_equal(mesh.connectivity, other.connectivity):
        return "its cells join other points"
    return None


def point_difference(mesh: Mesh, other: Mesh) -> str | None:
    """Say which point lies elsewhere, by more than rounding to single precision explains."""
    if mesh.points.shape != other.points.shape:
        return f"points of shape {mesh.points.shape}, against {other.points.shape}"
    distances = np.abs(mesh.points - other.points).max(axis=1)
    if distances.max(initial=0) <= _SAME_PLACE * np.abs(other.points).max(initial=0):
        return None
    worst = int(distances.argmax())
    return f"point {worst} is at {mesh.points[worst].tolist()}, not {other.points[worst].tolist()}"
