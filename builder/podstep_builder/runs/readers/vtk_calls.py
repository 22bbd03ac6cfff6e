"""The calls into VTK. It can crash on a damaged file, so they run in a process of their own."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.extras import missing_extra
from podstep_builder.runs.readers.cells import CONVEX_POINT_SET, POLYHEDRON
from podstep_builder.runs.readers.isolation import Arrays

_TIME_ARRAYS = ("TimeValue", "TIME", "Time", "time")


def load_times(path: Path, stamp: str) -> Arrays:
    """Return the times of an OpenFOAM case."""
    with _errors(path):
        times = _foam_reader(path, stamp).GetTimeValues()
        count = times.GetNumberOfTuples() if times else 0
        return {"times": np.array([times.GetValue(step) for step in range(count)])}


def load_blocks(
    path: Path, names: Sequence[str] | None, time: float | None = None, stamp: str = ""
) -> Arrays:
    """Return `block/what` for each block of the highest dimension, and any `time` in the file."""
    # A field of OpenFOAM that VTK cannot parse should be in the way only if it is asked for.
    with _errors(path, ignored=path.is_dir() and names is None):
        if time is None:
            reader = _pyvista(path).get_reader(path).reader
            if path.suffix.lower() == ".vtk":
                for kind in ("Scalars", "Vectors", "Tensors", "Normals", "Fields"):
                    getattr(reader, f"ReadAll{kind}On")()
            reader.Update()
        else:
            reader = _foam_reader(path, stamp)
            _select(reader, names)
            reader.UpdateTimeStep(time)
        data = reader.GetOutputDataObject(0)
    if data is None:
        raise ValueError("VTK finds no data in it")
    blocks = [_pyvista(path).wrap(leaf) for leaf in _leaves(data) if leaf.GetNumberOfPoints()]
    grids = [block.cast_to_unstructured_grid() for block in blocks]
    dimensions = [grid.GetCell(0).GetCellDimension() if grid.n_cells else 0 for grid in grids]
    grids = [grid for grid, own in zip(grids, dimensions, strict=True) if own == max(dimensions)]
    arrays = {
        f"{index}/{what}": values
        for index, grid in enumerate(grids)
        for what, values in _arrays(grid, names)
    }
    if path.suffix.lower() == ".vtk" and blocks:
        _check_ending(path, blocks[0])
    for holder in (*blocks[:1], data):
        for name in _TIME_ARRAYS:
            if (array := holder.GetFieldData().GetArray(name)) and array.GetNumberOfTuples():
                arrays["time"] = np.array([array.GetComponent(0, 0)])
    return arrays


def _check_ending(path: Path, block: Any) -> None:
    """VTK fills the last array of a legacy text file that is cut short with what is in memory."""
    with path.open("rb") as file:
        if [file.readline() for _ in range(3)][-1].strip().upper() != b"ASCII":
            return
        heading: list[str] = []
        count = 0
        for words in filter(None, map(bytes.split, file)):
            if not words[0][:1].isalpha() or words[0].lower() in (b"nan", b"inf"):
                count += len(words)
            elif words[0].upper() != b"LOOKUP_TABLE" or count:
                heading, count = [unquote(word) for word in words[:2]], 0
    named = (
        data.GetArray(n) for data in (block.GetPointData(), block.GetCellData()) for n in heading
    )
    sizes = [array.GetNumberOfValues() for array in named if array]
    if sizes and count not in sizes:
        raise ValueError(f"its last array has {count} of {sizes[0]} values")


def _leaves(data: Any) -> Iterator[Any]:
    if not data.IsA("vtkCompositeDataSet"):
        yield data
        return
    iterator = data.NewIterator()
    iterator.InitTraversal()
    while not iterator.IsDoneWithTraversal():
        yield iterator.GetCurrentDataObject()
        iterator.GoToNextItem()


def _arrays(grid: Any, names: Sequence[str] | None) -> Iterator[tuple[str, Any]]:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    cells = grid.GetCells() if grid.n_cells else None
    kinds = np.array(grid.celltypes if cells else [], np.uint8)
    yield "points", np.array(grid.points)
    yield "connectivity", np.array(vtk_to_numpy(cells.GetConnectivityArray()) if cells else [], int)
    yield "offsets", np.array(vtk_to_numpy(cells.GetOffsetsArray()) if cells else [0], int)
    # A mesh has no place for faces, and ParaView draws the hull of a cell's points without them.
    yield "kinds", np.where(kinds == POLYHEDRON, CONVEX_POINT_SET, kinds)
    if np.isin(kinds, (POLYHEDRON, CONVEX_POINT_SET, 15, 16)).any():
        sized = grid.compute_cell_sizes(length=False, area=False, volume=True)
        yield "volumes", np.array(sized.cell_data["Volume"])
    for location, data, count in (
        ("point", grid.GetPointData(), grid.n_points),
        ("cell", grid.GetCellData(), grid.n_cells),
    ):
        for array in filter(None, map(data.GetArray, range(data.GetNumberOfArrays()))):
            name = array.GetName() or "u"
            name = name.decode("cp1252", "replace") if isinstance(name, bytes) else name
            if array.GetNumberOfTuples() != count:
                raise ValueError(f"`{name}` has {array.GetNumberOfTuples()} of {count} values")
            if (names is None or name in names) and not array.IsA("vtkBitArray"):
                yield f"{location}/{name}", np.array(vtk_to_numpy(array))


@lru_cache(maxsize=1)
def _foam_reader(path: Path, _stamp: str) -> Any:
    """Kept between calls, since it holds the mesh."""
    from vtkmodules.vtkIOParallel import vtkPOpenFOAMReader

    def times(folder: Path) -> int:
        return sum(entry.name[0].isdigit() for entry in folder.iterdir()) if folder.is_dir() else 0

    reader = vtkPOpenFOAMReader()
    # Only the folder of this name matters. The file need not exist.
    reader.SetFileName(str(path / "case.foam"))
    reader.SetCaseType(int(times(path) >= times(path / "processor0")))
    reader.SetCreateCellToPoint(False)
    reader.SetSkipZeroTime(False)
    if hasattr(reader, "SetDecomposePolyhedra"):
        reader.SetDecomposePolyhedra(False)
    reader.UpdateInformation()
    reader.DisableAllPatchArrays()
    reader.SetPatchArrayStatus("internalMesh", 1)
    return reader


def _select(reader: Any, names: Sequence[str] | None) -> None:
    for kind in ("Cell", "Point"):
        for index in range(getattr(reader, f"GetNumberOf{kind}Arrays")()):
            name = getattr(reader, f"Get{kind}ArrayName")(index)
            getattr(reader, f"Set{kind}ArrayStatus")(name, int(names is None or name in names))


@contextmanager
def _errors(path: Path, ignored: bool = False) -> Iterator[None]:
    """VTK only logs that a file is damaged, and carries on with what it has."""
    _pyvista(path)
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    yield
    output = log.GetOutput()
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    for message in text.split("\n\n"):
        if not ignored and re.search(r"\b(ERROR|Error|Unexpected)\b", message):
            _foam_reader.cache_clear()
            raise ValueError(" ".join(message.partition("\n")[2].split("): ", 1)[-1].split()))


def _pyvista(path: Path) -> Any:
    try:
        import pyvista
    except ImportError:
        raise PodstepError(missing_extra(f"Reading {path}", "pyvista")) from None
    return pyvista
