"""The meshes that users give: a file, a mesh of scikit-fem, or points."""

import contextlib
import io
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import cell_block, flattened, mesh_from_blocks, point_cloud
from podstep_builder.runs.readers.damage import reading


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
