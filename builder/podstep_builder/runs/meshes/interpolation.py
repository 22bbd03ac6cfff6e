"""Linear interpolation from one mesh to many places at once."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from podstep.arrays import Array, Indices, Mask
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import places_of, simplices_of
from podstep_builder.runs.meshes.matching import same_place

_CANDIDATES = (8, 128)
"""Simplices with the nearest centres. The wider search is for places in flat cells."""
_PAIRS_AT_ONCE = 2**18
_FLAT = 1e-6


def interpolation(mesh: Mesh, location: str, present: Mask, places: Array) -> sparse.csr_array:
    """Return (places, points or cells), which uses only the values that are `present`.

    A place outside takes the value at the boundary nearby, so that nothing overshoots.
    """
    sources, known = places_of(mesh, location), np.flatnonzero(present)
    gaps, nearest = KDTree(sources[known]).query(places)
    simplices = simplices_of(mesh) if location == "point" else None
    if simplices is None:
        simplices = known[_triangulated(sources[known])]
    simplices = simplices[present[simplices].all(axis=1)]
    columns = np.repeat(known[nearest, None], simplices.shape[1], axis=1)
    weights = np.full(columns.shape, 1 / simplices.shape[1])
    rounding = _FLAT * same_place(sources)
    tree = KDTree(sources[simplices].mean(axis=1))
    for count in np.minimum(_CANDIDATES, len(simplices)) if len(simplices) else ():
        left = np.flatnonzero(gaps > rounding)
        for some in np.array_split(left, len(left) * count // _PAIRS_AT_ONCE + 1):
            found = simplices[tree.query(places[some], k=np.arange(count) + 1)[1]]
            shares, misses = _barycentric(sources[found], places[some])
            rows = np.flatnonzero(misses.min(axis=1) < gaps[some])
            best = rows, misses.argmin(axis=1)[rows]
            better = some[rows]
            columns[better], weights[better], gaps[better] = found[best], shares[best], misses[best]
    entries = weights.ravel(), columns.ravel(), np.arange(len(places) + 1) * columns.shape[1]
    return sparse.csr_array(entries, shape=(len(places), len(sources)))


def _barycentric(corners: Array, places: Array) -> tuple[Array, Array]:
    """Return weights in each of (places, candidates) simplices, and by how far they miss."""
    edges = corners[:, :, 1:] - corners[:, :, :1]
    gram = edges @ edges.swapaxes(2, 3)
    # A simplex without extent must not make the system singular.
    gram += np.eye(edges.shape[2]) * (1e-14 * gram + np.finfo(float).tiny)
    along = np.linalg.solve(gram, edges @ (places[:, None] - corners[:, :, 0])[..., None])[..., 0]
    shares = np.concatenate([1 - along.sum(axis=2, keepdims=True), along], axis=2).clip(min=0)
    shares /= shares.sum(axis=2, keepdims=True)
    reached = np.einsum("pck,pckx->pcx", shares, corners)
    return shares, np.linalg.norm(reached - places[:, None], axis=2)


def _triangulated(points: Array) -> Indices:
    """Return Delaunay's simplices, in the line, the plane or the space that the points span."""
    centred = points - points.mean(axis=0)
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    spanned = centred @ axes[sizes > _FLAT * sizes[0]].T
    if spanned.shape[1] > 1:
        return np.asarray(Delaunay(spanned).simplices)
    order = np.argsort(spanned.sum(axis=1))
    return np.column_stack([order[:-1], order[1:]])
