"""The mesh of an XDMF grid, unstructured or structured."""

from math import prod
from typing import Any

import numpy as np

from podstep.arrays import Array, Indices
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import lattice, mesh_from_blocks, sound_mesh
from podstep_builder.runs.meshes.cells import (
    CELL_TYPES,
    LINE,
    POLY_LINE,
    POLY_VERTEX,
    POLYGON,
    VERTEX,
)
from podstep_builder.runs.readers.archive import allocate
from podstep_builder.runs.readers.formats.xdmf.items import Document, setting

# The number in a mixed topology: the names, the shape and the count of points.
_CELLS = {
    4: (("triangle",), "triangle", 3),
    5: (("quadrilateral",), "quad", 4),
    6: (("tetrahedron",), "tetra", 4),
    7: (("pyramid",), "pyramid", 5),
    8: (("wedge",), "wedge", 6),
    9: (("hexahedron",), "hexahedron", 8),
    34: (("edge_3",), "line", 3),
    35: (("quadrilateral_9", "quad_9"), "quad", 9),
    36: (("triangle_6", "tri_6"), "triangle", 6),
    37: (("quadrilateral_8", "quad_8"), "quad", 8),
    38: (("tetrahedron_10", "tet_10"), "tetra", 10),
    39: (("pyramid_13",), "pyramid", 13),
    40: (("wedge_15",), "wedge", 15),
    41: (("wedge_18",), "wedge", 18),
    48: (("hexahedron_20", "hex_20"), "hexahedron", 20),
    49: (("hexahedron_24", "hex_24"), "hexahedron", 24),
    50: (("hexahedron_27", "hex_27"), "hexahedron", 27),
}
_POLY = {"polyvertex": 1, "polyline": 2, "polygon": 3}


def grid_mesh(document: Document, topology: Any, geometry: Any) -> Mesh:
    place = str(document.path)
    kind = setting(topology, "TopologyType", "Type")
    if kind.endswith("mesh"):
        shape = tuple(map(int, setting(topology, "Dimensions", "NumberOfElements").split()))
        allocate(place, (*shape, 16))
        return mesh_from_blocks(place, _points(document, geometry, shape), lattice(shape))
    points = _points(document, geometry, ())
    item = next(document.children(topology, "DataItem"), None)
    numbers = np.arange(len(points)) if item is None else document.array(item).astype(np.int64)
    base = int(topology.get("BaseOffset", 0))
    if kind == "mixed":
        connectivity, sizes, kinds = _mixed(document, topology, numbers.ravel())
        return sound_mesh(place, points, connectivity - base, np.cumsum([0, *sizes]), kinds)
    if kind in _POLY:
        usual = numbers.shape[1] if numbers.ndim == 2 else _POLY[kind]
        count = int(topology.get("NodesPerElement", usual))
        cell_type = _poly_type(_POLY[kind], count)
    else:
        known = [(shape, count) for names, shape, count in _CELLS.values() if kind in names]
        if not known:
            raise document.error(topology, f"podstep reads no `{kind}` cells. Convert to .pvd.")
        cell_type, count = CELL_TYPES[known[0]], known[0][1]
    return mesh_from_blocks(place, points, [(cell_type, numbers.reshape(-1, count) - base)])


def _poly_type(code: int, count: int) -> int:
    if code == 1:
        return VERTEX if count == 1 else POLY_VERTEX
    return POLYGON if code == 3 else LINE if count == 2 else POLY_LINE


def _mixed(
    document: Document, topology: Any, numbers: Indices
) -> tuple[Indices, list[int], Indices]:
    listed = numbers.tolist()
    is_point = np.ones(len(listed), dtype=bool)
    sizes, kinds, at = [], [], 0
    while at < len(listed):
        code, head = listed[at], 1
        if code in _POLY.values() and listed[at + 1] > 0:
            count, head = listed[at + 1], 2
            kinds.append(_poly_type(code, count))
        elif code in _CELLS:
            count = _CELLS[code][2]
            kinds.append(CELL_TYPES[_CELLS[code][1:]])
        else:
            raise document.error(
                topology, f"podstep reads no cells of type {code}. Convert to .pvd."
            )
        is_point[at : at + head] = False
        sizes.append(count)
        at += head + count
    return numbers[is_point], sizes, np.array(kinds, dtype=np.uint8)


def _points(document: Document, geometry: Any, shape: tuple[int, ...]) -> Array:
    """A lattice's `shape`, origin and spacing are given from z to x, and x varies fastest."""
    kind = setting(geometry, "GeometryType", "Type", default="xyz")
    arrays = [
        document.array(item).astype(float) for item in document.children(geometry, "DataItem")
    ]
    if kind in ("xyz", "xy", "x"):
        return arrays[0].reshape(-1, len(kind))
    if kind in ("x_y_z", "x_y"):
        return np.column_stack([array.ravel() for array in arrays])
    if kind.startswith("origin"):
        origin, spacing = (array.ravel() for array in arrays)
        axes = [o + d * np.arange(n) for o, d, n in zip(origin, spacing, shape, strict=True)]
    elif kind.startswith("vx"):
        axes = [array.ravel() for array in arrays[::-1]]
        if prod(map(len, axes)) != prod(shape):
            raise document.error(
                geometry, f"the axes do not fit the shape {shape}. Write it again."
            )
    else:
        raise document.error(geometry, f"podstep reads no `{kind}` geometry. Write XYZ.")
    return np.column_stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")[::-1]])
