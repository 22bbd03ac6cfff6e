"""Runs on one layout, though their meshes differ in numbering, in shape or in fineness."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.errors import PodstepError
from podstep.space.mesh import POSITION, Mesh
from podstep.variables import Field
from podstep_builder.runs.meshes.cells import places_of
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.meshes.weights import layout_of
from podstep_builder.runs.missing import without_missing
from podstep_builder.runs.run import FullRun, Layout
from podstep_builder.text import listed, units_differ

WEIGHT_ROUNDING = 1e-3
"""Relative to the largest weight. Volumes of small cells magnify the rounding of points."""
REMEDY = (
    "Runs must have the same fields and units, on meshes that have the same cells or cover the "
    "same domain."
)


def layout_difference(layout: Layout, other: Layout) -> str | None:
    """Return why runs on `layout` cannot be put on `other`, if they cannot."""
    fields, wanted = _own_fields(layout), _own_fields(other)
    names, other_names = (listed(f.name for f in some) for some in (fields, wanted))
    if names != other_names:
        return f"its fields are {names}, not {other_names}"
    if units_differ(layout.time_unit, other.time_unit):
        return f"its times are in {layout.time_unit}, not in {other.time_unit}"
    transfer = Transfer(layout.mesh, other.mesh) if layout.mesh and other.mesh else None
    for field, expected in zip(fields, wanted, strict=True):
        carried = transfer and _is_on(field, transfer.mesh) and _is_on(expected, transfer.target)
        if _described(field, not carried) != _described(expected, not carried):
            return f"`{field.name}` has {_described(field)}, not {_described(expected)}"
        if units_differ(field.unit, expected.unit):
            return f"`{field.name}` is in {field.unit}, not in {expected.unit}"
        if transfer and carried and (obstacle := transfer.obstacle(field.location)):
            return f"the mesh of `{field.name}` {obstacle}"
    if (transfer and transfer.kind != "same") or not layout.weights:
        return None
    for field, expected in zip(fields, wanted, strict=True):
        if (layout.missing[field.rows] != other.missing[expected.rows]).any():
            return f"`{field.name}` lacks values at other {field.location}s"
        weights = other.weights[other.fields.index(expected)]
        gap = abs(layout.weights[layout.fields.index(field)] - weights).max()
        if gap > WEIGHT_ROUNDING * abs(weights).max():
            return f"`{field.name}` has other weights in its inner product"
    return None


def is_alike(layout: Layout, other: Layout) -> bool:
    """Whether runs on one of two layouts without a difference are on the other as they are."""
    if [field.name for field in layout.fields] != [field.name for field in other.fields]:
        return False
    return not (layout.mesh and other.mesh) or Transfer(layout.mesh, other.mesh).kind == "same"


def common_layout(layouts: Sequence[Layout]) -> Layout:
    """Return the first layout with the finest mesh, and with `position` if any shape differs."""
    finest = max(
        layouts,
        key=lambda layout: (
            len(layout.mesh.cell_types) or len(layout.mesh.points) if layout.mesh else 0
        ),
    )
    if (mesh := finest.mesh) is None or mesh.position_in(finest.fields):
        return finest
    others = ((layout.mesh, layout.fields) for layout in layouts if layout.mesh)
    if not any(m.position_in(fields) or Transfer(m, mesh).kind == "moved" for m, fields in others):
        return finest
    if POSITION in (field.name for field in finest.fields):
        raise PodstepError(
            f"The runs differ in shape, and `{POSITION}` is taken. Rename that field."
        )
    position = _position(mesh, finest.fields[-1].stop)
    weights = finest.weights + layout_of([position], mesh).weights
    return replace(finest, fields=(*finest.fields, position), weights=weights)


def on_mesh(run: FullRun, mesh: Mesh, positioned: bool) -> FullRun:
    """Return a run on another mesh, with its own shape as the last field if `positioned`.

    The weights that it gets are uniform, and only tell what is missing.
    """
    own = run.layout.mesh or mesh
    transfer, count = Transfer(own, mesh), len(run.times)
    given = own.position_in(run.layout.fields)
    fields, parts, losses, notes = list[Field](), [], [], []
    for field in (*_own_fields(run.layout), *([given] if given else [])):
        values = np.where(run.layout.missing[field.rows], np.nan, run.snapshots[:, field.rows])
        lost = np.zeros(count) if run.lost is None else run.lost[:, run.layout.fields.index(field)]
        if _is_on(field, own) and transfer.kind == "other":
            if obstacle := transfer.obstacle(field.location):
                raise PodstepError(
                    f"Run {run.name}: the mesh of `{field.name}` {obstacle}. {REMEDY}"
                )
            by_node = values.reshape(count, field.nodes, -1).swapaxes(0, 1).reshape(field.nodes, -1)
            moved, squares = transfer(by_node, field.location)
            values = moved.reshape(len(moved), count, -1).swapaxes(0, 1).reshape(count, -1)
            lost = lost + squares.reshape(count, -1).mean(axis=1)
            notes.append(_note(transfer, field.location))
        start = fields[-1].stop if fields else 0
        fields.append(replace(field, start=start, stop=start + values.shape[1]))
        parts.append(values)
        losses.append(lost)
    if positioned and not given:
        points = places_of(own if transfer.kind == "moved" else mesh, "point")
        if points[:, mesh.points.shape[1] :].any():
            raise PodstepError(f"Run {run.name}: its mesh leaves the line or plane of the first.")
        fields.append(_position(mesh, fields[-1].stop))
        parts.append(np.tile(points[:, : mesh.points.shape[1]].ravel(), (count, 1)))
        losses.append(np.zeros(count))
        notes.append(
            f"The runs differ in shape, so where the points lie is the field `{POSITION}`."
        )
    layout = replace(layout_of(fields, time_unit=run.layout.time_unit), mesh=mesh)
    run = replace(run, layout=layout, snapshots=np.hstack(parts), lost=np.column_stack(losses))
    return replace(without_missing(run), notes=(*run.notes, *dict.fromkeys(notes)))


def _note(transfer: Transfer, location: str) -> str:
    if not transfer.interpolates(location):
        return f"Runs that number their {location}s otherwise were put in one order."
    return (
        f"Runs on other meshes were interpolated onto one of {transfer.target.count(location):,} "
        f"{location}s. What that loses counts in their error."
    )


def _position(mesh: Mesh, start: int) -> Field:
    return Field(POSITION, "", start, start + mesh.points.size, mesh.points.shape[1])


def _own_fields(layout: Layout) -> list[Field]:
    position = layout.mesh.position_in(layout.fields) if layout.mesh else None
    return [field for field in layout.fields if field != position]


def _is_on(field: Field, mesh: Mesh) -> bool:
    return field.nodes == mesh.count(field.location)


def _described(field: Field, counted: bool = True) -> str:
    components = f" of {field.components} components" if field.components > 1 else ""
    return f"{field.nodes if counted else ''} {field.location} values{components}"
