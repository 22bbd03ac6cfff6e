"""XDMF's finite element functions, which FEniCS's `write_checkpoint` writes.

The first array lists each cell's degrees of freedom: component by component, and for Lagrange
elements those at the corners first. The second holds their values.
"""

from math import comb
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Indices
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import Location
from podstep_builder.runs.readers.formats.xdmf.items import Document, setting

_CORNERS = {"interval": 2, "triangle": 3, "tetrahedron": 4}


def is_function(attribute: Any) -> bool:
    return setting(attribute, "ItemType") == "finiteelementfunction"


def function_location(attribute: Any) -> Location | None:
    """Return where a function is read, or None for an element whose values are not at points."""
    family, degree = setting(attribute, "ElementFamily"), _degree(attribute)
    simplex = setting(attribute, "ElementCell") in _CORNERS
    if family == "cg" and simplex:
        return "point"
    return "cell" if family in ("dg", "dq") and (not degree or (degree == 1 and simplex)) else None


def function_notes(attribute: Any) -> list[str]:
    """Say what is lost of a function."""
    name, degree = attribute.get("Name", "u"), _degree(attribute)
    location = function_location(attribute)
    if location is None:
        return [f"`{name}` was left out, as its element is not read. Save it with `write`."]
    kept = "its values at the corners" if location == "point" else "its mean in each cell"
    whole = degree == (location == "point")
    return [] if whole else [f"`{name}` is of degree {degree}, and only {kept} can be read."]


def function_values(document: Document, attribute: Any, mesh: Mesh) -> NDArray[Any]:
    """Return (points or cells, components)."""
    numbering, vector, *_ = document.children(attribute, "DataItem")
    corners, degree = _CORNERS.get(setting(attribute, "ElementCell"), 1), _degree(attribute)
    cells, own = len(mesh.cell_types), comb(degree + corners - 1, degree)
    freedoms = document.array(numbering).astype(np.int64).reshape(cells, -1, own)
    values = document.array(vector).ravel()
    if function_location(attribute) == "cell":
        return np.asarray(values[freedoms].mean(axis=2))
    if (order := at_points(freedoms[:, :, :corners], mesh)) is None:
        raise document.error(
            attribute, "the function's numbering does not fit the mesh. Save it with `write`."
        )
    return np.asarray(values[order])


def at_points(freedoms: Indices, mesh: Mesh) -> Indices | None:
    """Return (points, components), from the degrees of freedom (cells, components, corners)."""
    at_corners = freedoms.transpose(0, 2, 1).reshape(-1, freedoms.shape[1])
    found = np.full((len(mesh.points), at_corners.shape[1]), -1)
    found[mesh.connectivity] = at_corners
    # Cells that share a point must agree on it, which they would not in any other order.
    fits = found.min() >= 0 and np.array_equal(found[mesh.connectivity], at_corners)
    return found if fits else None


def _degree(attribute: Any) -> int:
    return min(int(attribute.get("ElementDegree", 1)), 100)
