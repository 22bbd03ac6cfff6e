"""A series that FEniCS's `HDF5File` wrote: `u/vector_0`, `u/vector_1`, ..., each with its time."""

import re
from pathlib import Path

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import cell_block, mesh_from_blocks
from podstep_builder.runs.meshes.cells import Location
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample, arrays_in
from podstep_builder.runs.readers.containers.stored import Arrays, Stored
from podstep_builder.runs.readers.formats.xdmf.elements import at_points
from podstep_builder.runs.readers.instant import Instant, Key, Keys
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions

_SHAPES = {"interval": "line", "triangle": "triangle", "tetrahedron": "tetra"}


def recognises(sample: Sample) -> bool:
    return any(name.endswith("/cell_dofs") for name in sample.roots)


def read(path: Path, options: DataOptions) -> Archive:
    arrays, place = arrays_in(path), str(path)
    steps: dict[float, dict[str, Stored]] = {}
    for name, array in arrays.items():
        if found := re.fullmatch(r"(.+)/vector_(\d+)", name):
            clock = arrays.get(f"{name}/@timestamp")
            time = float(clock.whole(place).item() if clock else found[2])
            steps.setdefault(time, {})[found[1]] = array
    if not steps:
        raise PodstepError(f"{path} is FEniCS's, and has no series. Use `write(u, name, time)`.")
    groups = list(dict.fromkeys(group for step in steps.values() for group in step))
    mesh, numbers = _mesh(place, arrays)
    orders = {group: mesh and _order(place, arrays, group, mesh, numbers) for group in groups}
    notes = tuple(
        f"{path}: `{group}` is read as a vector of unknowns, without a mesh. For values at points, "
        "write the mesh into the file too, and a function of Lagrange elements."
        for group, order in orders.items()
        if order is None
    )
    times = sorted(steps)

    def instant(step: int, keys: Keys) -> Instant:
        values: dict[Key, Array] = {}
        for group, array in steps[times[step]].items():
            location, order = orders[group] or ("point", slice(None))
            if keys is None or (location, group) in keys:
                values[location, group] = array.whole(place).ravel()[order]
        return Instant(values, mesh if any(orders.values()) else None)

    return series_archive(place, times, instant, notes)


def _mesh(place: str, arrays: Arrays) -> tuple[Mesh | None, Indices]:
    """Return the file's one mesh of simplices, and the number of each cell."""
    groups = [
        name.removesuffix("cell_indices") for name in arrays if name.endswith("/cell_indices")
    ]
    kind = arrays.get(f"{groups[0]}topology/@celltype") if len(groups) == 1 else None
    if (shape := _SHAPES.get(_text(kind, place) if kind else "")) is None:
        return None, np.empty(0, int)
    points, cells, numbers = (
        arrays[groups[0] + k].whole(place) for k in ("coordinates", "topology", "cell_indices")
    )
    return mesh_from_blocks(place, points, [cell_block(place, shape, cells)]), numbers


def _order(
    place: str, arrays: Arrays, group: str, mesh: Mesh, numbers: Indices
) -> tuple[Location, Indices] | None:
    """Return where a function lies, and its unknown for each point or cell and component."""
    signature = _text(arrays[f"{group}/@signature"], place)
    found = re.findall(r"FiniteElement\('([\w ]+)', \w+, (\d+)", signature)
    cells = arrays[f"{group}/cells"].whole(place).ravel()
    if len(set(found)) != 1 or len(cells) != len(numbers):
        return None
    (family, degree), corners = found[0], int(mesh.offsets[1])
    rows = np.argsort(cells)[np.argsort(np.argsort(numbers))]
    unknowns = (
        arrays[f"{group}/cell_dofs"].whole(place).astype(np.int64).reshape(len(cells), -1)[rows]
    )
    if (family, degree) == ("Discontinuous Lagrange", "0"):
        return "cell", unknowns
    if (family, degree) != ("Lagrange", "1"):
        return None
    order = at_points(unknowns.reshape(len(cells), -1, corners), mesh)
    return None if order is None else ("point", order)


def _text(array: Stored, place: str) -> str:
    return str(array.whole(place).astype(str).item())
