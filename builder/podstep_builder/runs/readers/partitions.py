"""One mesh from the pieces of a parallel run, without ghost cells and with each point once."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import flattened, rearranged, with_regions
from podstep_builder.runs.meshes.cells import LOCATIONS, padded
from podstep_builder.runs.meshes.matching import same_place
from podstep_builder.runs.readers.instant import Instant

GHOSTS = ("vtkGhostType", "vtkGhostLevels")
GLOBAL_IDS = re.compile(r"(vtk)?Global_?(Node|Point|Element|Cell)_?I[dD]s?|UserID")

# VTK's flags for a cell that another piece owns, that finer cells replace, or that is blanked.
_NOT_OWN = 1 | 8 | 32


def merged(pieces: Sequence[Instant], weld: bool = True) -> Instant:
    """Return the pieces as one, in the order of their global ids if they have any.

    Points of one id become one point. Without ids those in one place do, if `weld`.
    """
    pieces = [_own_part(piece) for piece in pieces if piece.mesh and len(piece.mesh.points)]
    if not pieces:
        raise ValueError("it has no points")
    meshes = [piece.mesh for piece in pieces if piece.mesh]
    whole = pieces[0]
    if len(pieces) > 1:
        owners = np.repeat(np.arange(len(meshes)), [len(mesh.points) for mesh in meshes])
        whole = in_global_order(_end_to_end(pieces, meshes), owners if weld else None)
    assert whole.mesh is not None
    return replace(whole, mesh=replace(whole.mesh, points=flattened(whole.mesh.points)), ids={})


def in_global_order(whole: Instant, owners: Indices | None = None) -> Instant:
    """Sort pieces that lie end to end. `owners` has each point's piece, to weld without ids."""
    assert whole.mesh is not None
    points, ghosts, count = whole.mesh.points, _ghosts(whole, "point"), whole.mesh.count("cell")
    found = _by_id(points, whole.ids["point"], ghosts) if "point" in whole.ids else None
    if found is None and owners is not None:
        found = _welded(points, owners, ghosts)
    kept, numbers = found or (np.arange(len(points)), None)
    ids = whole.ids.get("cell", np.empty(0, int))
    cells = np.argsort(ids) if len(np.unique(ids)) == count else np.arange(count)
    return _part(whole, kept, cells, numbers)


def _end_to_end(pieces: Sequence[Instant], meshes: Sequence[Mesh]) -> Instant:
    """What only some pieces have is NaN on the others."""
    pairs = list(zip(pieces, meshes, strict=True))
    starts = {at: np.cumsum([0, *(mesh.count(at) for mesh in meshes)]) for at in LOCATIONS}
    values = {}
    for key in dict.fromkeys(key for piece in pieces for key in piece.values):
        given = [piece.values[key] for piece in pieces if key in piece.values]
        if len({part.shape[1:] for part in given}) == 1:
            absent = np.nan if given[0].dtype.kind in "fc" else 0
            shapes = ((p, (mesh.count(key[0]), *given[0].shape[1:])) for p, mesh in pairs)
            values[key] = np.concatenate(
                [
                    p.values[key] if key in p.values else np.full(shape, absent, given[0].dtype)
                    for p, shape in shapes
                ]
            )
    mesh = Mesh(
        np.concatenate([padded(mesh.points) for mesh in meshes]),
        np.concatenate([m.connectivity + s for m, s in zip(meshes, starts["point"], strict=False)]),
        np.cumsum(np.concatenate([[0], *(np.diff(mesh.offsets) for mesh in meshes)])),
        np.concatenate([mesh.cell_types for mesh in meshes]),
    )
    regions = (
        (name, region.location, region.indices + starts[region.location][index])
        for index, own in enumerate(meshes)
        for name, region in own.regions.items()
    )
    volumes = [np.zeros(m.count("cell")) if p.volumes is None else p.volumes for p, m in pairs]
    numbered = [at for at in LOCATIONS if all(at in piece.ids for piece in pieces)]
    ids = {at: np.concatenate([piece.ids[at] for piece in pieces]) for at in numbered}
    return replace(
        pieces[0],
        values=values,
        mesh=with_regions(mesh, regions),
        volumes=np.concatenate(volumes),
        ids=ids,
    )


def _ghosts(piece: Instant, location: str) -> Mask:
    assert piece.mesh is not None
    for (where, name), flags in piece.values.items():
        if where == location and name in GHOSTS:
            flags = flags.ravel().astype(np.int64)
            return np.asarray((flags & _NOT_OWN if name == GHOSTS[0] else flags) != 0)
    return np.zeros(piece.mesh.count(location), bool)


def _own_part(piece: Instant) -> Instant:
    mesh, own = piece.mesh, ~_ghosts(piece, "cell")
    if mesh is None or own.all():
        return piece
    used = np.unique(mesh.connectivity[np.repeat(own, np.diff(mesh.offsets))])
    return _part(piece, used, np.flatnonzero(own))


def _part(
    piece: Instant, points: Indices, cells: Indices, numbers: Indices | None = None
) -> Instant:
    assert piece.mesh is not None
    chosen = {"point": points, "cell": cells}
    return replace(
        piece,
        values={key: values[chosen[key[0]]] for key, values in piece.values.items()},
        mesh=rearranged(piece.mesh, points, cells, numbers),
        volumes=None if piece.volumes is None else piece.volumes[cells],
        ids={location: ids[chosen[location]] for location, ids in piece.ids.items()},
    )


def _by_id(points: Array, ids: Indices, ghosts: Mask) -> tuple[Indices, Indices] | None:
    """As `_welded`. None if one id lies in two places, since each piece then counts its own."""
    order = np.lexsort((ghosts, ids))
    distinct, firsts = np.unique(ids[order], return_index=True)
    kept, numbers = order[firsts], np.searchsorted(distinct, ids)
    return (
        (kept, numbers)
        if np.abs(points[kept][numbers] - points).max() <= same_place(points)
        else None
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
