"""The zones of a Tecplot text file.

VTK's reader rounds to single precision, fills a file that is cut short with zeros, and knows
neither times nor the sharing by which a file of many times holds its mesh only once.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep_builder.runs.meshes.blocks import lattice
from podstep_builder.runs.meshes.cells import CELL_TYPES, CONVEX_POINT_SET, CORNERS
from podstep_builder.runs.readers.archive import allocate
from podstep_builder.text import read_text
from podstep_builder.text.numerals import parse_number

_RECORD = re.compile(
    r"^[ \t]*(ZONE|TEXT|GEOMETRY|CUSTOMLABELS|(?:DATASET|VAR)AUXDATA"
    r"|(?:TITLE|VARIABLES|FILETYPE)(?=\s*=))\b",
    re.IGNORECASE | re.MULTILINE,
)
_QUOTED = r"""(?:"(?:\\.|[^"\\])*"|'[^'\n]*')"""
_SETTING = re.compile(
    rf"[\s,]*((?:AUXDATA\s+)?[A-Z][\w.]*)\s*=\s*({_QUOTED}|\([^()]*\)|[^\s,]+)", re.IGNORECASE
)
_SYNONYMS = {"NODES": "N", "ELEMENTS": "E", "DATAPACKING": "F", "ZONETYPE": "ET"}
_SHAPES = {"LIN": "line", "TRI": "triangle", "QUA": "quad", "TET": "tetra", "BRI": "hexahedron"}


@dataclass(frozen=True, eq=False)
class Zone:
    title: str
    time: float | None
    columns: Mapping[int, Array]
    """By the variable's number from 0. A passive one is absent."""
    on_cells: frozenset[int]
    cells: list[tuple[int, Indices]]
    """Blocks, as `mesh_from_blocks` takes them."""


def zones_in(path: Path) -> tuple[list[str], list[Zone]]:
    """Return the names of the variables, and the zones."""
    _, *parts = _RECORD.split(re.sub(r"(?m)^[ \t]*#.*", "", read_text(path)))
    names, zones = list[str](), list[Zone]()
    for record, text in zip(map(str.upper, parts[::2]), parts[1::2], strict=True):
        if record == "VARIABLES":
            names = [name.strip("\"' ") for name in re.findall(rf"{_QUOTED}|[^\s,=]+", text)]
        elif record == "ZONE":
            zones.append(_zone(text, len(names), zones))
        elif record == "FILETYPE" and "SOLUTION" in text.upper():
            raise PodstepError(
                f"{path} is a solution of Tecplot without its grid. Load both in Tecplot, and use "
                "File > Write Data."
            )
    return names, zones


def _zone(text: str, count: int, earlier: Sequence[Zone]) -> Zone:
    given, start = dict[str, str](), 0
    while found := _SETTING.match(text, start):
        key, start = found[1].upper(), found.end()
        given[_SYNONYMS.get(key, key)] = found[2].strip("\"' ")
    title, numbers = given.pop("T", ""), _numbers(text[start:])
    given = {key: value.upper() for key, value in given.items()}
    located = _listed(given.get("VARLOCATION", ""), count)
    on_cells = frozenset(k for k, where in located if where == "CELLCENTERED")
    shared = list(_listed(given.get("VARSHARELIST", given.get("D", "")), count))
    columns = {k: earlier[int(zone or 0) - 1].columns[k] for k, zone in shared}
    passive = {k for k, _ in _listed(given.get("PASSIVEVARLIST", ""), count)}
    own = [k for k in range(count) if k not in columns and k not in passive]
    shape = (*(int(given.get(axis, 1)) for axis in "KJ"), int(given.get("I", 0)))
    shape = (*shape[:2], shape[2] or int(given.get("N", len(numbers) // max(len(own), 1))))
    points = int(given.get("N", prod(shape)))
    cells = int(given.get("E", prod(max(size - 1, 1) for size in shape)))
    sizes = [cells if k in on_cells else points for k in own]
    values, rest = np.split(numbers, [sum(sizes)])
    if len(values) < sum(sizes) or points < 1:
        raise ValueError(f"zone {len(earlier) + 1} has {len(values)} of {sum(sizes)} values")
    if "BLOCK" in given.get("F", "") or on_cells:
        columns |= zip(own, np.split(values, np.cumsum(sizes)), strict=False)
    else:
        columns |= zip(own, values.reshape(points, len(own)).T, strict=True)
    if "CONNECTIVITYSHAREZONE" in given or "FECONNECT" in given.get("D", ""):
        blocks, used = earlier[int(given.get("CONNECTIVITYSHAREZONE", 0)) - 1].cells, 0
    elif "E" in given:
        blocks, used = _elements(given, rest.astype(np.int64), cells)
    else:
        allocate(f"Zone {len(earlier) + 1}", (*shape, 16))
        blocks, used = lattice(shape), 0
    if len(rest) > used and not given.keys() & {"FACENEIGHBORCONNECTIONS", "FACES"}:
        raise ValueError(f"zone {len(earlier) + 1} has {len(rest) - used} numbers too many")
    time = parse_number(given.get("SOLUTIONTIME", ""))
    return Zone(title, time, columns, on_cells, blocks)


def _numbers(text: str) -> Array:
    words = text.replace(",", " ").split()
    try:
        return np.array(words, dtype=float)
    except ValueError:
        # `37*1.0` repeats a value, and Fortran has exponents of its own.
        repeats, _, words = map(list, zip(*(word.rpartition("*") for word in words), strict=True))
    values, counts = list(map(parse_number, words)), [int(count or 1) for count in repeats]
    if None in values:
        raise ValueError(f"`{words[values.index(None)][:60]}` is not a number")
    allocate("A zone", (sum(counts),))
    return np.repeat(np.array(values, dtype=float), counts)


def _listed(text: str, count: int) -> Iterator[tuple[int, str]]:
    """Yield each variable from 0 with its value, for `([1-3,5]=1, [7])`, `(1,2)` or `(NODAL)`."""
    groups = re.findall(r"\[([^\]]*)\]\s*(?:=\s*(\w+))?", text)
    if not groups:
        words = enumerate(re.findall(r"\w+", text), 1)
        groups = [(w, "") if w.isdigit() else (str(k), w) for k, w in words if w != "FECONNECT"]
    for numbers, value in groups:
        for first, last in re.findall(r"(\d+)\s*(?:-\s*(\d+))?", numbers):
            yield from ((k, value) for k in range(int(first) - 1, min(int(last or first), count)))


def _elements(
    given: Mapping[str, str], numbers: Indices, count: int
) -> tuple[list[tuple[int, Indices]], int]:
    """Return the blocks of cells, and how many numbers those took."""
    kind = given.get("ET", "QUADRILATERAL").removeprefix("FE")
    if kind.startswith("POLY"):
        return _polyhedra(numbers, int(given["FACES"]), kind == "POLYGON"), len(numbers)
    shape = _SHAPES[kind[:3]]
    used = count * CORNERS[shape]
    if len(numbers) < used:
        raise ValueError("its cells are cut short")
    return [(CELL_TYPES[shape, CORNERS[shape]], numbers[:used].reshape(count, -1) - 1)], used


def _polyhedra(numbers: Indices, faces: int, flat: bool) -> list[tuple[int, Indices]]:
    """Return each cell's points, from each face's size, points, left cell and right cell."""
    sizes, numbers = (2, numbers) if flat else np.split(numbers, [faces])
    total = 2 * faces if flat else np.sum(sizes)
    sides = np.repeat(numbers[total:][: 2 * faces].reshape(2, faces), sizes, axis=1)
    pairs = np.unique(np.column_stack([sides.ravel(), np.tile(numbers[:total], 2)]), axis=0)
    cells, points = pairs[pairs[:, 0] > 0].T
    each = np.split(points - 1, np.flatnonzero(np.diff(cells)) + 1)
    return [(CONVEX_POINT_SET, own[None]) for own in each]
