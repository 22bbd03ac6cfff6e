"""CalculiX's `.frd`, as text or binary, by the chapter "Result Format" of the cgx manual."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.meshes.blocks import flattened, mesh_from_blocks, with_regions
from podstep_builder.runs.readers.archive import Archive, Quantity, Reading, SavedRun, allocate
from podstep_builder.study.data import DataOptions

# By cgx's type: VTK's type, and where VTK's nodes stand in the file.
_ELEMENTS = {
    1: (12, [*range(8)]),
    2: (13, [*range(6)]),
    3: (10, [*range(4)]),
    4: (25, [*range(12), *range(16, 20), *range(12, 16)]),
    5: (26, [*range(9), 12, 13, 14, 9, 10, 11]),
    6: (24, [*range(10)]),
    7: (5, [*range(3)]),
    8: (22, [*range(6)]),
    9: (9, [*range(4)]),
    10: (23, [*range(8)]),
    11: (3, [0, 1]),
    12: (21, [0, 1, 2]),
}
# Numbers abut, and builds for Windows write three digits of exponent, so columns cannot cut them.
_NUMBER = re.compile(rb"-?(?:\d\.\d+E[-+]\d{2,3}?(?=\d\.|\D|$)|NAN|INF)", re.IGNORECASE)
_NUMBER_WIDTHS = {0: 5, 1: 10}
_BINARY_TYPES = {2: "<f4", 3: "<f8"}
_ESTIMATES = ("ERROR", "HERROR")
_NOT_TIMES = (b" 2", b" 4")
"""The kinds of result, in columns 57 and 58, that are eigenmodes and buckling modes."""
_HARMONIC = {"DISPI", "PDISP", "STRESSI", "PSTRESS", "FORCI", "PFORC", "TOSTRAII", "PNDTEMP"}

_ElementRow = tuple[int, int, list[int]]


@dataclass(frozen=True)
class _NodeRows:
    """Where the file has a row of values for each of some nodes."""

    offset: int
    size: int
    nodes: int
    components: int
    format: int


def read(path: Path, options: DataOptions) -> Archive:
    """Index the file's results, which are read when they are asked for."""
    with path.open("rb") as file:
        steps: dict[tuple[int, float], dict[str, _NodeRows]] = {}
        points, elements, materials, modes = None, [], {}, set()
        while not (line := file.readline()).strip().startswith(b"9999"):
            if not line:
                raise PodstepError(f"{path} is cut short: CalculiX did not finish. See its output.")
            if line.startswith(b"    2C"):
                points = _values(file, _skipped(file, line, 3))
            elif line.startswith(b"    1UMAT"):
                materials[int(line[9:14])] = line[14:].decode("latin-1").strip()
            elif line.startswith(b"    3C"):
                elements += _elements(file, int(line[24:36]), _format(line))
            elif line.startswith(b"  100C"):
                name, components = _heading(file)
                key = int(line[58:63]), float(line[12:24])
                steps.setdefault(key, {})[name] = _skipped(file, line, components)
                if line[56:58] in _NOT_TIMES or name in _HARMONIC:
                    modes.add(key)
        steps = {key: step for key, step in steps.items() if key not in modes}
        if modes and not steps:
            raise PodstepError(
                f"{path} holds only eigenmodes or responses at frequencies, which are not times. "
                "Add a step in time, such as *DYNAMIC or *MODAL DYNAMIC."
            )
        if points is None or not steps:
            raise PodstepError(f"{path} has no results. Ask for them with *NODE FILE or *EL FILE.")
        mesh = _mesh(path, *points, elements, materials)
    blocks = {name: block for step in steps.values() for name, block in step.items()}
    quantities = tuple(
        Quantity(name, block.nodes, block.components, on_request=name in _ESTIMATES)
        for name, block in blocks.items()
    )
    times = np.array([time for _, time in steps])
    note = f"{path.name}: {len(modes)} eigenmodes or frequencies are not times, and are left out."
    reader = partial(_read, path, list(steps.values()))
    run = SavedRun(path.stem, times, reader, notes=(note,) if modes else ())
    return Archive(quantities, (run,), mesh=mesh)


def _format(header: bytes) -> int:
    return int(header[73:75].strip() or 0)


def _heading(file: BinaryIO) -> tuple[str, int]:
    """Return a result's name and how many components are stored. A viewer computes the others."""
    line = file.readline()
    components = [file.readline() for _ in range(min(int(line[13:18]), 10_000))]
    stored = sum(component[33:38].strip() != b"1" for component in components)
    return line[5:13].decode("latin-1").strip(), stored


def _text_lines(file: BinaryIO) -> Iterator[bytes]:
    while not (line := file.readline()).startswith(b" -3") and line:
        yield line


def _skipped(file: BinaryIO, header: bytes, components: int) -> _NodeRows:
    offset, nodes, form = file.tell(), int(header[24:36]), _format(header)
    if nodes < 1 or components < 1:
        raise ValueError(f"a block at byte {offset} is empty")
    if form in _BINARY_TYPES:
        file.seek(nodes * _row_type(form, components).itemsize, 1)
        size = file.tell() - offset
    else:
        size = sum(map(len, _text_lines(file)))
    return _NodeRows(offset, size, nodes, components, form)


def _row_type(form: int, components: int) -> np.dtype[np.void]:
    return np.dtype([("node", "<i4"), ("values", _BINARY_TYPES[form], (components,))])


def _values(file: BinaryIO, block: _NodeRows) -> tuple[Indices, Array]:
    """Return a block's node numbers in rising order, and (nodes, components)."""
    place = file.tell()
    file.seek(block.offset)
    content = file.read(block.size)
    file.seek(place)
    if block.format in _BINARY_TYPES:
        rows = np.frombuffer(content, _row_type(block.format, block.components))
        numbers, values = rows["node"], rows["values"]
    else:
        cut, lines = 3 + _NUMBER_WIDTHS[block.format], content.splitlines()
        numbers = np.array([int(line[3:cut]) for line in lines if line.startswith(b" -1")])
        values = np.array(_NUMBER.findall(b" ".join(line[cut:] for line in lines)), dtype=float)
    order = np.argsort(numbers)
    return numbers[order], values.reshape(block.nodes, block.components)[order]


def _elements(file: BinaryIO, count: int, form: int) -> list[_ElementRow]:
    """Return each element's type, material and node numbers."""
    elements: list[_ElementRow] = []
    if form in _BINARY_TYPES:
        for _ in range(count):
            _, kind, _, material = np.frombuffer(file.read(16), "<i4").tolist()
            nodes = np.frombuffer(file.read(4 * len(_ELEMENTS[kind][1])), "<i4")
            elements.append((kind, material, nodes.tolist()))
        return elements
    width = _NUMBER_WIDTHS[form]
    for line in map(bytes.rstrip, _text_lines(file)):
        if line.startswith(b" -1"):
            elements.append(
                (int(line[3 + width : 8 + width]), int(line[13 + width : 18 + width] or 0), [])
            )
        else:
            elements[-1][2].extend(int(line[k : k + width]) for k in range(3, len(line), width))
    return elements


def _mesh(
    path: Path,
    numbers: Indices,
    points: Array,
    elements: list[_ElementRow],
    materials: dict[int, str],
) -> Mesh:
    blocks, made_of = [], []
    for kind in dict.fromkeys(kind for kind, *_ in elements):
        cell_type, order = _ELEMENTS[kind]
        nodes = np.array([nodes for other, _, nodes in elements if other == kind])[:, order]
        if not np.isin(nodes, numbers).all():
            raise ValueError("an element names a node that the file does not have")
        blocks.append((cell_type, np.searchsorted(numbers, nodes)))
        made_of += [material for other, material, _ in elements if other == kind]
    mesh = mesh_from_blocks(str(path), flattened(points), blocks)
    return with_regions(
        mesh, ((v, "cell", np.flatnonzero(np.equal(made_of, k))) for k, v in materials.items())
    )


def _read(path: Path, steps: list[dict[str, _NodeRows]], fields: Sequence[Field]) -> Reading:
    kept = [k for k, step in enumerate(steps) if all(field.name in step for field in fields)]
    snapshots = allocate(str(path), (len(kept), fields[-1].stop))
    with path.open("rb") as file:
        for field in fields:
            first = None
            for row, k in enumerate(kept):
                numbers, values = _values(file, steps[k][field.name])
                first = numbers if first is None else first
                if not np.array_equal(numbers, first):
                    raise PodstepError(
                        f"{path}: `{field.name}` is on other nodes in result {k + 1} than before. "
                        "Ask for the same set of nodes in every step."
                    )
                snapshots[row, field.rows] = values.ravel()
    if len(kept) == len(steps):
        return Reading(snapshots)
    note = f"{path}: {len(steps) - len(kept)} times that lack one of the fields were left out."
    return Reading(snapshots, np.array(kept, dtype=int), (note,))
