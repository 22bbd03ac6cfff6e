"""Whether two meshes are one, perhaps numbered otherwise or in another shape."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from podstep.arrays import Array, Indices
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import cell_measures, places_of

POINT_ROUNDING = 1e-5
"""Relative to the mesh's extent: files of one mesh may be printed to different digits."""
FEWEST_DIGITS = 10
"""How many times coarser still some files are."""
SAME_DOMAIN = 0.05
"""Of each extent and of the volume: a circle's coarsest usual mesh, of 12 sides, lacks 4.5%."""

_SINGLE = float(np.finfo(np.float32).eps)
_SAMPLE = 1000


def same_place(points: Array) -> float:
    """Return how far apart two copies of one of these points may lie."""
    return float(max(POINT_ROUNDING * np.ptp(points, axis=0).max(), _SINGLE * np.abs(points).max()))


def same_cells(mesh: Mesh, other: Mesh) -> bool:
    """Whether the points are joined alike. Those of a cloud must keep their neighbours."""
    if len(mesh.points) != len(other.points):
        return False
    if len(mesh.cell_types) and len(other.cell_types):
        return np.array_equal(mesh.connectivity, other.connectivity)
    ours, theirs = (places_of(one, "point") for one in (mesh, other))
    if len(ours) < 3 or shift(mesh, other) <= 1:
        return True
    # Along each axis in its own extent, since a sweep may stretch one.
    ours, theirs = (p / np.maximum(np.ptp(p, axis=0), same_place(p) or 1) for p in (ours, theirs))
    some = np.arange(0, len(ours), len(ours) // _SAMPLE + 1)
    gaps, nearest = KDTree(ours).query(ours[some], k=[2])
    after = np.linalg.norm(theirs[nearest[:, 0]] - theirs[some], axis=1)
    return bool(np.mean(after) <= 3 * np.mean(gaps))


def shift(mesh: Mesh, other: Mesh) -> float:
    """Return how far points of the same number lie apart, where rounding explains up to 1."""
    gap = np.abs(places_of(mesh, "point") - places_of(other, "point")).max()
    return float(gap / (same_place(other.points) or _SINGLE))


def renumbering(mesh: Mesh, target: Mesh, location: str) -> Indices | None:
    """Return the mesh's number for each of the target's points or cells, if each has its twin."""
    if mesh.count(location) != target.count(location) or not mesh.count(location):
        return None
    slack = FEWEST_DIGITS * same_place(target.points)
    ours, theirs = (places_of(one, location) for one in (mesh, target))
    tries = [(ours, theirs)]
    if location == "point" and len(mesh.cell_types) and len(target.cell_types):
        # The two sides of a contact lie in one place, and only their cells tell them apart.
        tries.insert(0, (np.hstack([ours, _around(mesh)]), np.hstack([theirs, _around(target)])))
    for ours, theirs in tries:
        gaps, order = KDTree(ours).query(theirs, p=np.inf)
        if gaps.max() <= slack and len(np.unique(order)) == len(order):
            return np.asarray(order)
        if np.abs(ours - theirs).max() <= slack:
            return np.arange(len(ours))
    return None


def _around(mesh: Mesh) -> Array:
    """Return the mean centre of the cells at each point."""
    entries = np.ones(len(mesh.connectivity)), mesh.connectivity, mesh.offsets
    cells = sparse.csc_array(entries, shape=(len(mesh.points), len(mesh.cell_types)))
    return np.asarray(cells @ places_of(mesh, "cell") / np.maximum(cells.sum(axis=1), 1)[:, None])


def domain_difference(mesh: Mesh, other: Mesh) -> str | None:
    """Say how two meshes fail to cover one domain, if they do."""
    boxes = [np.quantile(places_of(one, "point"), [0, 1], axis=0) for one in (mesh, other)]
    slack = SAME_DOMAIN * np.ptp(boxes[1], axis=0) + FEWEST_DIGITS * same_place(other.points)
    if (np.abs(boxes[0] - boxes[1]) > slack).any():
        axes = max(mesh.points.shape[1], other.points.shape[1])
        here, there = (" x ".join(f"[{a:g}, {b:g}]" for a, b in box.T[:axes]) for box in boxes)
        return f"spans {here}, not {there}"
    measures = [cell_measures(one)[0] for one in (mesh, other)]
    ours, theirs = (float(sizes.sum()) if sizes.all() else 0.0 for sizes in measures)
    if ours and theirs and abs(ours - theirs) > SAME_DOMAIN * theirs:
        return f"has the size {ours:g}, not {theirs:g}"
    return None
