"""Telling whether two runs mean the same by the entries of their snapshots."""

import hashlib
from weakref import WeakKeyDictionary

import numpy as np

from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.ensemble.cache.records import layout_record
from podstep_builder.runs.run import Layout

POINT_ROUNDING = 1e-5
"""Relative to the mesh's extent: files of one mesh may be printed to different digits."""
WEIGHT_ROUNDING = 1e-3
"""Relative to the largest weight. Volumes of small cells magnify the rounding of points."""

_digests: WeakKeyDictionary[Layout, str] = WeakKeyDictionary()


def layout_digest(layout: Layout) -> str:
    """Return a name for the layout's content, so that it travels and is stored only once."""
    if layout not in _digests:
        digest = hashlib.sha256()
        for chunk in layout_record(layout).chunks():
            digest.update(chunk)
        _digests[layout] = digest.hexdigest()
    return _digests[layout]


def layout_difference(layout: Layout, other: Layout) -> str | None:
    """Return how `layout` differs from `other` by more than rounding, if it does."""
    names, other_names = (", ".join(f"`{f.name}`" for f in x.fields) for x in (layout, other))
    if names != other_names:
        return f"its fields are {names}, not {other_names}"
    for field, expected in zip(layout.fields, other.fields, strict=True):
        if _described(field) != _described(expected):
            return f"`{field.name}` has {_described(field)}, not {_described(expected)}"
    if layout.time_unit != other.time_unit:
        return f"its times are in `{layout.time_unit}`, not in `{other.time_unit}`"
    if difference := _mesh_difference(layout.mesh, other.mesh):
        return f"the mesh of {names} {difference}"
    for field, weights, wanted in zip(layout.fields, layout.weights, other.weights, strict=True):
        if abs(weights - wanted).max() > WEIGHT_ROUNDING * abs(wanted).max():
            return f"`{field.name}` has other weights in its inner product"
    return None


def _described(field: Field) -> str:
    components = f" of {field.components} components" if field.components > 1 else ""
    unit = f" in {field.unit}" if field.unit else ""
    return f"{field.nodes} {field.location} values{components}{unit}"


def _mesh_difference(mesh: Mesh | None, other: Mesh | None) -> str | None:
    if mesh is None or other is None:
        return None if mesh is other else "is given for only one of them"
    if mesh.points.shape != other.points.shape:
        return f"has points of shape {mesh.points.shape}, not {other.points.shape}"
    distances = np.abs(mesh.points - other.points).max(axis=1)
    if distances.max() > POINT_ROUNDING * np.ptp(other.points, axis=0).max():
        worst = int(distances.argmax())
        here, there = (", ".join(f"{x:.8g}" for x in m.points[worst]) for m in (mesh, other))
        return f"has point {worst} at ({here}), not at ({there})"
    if len(mesh.cell_types) != len(other.cell_types):
        return f"has {len(mesh.cell_types)} cells, not {len(other.cell_types)}"
    if not np.array_equal(mesh.connectivity, other.connectivity):
        return "joins its points into other cells"
    return None
