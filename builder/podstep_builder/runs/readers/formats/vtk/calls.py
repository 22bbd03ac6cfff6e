"""From VTK's data to ours. VTK can crash on a damaged file, so only a worker calls these."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from podstep.arrays import Indices
from podstep_builder.extras import library
from podstep_builder.runs.meshes.blocks import sound_mesh, with_regions
from podstep_builder.runs.meshes.cells import CONVEX_POINT_SET, LOCATIONS, POLYHEDRON, Location
from podstep_builder.runs.meshes.matching import same_place
from podstep_builder.runs.readers.instant import Instant, Keys
from podstep_builder.runs.readers.partitions import GHOSTS, GLOBAL_IDS

_TIME_ARRAYS = ("TimeValue", "TIME", "Time", "time")
_UNNAMED = re.compile(r"|internalMesh|Internal|Block[-_ ]?\d+")


def blocks_in(path: Path, data: Any, keys: Keys, mixed: bool = False) -> list[Instant]:
    """Return each block as a region of its name, with any time that the data gives.

    Those of a lower dimension are boundaries, and only name points, unless the mesh is `mixed`.
    """
    if data is None:
        raise ValueError("VTK finds no data in it")
    leaves = [(name, leaf) for name, leaf in _leaves(data, "") if leaf.GetNumberOfPoints()]
    grids = [
        (name, pyvista_for(path).wrap(leaf).cast_to_unstructured_grid()) for name, leaf in leaves
    ]
    sizes = [grid.GetCell(0).GetCellDimension() if grid.n_cells else 0 for _, grid in grids]
    inside = [mixed or size == max(sizes) for size in sizes]
    holders = (data, *(leaf for _, leaf in leaves[:1]))
    clocks = (holder.GetFieldData().GetArray(name) for holder in holders for name in _TIME_ARRAYS)
    time = next((c.GetComponent(0, 0) for c in clocks if c and c.GetNumberOfTuples()), None)
    boundaries = [named for named, kept in zip(grids, inside, strict=True) if not kept]
    return [
        _instant(path, grid, keys, time, _regions(name, grid, boundaries if keys is None else []))
        for name, grid in compress(grids, inside)
    ]


def _leaves(data: Any, name: str) -> Iterator[tuple[str, Any]]:
    if data is None or not data.IsA("vtkCompositeDataSet"):
        yield from [(name, data)] if data else []
    elif data.IsA("vtkDataObjectTree"):
        iterator = data.NewTreeIterator()
        iterator.VisitOnlyLeavesOff()
        iterator.TraverseSubTreeOff()
        for child in _visited(iterator):
            own = iterator.HasCurrentMetaData() and iterator.GetCurrentMetaData().Get(data.NAME())
            own = _text(own or "").strip()
            yield from _leaves(child, name if _UNNAMED.fullmatch(own) else own)
    else:
        yield from ((name, child) for child in _visited(data.NewIterator()))


def _visited(iterator: Any) -> Iterator[Any]:
    iterator.InitTraversal()
    while not iterator.IsDoneWithTraversal():
        yield iterator.GetCurrentDataObject()
        iterator.GoToNextItem()


def _text(name: str | bytes) -> str:
    return name.decode("cp1252", "replace") if isinstance(name, bytes) else name


def _regions(
    name: str, grid: Any, boundaries: Sequence[tuple[str, Any]]
) -> list[tuple[str, Location, Indices]]:
    found: list[tuple[str, Location, Indices]] = [(name, "cell", np.arange(grid.n_cells))]
    tree = KDTree(grid.points if boundaries else grid.points[:1])
    for own, boundary in boundaries:
        gaps, points = tree.query(boundary.points)
        found.append((own, "point", points[gaps <= same_place(grid.points)]))
    return found


def _instant(
    path: Path,
    grid: Any,
    keys: Keys,
    time: float | None,
    regions: Iterable[tuple[str, Location, Indices]],
) -> Instant:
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
    values, ids = {}, {}
    holders = (grid.GetPointData(), grid.GetCellData())
    for location, data, count in zip(
        LOCATIONS, holders, (grid.n_points, grid.n_cells), strict=True
    ):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            name = _text(array.GetName() or "u")
            if array.GetNumberOfTuples() != count:
                raise ValueError(f"`{name}` has {array.GetNumberOfTuples()} of {count} values")
            if array is data.GetGlobalIds() or GLOBAL_IDS.fullmatch(name):
                ids[location] = np.array(vtk_to_numpy(array), np.int64).ravel()
            wanted = keys is None or (location, name) in keys or name in GHOSTS
            if wanted and not array.IsA("vtkBitArray"):
                values[location, name] = np.array(vtk_to_numpy(array))
    return Instant(values, with_regions(mesh, regions), volumes, time=time, ids=ids)


@contextmanager
def errors_raised(
    path: Path, ignored: bool = False, forget: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """VTK only logs that a file is damaged, and carries on. `forget` drops a kept reader."""
    pyvista_for(path)
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    yield
    output = log.GetOutput()
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    for message in text.split("\n\n"):
        if not ignored and re.search(r"\b(ERROR|Error|Unexpected)\b", message):
            forget()
            raise ValueError(" ".join(message.partition("\n")[2].split("): ", 1)[-1].split()))


def pyvista_for(path: Path) -> Any:
    return library(f"Reading {path}", "pyvista")
