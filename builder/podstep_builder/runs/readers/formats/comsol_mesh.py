"""COMSOL's own mesh as text, `.mphtxt`, whose comments say what each number is."""

import re
from pathlib import Path

import numpy as np

from podstep.arrays import Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import cell_block, mesh_from_blocks, with_regions
from podstep_builder.runs.meshes.cells import Location
from podstep_builder.runs.readers.formats.comsol import ELEMENTS
from podstep_builder.text import read_text

_KINDS = {
    "edg": (1, "edges"),
    "tri": (2, "triangles"),
    "quad": (2, "quadrilaterals"),
    "tet": (3, "tetrahedra"),
    "prism": (3, "prisms"),
    "pyr": (3, "pyramids"),
    "hex": (3, "hexahedra"),
}
_NUMBERS = r"[^\n]*\n([^#]*)"


def read_mphtxt(path: Path) -> Mesh:
    """Return the cells of the highest dimension by their corners, with domains and selections."""
    text = read_text(path)
    heading = re.search(r"(\d+) # sdim\s+(\d+) # number of mesh \w+\s+(\d+) # lowest", text)
    coordinates = re.search(rf"# Mesh \w+ coordinates{_NUMBERS}", text)
    if heading is None or coordinates is None or text.count("# sdim") > 1:
        raise PodstepError(f"{path} does not hold one mesh. Export it from the Mesh node.")
    dimension, count, base = map(int, heading.groups())
    points = np.array(coordinates[1].split()[: count * dimension], float).reshape(count, dimension)
    parts = re.split(r"\d+ ([a-z]+)2? # type name", text)[1:]
    kinds = {
        kind: part for kind, part in zip(parts[::2], parts[1::2], strict=True) if kind in _KINDS
    }
    top = max(_KINDS[kind][0] for kind in kinds)
    blocks, regions, start = [], list[tuple[str, Location, Indices]](), 0
    for kind, part in kinds.items():
        width, count = map(int, re.findall(r"(\d+) # number of", part)[:2])
        numbers = re.findall(rf"# Elements{_NUMBERS}", part)[0].split()[: width * count]
        cells = np.array(numbers, np.int64).reshape(count, width) - base
        listed = re.findall(rf"# (?:Geometric entity indices|Domains){_NUMBERS}", part)
        entities = np.array("".join(listed[:1]).split()[:count], np.int64)
        own, element = _KINDS[kind]
        sets = _selections(text, own)
        if own < top:
            regions += [(name, "point", cells[_among(entities, s)].ravel()) for name, s in sets]
            continue
        sets[:0] = [(f"domain_{n}", [n]) for n in np.unique(entities) if n]
        regions += [(name, "cell", start + _among(entities, s)) for name, s in sets]
        shape, order = ELEMENTS[element]
        blocks.append(cell_block(str(path), shape, cells[:, order]))
        start += count
    return with_regions(mesh_from_blocks(str(path), points, blocks), regions)


def _selections(text: str, dimension: int) -> list[tuple[str, list[int]]]:
    """Return the name and the entities of each that has this dimension."""
    found = re.findall(
        rf"\n\d+ (.*) # Label\s*\n.*\n{dimension} # Dimension\s+(\d+) #.*\s+# Entities{_NUMBERS}",
        text,
    )
    return [(name, [*map(int, listed.split()[: int(count)])]) for name, count, listed in found]


def _among(entities: Indices, chosen: list[int]) -> Indices:
    return np.flatnonzero(np.isin(entities, chosen))
