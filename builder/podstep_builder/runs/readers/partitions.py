"""One mesh from the pieces of a parallel run, without ghost cells and with each point once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import flattened
from podstep_builder.runs.readers.series import Instant

GHOSTS = ("vtkGhostType", "vtkGhostLevels")

# VTK's flags for a cell that another piece owns, that finer cells replace, or that is blanked.
_NOT_OWN = 1 | 8 | 32


def merged(pieces: Sequence[Instant], weld: bool = True) -> Instant:
    """Return the pieces as one. If `weld`, points that they share become one point."""
    pieces = [_own_part(piece) for piece in pieces if piece.mesh and len(piece.mesh.points)]
    if not pieces:
        raise ValueError("it has no points")
    meshes = [piece.mesh for piece in pieces if piece.mesh]
    starts = np.cumsum([0, *(len(mesh.points) for mesh in meshes)])
    points = np.concatenate([mesh.points for mesh in meshes])
    connectivity = np.concatenate(
        [m.connectivity + s for m, s in zip(meshes, starts, strict=False)]
    )
    kept: Indices | slice = slice(None)
    if weld and len(pieces) > 1:
        ghosts = np.concatenate([_ghosts(piece, "point") for piece in pieces])
        kept, renumbered = _welded(
            points, np.repeat(np.arange(len(meshes)), np.diff(starts)), ghosts
        )
        connectivity = renumbered[connectivity]
    values = {}
    for key in pieces[0].values:
        if all(key in piece.values for piece in pieces):
            joined = np.concatenate([piece.values[key] for piece in pieces])
            values[key] = joined[kept] if key[0] == "point" else joined
    offsets = np.cumsum(np.concatenate([[0], *(np.diff(mesh.offsets) for mesh in meshes)]))
    kinds = np.concatenate([mesh.cell_types for mesh in meshes])
    volumes = [
        np.zeros(len(mesh.cell_types)) if piece.volumes is None else piece.volumes
        for piece, mesh in zip(pieces, meshes, strict=True)
    ]
    mesh = Mesh(flattened(points[kept]), connectivity, offsets, kinds)
    return Instant(values, mesh, np.concatenate(volumes), pieces[0].parts, pieces[0].time)


def _ghosts(piece: Instant, location: str) -> Mask:
    assert piece.mesh is not None
    for (where, name), flags in piece.values.items():
        if where == location and name in GHOSTS:
            flags = flags.ravel().astype(np.int64)
            return np.asarray((flags & _NOT_OWN if name == GHOSTS[0] else flags) != 0)
    return np.zeros(len(piece.mesh.points if location == "point" else piece.mesh.cell_types), bool)


def _own_part(piece: Instant) -> Instant:
    mesh, own = piece.mesh, ~_ghosts(piece, "cell")
    if mesh is None or own.all():
        return piece
    sizes = np.diff(mesh.offsets)
    used, connectivity = np.unique(mesh.connectivity[np.repeat(own, sizes)], return_inverse=True)
    offsets = np.append(0, np.cumsum(sizes[own]))
    return replace(
        piece,
        values={key: v[used if key[0] == "point" else own] for key, v in piece.values.items()},
        mesh=Mesh(mesh.points[used], connectivity, offsets, mesh.cell_types[own]),
        volumes=None if piece.volumes is None else piece.volumes[own],
    )


def _welded(points: Array, pieces: Indices, ghosts: Mask) -> tuple[Indices, Indices]:
    """Return which points to keep, and the new number of each point.

    Where one piece has a point twice, as at a crack or in discontinuous elements, all stay apart.
    """
    order = np.lexsort((pieces, *points.T))
    same = np.append(False, (points[order[1:]] == points[order[:-1]]).all(axis=1))
    group = np.cumsum(~same) - 1
    twice = group[same & np.append(False, pieces[order[1:]] == pieces[order[:-1]])]
    group = np.cumsum(~same | np.isin(group, twice)) - 1
    # Of each group the owner's copy is kept, and else the first.
    ranked = np.lexsort((ghosts[order], group))
    chosen = order[ranked[np.append(True, np.diff(group[ranked]) > 0)]]
    kept = np.sort(chosen)
    renumbered = np.empty(len(points), np.int64)
    renumbered[order] = np.searchsorted(kept, chosen)[group]
    return kept, renumbered
