"""Telling whether two runs mean the same by the entries of their snapshots."""

from podstep.variables import Field
from podstep_builder.runs.meshes.blocks import mesh_difference
from podstep_builder.runs.run import Layout
from podstep_builder.text import units_differ

WEIGHT_ROUNDING = 1e-3
"""Relative to the largest weight. Volumes of small cells magnify the rounding of points."""


def layout_difference(layout: Layout, other: Layout) -> str | None:
    """Return how `layout` differs from `other` by more than rounding, if it does."""
    names, other_names = (", ".join(f"`{f.name}`" for f in x.fields) for x in (layout, other))
    if names != other_names:
        return f"its fields are {names}, not {other_names}"
    for field, expected in zip(layout.fields, other.fields, strict=True):
        if _described(field) != _described(expected):
            return f"`{field.name}` has {_described(field)}, not {_described(expected)}"
        if units_differ(field.unit, expected.unit):
            return f"`{field.name}` is in {field.unit}, not in {expected.unit}"
    if units_differ(layout.time_unit, other.time_unit):
        return f"its times are in {layout.time_unit}, not in {other.time_unit}"
    if layout.mesh and other.mesh and (difference := mesh_difference(layout.mesh, other.mesh)):
        return f"the mesh of {names} {difference}"
    for field, weights, wanted in zip(layout.fields, layout.weights, other.weights, strict=False):
        if abs(weights - wanted).max() > WEIGHT_ROUNDING * abs(wanted).max():
            return f"`{field.name}` has other weights in its inner product"
    return None


def _described(field: Field) -> str:
    components = f" of {field.components} components" if field.components > 1 else ""
    return f"{field.nodes} {field.location} values{components}"
