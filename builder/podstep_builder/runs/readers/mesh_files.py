"""The meshes that users give: a file, a mesh of scikit-fem, or points."""

import io
from collections.abc import Iterable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import (
    cell_block,
    flattened,
    mesh_from_blocks,
    point_cloud,
    with_regions,
)
from podstep_builder.runs.meshes.cells import Location
from podstep_builder.runs.readers.containers.sample import Sample
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.formats import comsol
from podstep_builder.runs.readers.formats.comsol_mesh import read_mphtxt
from podstep_builder.runs.readers.formats.unread import refusal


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
    regions: list[tuple[str, Location, Any]] = [
        (k, "cell", v) for k, v in (mesh.subdomains or {}).items() if not k.startswith("gmsh:")
    ]
    regions += [(k, "point", mesh.facets[:, v].ravel()) for k, v in (mesh.boundaries or {}).items()]
    return with_regions(_from_meshio("the mesh", np.asarray(mesh.p.T), converted.cells), regions)


def read_mesh(path: Path) -> Mesh:
    """Return the cells of the highest dimension in a file of Gmsh, Abaqus, COMSOL and others."""
    with reading(path):
        path.stat()
        sample = Sample(path)
        if "# sdim" in sample.text:
            return read_mphtxt(path)
        if comsol.recognises(sample):
            return comsol.exported_mesh(path)
        if error := refusal(path):
            raise error
    import meshio

    # meshio prints what went wrong and then exits. Its warnings are of what podstep does not use.
    with reading(path), redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()):
        try:
            found = meshio.read(path)
        except SystemExit:
            raise ValueError(printed.getvalue().strip() or "meshio does not know it") from None
        top = max((block.dim for block in found.cells), default=0)
        blocks = [block for block in found.cells if block.dim == top]
        mesh = _from_meshio(str(path), flattened(found.points), blocks)
        return with_regions(mesh, _sets(found, top))


def _sets(found: Any, top: int) -> Iterator[tuple[str, Location, Any]]:
    """Yield Abaqus's sets and Gmsh's physical groups. Those of a lower dimension name points."""
    sets = {name: parts for name, parts in found.cell_sets.items() if not name.startswith("gmsh:")}
    for name, (tag, dimension) in (
        found.field_data.items() if "gmsh:physical" in found.cell_data else ()
    ):
        pairs = zip(found.cells, found.cell_data["gmsh:physical"], strict=True)
        sets.setdefault(
            name, [np.flatnonzero((tags == tag) & (b.dim == dimension)) for b, tags in pairs]
        )
    starts = np.cumsum([0, *(len(block) * (block.dim == top) for block in found.cells)])
    for name, parts in sets.items():
        for block, start, part in zip(found.cells, starts, parts, strict=False):
            chosen = np.asarray(() if part is None else part, np.int64)
            yield (
                (name, "cell", start + chosen)
                if block.dim == top
                else (name, "point", block.data[chosen].ravel())
            )
    for name, points in found.point_sets.items():
        yield name, "point", points


def _from_meshio(place: str, points: Array, blocks: Iterable[Any]) -> Mesh:
    cells = (cell_block(place, block.type.rstrip("0123456789"), block.data) for block in blocks)
    return mesh_from_blocks(place, points, cells)
