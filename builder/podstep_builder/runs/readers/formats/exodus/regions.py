"""The blocks, node sets and side sets of an Exodus file."""

from collections.abc import Iterator, Mapping

import numpy as np

from podstep.arrays import Indices
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import (
    CELL_TYPES,
    CORNERS,
    HEXAHEDRON,
    QUAD,
    TETRA,
    TRIANGLE,
    WEDGE,
    Location,
)
from podstep_builder.runs.readers.containers.stored import Arrays

_SIDES = {
    TETRA: ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    HEXAHEDRON: (
        (0, 1, 5, 4),
        (1, 2, 6, 5),
        (2, 3, 7, 6),
        (0, 4, 7, 3),
        (0, 3, 2, 1),
        (4, 5, 6, 7),
    ),
    WEDGE: ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    TRIANGLE: ((0, 1), (1, 2), (2, 0)),
    QUAD: ((0, 1), (1, 2), (2, 3), (3, 0)),
}
_LINEAR = {kind: CELL_TYPES[shape, CORNERS[shape]] for (shape, _), kind in CELL_TYPES.items()}


def texts_in(place: str, variables: Arrays, name: str) -> list[str]:
    rows = variables[name].whole(place) if name in variables else ()
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in rows]


def regions_in(
    place: str, variables: Arrays, mesh: Mesh, blocks: Mapping[int, int]
) -> Iterator[tuple[str, Location, Indices]]:
    """Yield each under its name, or else as `block_1`, `nodeset_1` or `sideset_1` by its id."""

    def names(kind: str, word: str) -> dict[int, str]:
        ids = variables[f"{kind}_prop1"].whole(place) if f"{kind}_prop1" in variables else ()
        given = [*texts_in(place, variables, f"{kind}_names"), *[""] * len(ids)]
        return {k + 1: given[k] or f"{word}_{number}" for k, number in enumerate(ids)}

    def numbers(name: str) -> Indices:
        found = variables[name].whole(place) if name in variables else np.empty(0)
        return found.astype(np.int64) - 1

    starts, named = np.cumsum([0, *blocks.values()]), names("eb", "block")
    for (block, count), start in zip(blocks.items(), starts, strict=False):
        yield named.get(block, f"block_{block}"), "cell", start + np.arange(count)
    for index, name in names("ns", "nodeset").items():
        yield name, "point", numbers(f"node_ns{index}")
    for index, name in names("ss", "sideset").items():
        cells, sides = numbers(f"elem_ss{index}"), numbers(f"side_ss{index}")
        for kind in np.unique(mesh.cell_types[cells]).tolist():
            faces = _SIDES.get(_LINEAR[kind], ())
            # A shell's sides are numbered otherwise, from its two faces on.
            shell = _LINEAR[kind] in (TRIANGLE, QUAD) and "coordz" in variables
            faces = (*[tuple(range(len(faces)))] * 2 * shell, *faces)
            for side, corners in enumerate(faces):
                chosen = cells[(mesh.cell_types[cells] == kind) & (sides == side)]
                yield name, "point", mesh.connectivity[mesh.offsets[chosen, None] + corners].ravel()
