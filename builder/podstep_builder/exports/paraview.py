"""Fields over time as a `.pvd` series for ParaView, written without VTK."""

import base64
import re
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.atomic import write_text

_BLOCK = 2**20
_VERTEX = 1
_TYPES = {"f": "Float", "i": "Int", "u": "UInt"}
_OPENING = (
    '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="{}" version="1.0" '
    'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
)


def write_series(
    path: Path | str,
    mesh: Mesh,
    fields: Sequence[Field],
    times: Sequence[float] | Array,
    snapshots: Iterable[Array],
) -> None:
    """Write `name.pvd`, and one `.vtu` for each time into the folder `name` beside it.

    Snapshots are taken one at a time. A cloud of points gets a vertex at each, so that it shows.
    """
    path = Path(path)
    for field in fields:
        if field.nodes != (count := mesh.count(field.location)):
            raise PodstepError(
                f"Field `{field.name}` has {field.nodes} values, but the mesh has {count} "
                f"{field.location}s, so ParaView cannot draw it. Write .npz."
            )
    geometry, position = _geometry(mesh), mesh.position_in(fields)
    entries = []
    for step, (time, snapshot) in enumerate(zip(times, snapshots, strict=True)):
        if position:
            geometry = _geometry(
                replace(mesh, points=snapshot[position.rows].reshape(mesh.points.shape))
            )
        name = f"{path.stem}/{path.stem}_{step:0{len(str(len(times) - 1))}}.vtu"
        write_text(path.parent / name, _grid(geometry, fields, snapshot))
        entries.append(f'<DataSet timestep="{float(time)!r}" part="0" file={_quoted(name)}/>\n')
    # Last, so that the list never names a file that is not there.
    listing = f"<Collection>\n{''.join(entries)}</Collection>\n</VTKFile>\n"
    write_text(path, _OPENING.format("Collection") + listing)


def _geometry(mesh: Mesh) -> str:
    count = len(mesh.points)
    connectivity, offsets, kinds = mesh.connectivity, mesh.offsets, mesh.cell_types
    if not len(kinds):
        connectivity, offsets = np.arange(count), np.arange(count + 1)
        kinds = np.full(count, _VERTEX)
    return (
        f'<Piece NumberOfPoints="{count}" NumberOfCells="{len(kinds)}">\n'
        f"<Points>\n{_array('Points', _in_space(mesh.points))}</Points>\n<Cells>\n"
        + _array("connectivity", connectivity.astype(np.int64))
        + _array("offsets", offsets[1:].astype(np.int64))
        + _array("types", kinds.astype(np.uint8))
        + "</Cells>\n"
    )


def _grid(geometry: str, fields: Sequence[Field], snapshot: Array) -> str:
    parts = [_OPENING.format("UnstructuredGrid"), "<UnstructuredGrid>\n", geometry]
    for location, tag in (("point", "PointData"), ("cell", "CellData")):
        parts.append(f"<{tag}>\n")
        for field in (field for field in fields if field.location == location):
            values = snapshot[field.rows].reshape(field.nodes, field.components)
            # ParaView warps by and draws arrows for three components only.
            parts.append(_array(field.name, _in_space(values) if field.components == 2 else values))
        parts.append(f"</{tag}>\n")
    return "".join([*parts, "</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"])


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _array(name: str, values: NDArray[Any]) -> str:
    raw = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(raw[start : start + _BLOCK], 1) for start in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], "<u8")
    encoded = base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))
    return (
        f'<DataArray type="{_TYPES[values.dtype.kind]}{8 * values.itemsize}" Name={_quoted(name)} '
        f'NumberOfComponents="{values.size // len(values)}" format="binary">\n'
        f"{encoded.decode()}\n</DataArray>\n"
    )


def _quoted(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return quoteattr(re.sub("[\0-\x1f\ud800-\udfff\ufffe\uffff]", " ", text))
