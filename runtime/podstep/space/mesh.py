"""The mesh that fields live on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.variables import Field

POSITION = "position"
"""The field that says where the points lie, if that differs between runs or times."""
GEOMETRY = ("points", "connectivity", "offsets", "cell_types")
REGION_ARRAYS = ("region_names", "region_on_cells", "region_offsets", "region_indices")


@dataclass(frozen=True, eq=False)
class Region:
    """A block, part, zone or set."""

    location: Literal["point", "cell"]
    indices: Indices


@dataclass(frozen=True, eq=False)
class Mesh:
    """Points, and cells in VTK's layout. A cloud of points has no cells."""

    points: Array
    """(points, dimension)"""
    connectivity: Indices
    """The points of all cells, end to end."""
    offsets: Indices
    """(cells + 1,): cell i has the points `connectivity[offsets[i] : offsets[i + 1]]`."""
    cell_types: Indices
    """(cells,): VTK's numbers, such as 3 for a line, 5 for a triangle and 10 for a tetrahedron."""
    regions: Mapping[str, Region] = field(default_factory=dict)

    def count(self, location: str) -> int:
        """Return the number of points or of cells."""
        return len(self.points if location == "point" else self.cell_types)

    def centres(self) -> Array:
        """Return the mean of each cell's points."""
        sizes = np.diff(self.offsets)
        cells = np.repeat(np.arange(len(sizes)), sizes)
        sums = [np.bincount(cells, axis[self.connectivity], len(sizes)) for axis in self.points.T]
        centres: Array = np.stack(sums, axis=1) / np.maximum(sizes, 1)[:, None]
        return centres

    def region_nodes(self, name: str, location: str) -> Indices:
        """Return a region's points or cells. A set with no whole cell has those it touches."""
        region, sizes = self.regions[name], np.diff(self.offsets)
        if region.location == location:
            return region.indices
        owners = np.repeat(np.arange(len(sizes)), sizes)
        if location == "point":
            return np.unique(self.connectivity[np.isin(owners, region.indices)])
        held = np.bincount(owners[np.isin(self.connectivity, region.indices)], minlength=len(sizes))
        return np.flatnonzero(held == sizes if (held == sizes).any() else held)

    def position_in(self, fields: Sequence[Field]) -> Field | None:
        """Return the field that moves the points, if there is one."""
        shaped = (f for f in fields if (f.nodes, f.components) == self.points.shape)
        return next((f for f in shaped if (f.name, f.location) == (POSITION, "point")), None)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the mesh as numbers alone. A region's name is a row of Unicode code points."""
        arrays = {name: getattr(self, name) for name in GEOMETRY}
        if regions := list(self.regions.values()):
            packed = (
                np.array(list(self.regions)).view(np.uint32).reshape(len(regions), -1),
                np.array([region.location == "cell" for region in regions]),
                np.cumsum([0, *(len(region.indices) for region in regions)]),
                np.concatenate([region.indices for region in regions]),
            )
            arrays |= {k: v.astype(np.int64) for k, v in zip(REGION_ARRAYS, packed, strict=True)}
        return arrays


def mesh_from_arrays(arrays: Mapping[str, NDArray[Any]]) -> Mesh:
    """Undo `Mesh.arrays`."""
    regions = {}
    if "region_names" in arrays:
        names, on_cells, offsets, indices = (arrays[name] for name in REGION_ARRAYS)
        for row, cells, some in zip(names, on_cells, np.split(indices, offsets[1:-1]), strict=True):
            regions["".join(map(chr, row[row > 0]))] = Region("cell" if cells else "point", some)
    points, connectivity, offsets, cell_types = (arrays[name] for name in GEOMETRY)
    return Mesh(points, connectivity, offsets, cell_types, regions)
