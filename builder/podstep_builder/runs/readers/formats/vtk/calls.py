"""From VTK's data to ours. VTK can crash on a damaged file, so only a worker calls these."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.extras import missing_extra
from podstep_builder.runs.meshes.blocks import sound_mesh
from podstep_builder.runs.meshes.cells import CONVEX_POINT_SET, POLYHEDRON
from podstep_builder.runs.readers.partitions import GHOSTS
from podstep_builder.runs.readers.series import LOCATIONS, Instant, Key

_TIME_ARRAYS = ("TimeValue", "TIME", "Time", "time")


def blocks_in(path: Path, data: Any, keys: Collection[Key] | None) -> list[Instant]:
    """Return the blocks of the highest dimension, with any time that the data gives."""
    if data is None:
        raise ValueError("VTK finds no data in it")
    blocks = [pyvista_for(path).wrap(leaf) for leaf in _leaves(data) if leaf.GetNumberOfPoints()]
    grids = [block.cast_to_unstructured_grid() for block in blocks]
    dimensions = [grid.GetCell(0).GetCellDimension() if grid.n_cells else 0 for grid in grids]
    grids = [grid for grid, own in zip(grids, dimensions, strict=True) if own == max(dimensions)]
    clocks = (h.GetFieldData().GetArray(n) for h in (data, *blocks[:1]) for n in _TIME_ARRAYS[::-1])
    time = next((c.GetComponent(0, 0) for c in clocks if c and c.GetNumberOfTuples()), None)
    return [_instant(path, grid, keys, time) for grid in grids]


def _leaves(data: Any) -> Iterator[Any]:
    if not data.IsA("vtkCompositeDataSet"):
        yield data
        return
    iterator = data.NewIterator()
    iterator.InitTraversal()
    while not iterator.IsDoneWithTraversal():
        yield iterator.GetCurrentDataObject()
        iterator.GoToNextItem()


def _instant(path: Path, grid: Any, keys: Collection[Key] | None, time: float | None) -> Instant:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    cells = grid.GetCells() if grid.n_cells else None
    kinds = np.array(grid.celltypes if cells else [], np.uint8)
    mesh = sound_mesh(
        str(path),
        np.array(grid.points),
        np.array(vtk_to_numpy(cells.GetConnectivityArray()) if cells else [], int),
        np.array(vtk_to_numpy(cells.GetOffsetsArray()) if cells else [0], int),
        # A mesh has no place for faces, and ParaView draws the hull of a cell's points without.
        np.where(kinds == POLYHEDRON, CONVEX_POINT_SET, kinds),
    )
    volumes = None
    if np.isin(kinds, (POLYHEDRON, CONVEX_POINT_SET, 15, 16)).any():
        volumes = np.array(grid.compute_cell_sizes(length=False, area=False).cell_data["Volume"])
    values = {}
    holders = (grid.GetPointData(), grid.GetCellData())
    for location, data, count in zip(
        LOCATIONS, holders, (grid.n_points, grid.n_cells), strict=True
    ):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            name = array.GetName() or "u"
            name = name.decode("cp1252", "replace") if isinstance(name, bytes) else name
            if array.GetNumberOfTuples() != count:
                raise ValueError(f"`{name}` has {array.GetNumberOfTuples()} of {count} values")
            wanted = keys is None or (location, name) in keys or name in GHOSTS
            if wanted and not array.IsA("vtkBitArray"):
                values[location, name] = np.array(vtk_to_numpy(array))
    return Instant(values, mesh, volumes, time=time)


@contextmanager
def errors_raised(path: Path, ignored: bool = False) -> Iterator[None]:
    """VTK only logs that a file is damaged, and carries on with what it has."""
    pyvista_for(path)
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    yield
    output = log.GetOutput()
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    for message in text.split("\n\n"):
        if not ignored and re.search(r"\b(ERROR|Error|Unexpected)\b", message):
            raise ValueError(" ".join(message.partition("\n")[2].split("): ", 1)[-1].split()))


def pyvista_for(path: Path) -> Any:
    try:
        import pyvista
    except ImportError:
        raise PodstepError(missing_extra(f"Reading {path}", "pyvista")) from None
    return pyvista
