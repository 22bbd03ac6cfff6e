"""The mesh that fields live on."""

from dataclasses import dataclass

from podstep.arrays import Array, Indices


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
