"""COMSOL's own mesh as text, `.mphtxt`, whose comments say what each number is."""

import re
from collections.abc import Iterator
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
    """Return the cells of the highest dimension by their corners, and `domain_1` and so on."""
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
    blocks, domains = [], []
    for kind, part in ((kind, part) for kind, part in kinds.items() if _KINDS[kind][0] == top):
        width, count = map(int, re.findall(r"(\d+) # number of", part)[:2])
        numbers = re.findall(rf"# Elements{_NUMBERS}", part)[0].split()[: width * count]
        shape, order = ELEMENTS[_KINDS[kind][1]]
        cells = np.array(numbers, np.int64).reshape(count, width)[:, order] - base
        blocks.append(cell_block(str(path), shape, cells))
        listed = re.findall(rf"# (?:Geometric entity indices|Domains){_NUMBERS}", part)
        domains += [*"".join(listed[:1]).split(), *["0"] * count][:count]
    numbered = np.array(domains, int)
    regions: Iterator[tuple[str, Location, Indices]] = (
        (f"domain_{n}", "cell", np.flatnonzero(numbered == n)) for n in np.unique(numbered) if n
    )
    return with_regions(mesh_from_blocks(str(path), points, blocks), regions)
