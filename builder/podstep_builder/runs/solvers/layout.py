"""Work out what a Python solver's arrays mean, from their shapes and its mesh."""

import math
from pathlib import Path
from typing import Any, Literal

from podstep import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.meshes.weights import checked_mass, layout_of
from podstep_builder.runs.readers.matrices import read_mass
from podstep_builder.runs.readers.mesh_files import as_mesh
from podstep_builder.runs.run import Layout
from podstep_builder.runs.solvers.snapshots import Shapes
from podstep_builder.study import Study

MOST_COMPONENTS = 9


def solver_layout(study: Study, shapes: Shapes, mesh: Any, mass: Any) -> Layout:
    """`mesh` and `mass` are each None, a file, or what the study's function returned."""
    mesh = None if mesh is None else as_mesh(mesh, "`solver.mesh`")
    if mass is not None:
        mass = read_mass(mass) if isinstance(mass, Path) else checked_mass(mass, "`solver.mass`")
    fields, start = [], 0
    for name, shape in shapes:
        unit = study.fields[name].unit if name in study.fields else ""
        stop = start + math.prod(shape)
        fields.append(Field(name, unit, start, stop, *_arrangement(name, shape, mesh)))
        start = stop
    return layout_of(fields, mesh, mass, time_unit=study.time.unit if study.time else "")


def _arrangement(
    name: str, shape: tuple[int, ...], mesh: Mesh | None
) -> tuple[int, Literal["point", "cell"]]:
    """Return a field's number of components, and where it lives. A grid's axes are all nodes."""
    if mesh is None:
        return shape[-1] if len(shape) > 1 and shape[-1] <= MOST_COMPONENTS else 1, "point"
    for axes in range(len(shape), 0, -1):
        nodes, components = math.prod(shape[:axes]), math.prod(shape[axes:])
        if nodes in (len(mesh.points), len(mesh.cell_types)):
            return components, "point" if nodes == len(mesh.points) else "cell"
    raise PodstepError(
        f"the solver's field `{name}` has shape {shape}, but the mesh has {len(mesh.points)} "
        f"points and {len(mesh.cell_types)} cells. Give (nodes,) or (nodes, components). "
        "For elements of higher order, let `solver.mesh` return the points of all the nodes."
    )
