"""A compressed run on the ensemble's layout. It is cached on its own, whatever the others are."""

from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep_builder.ensemble.hapod.compress import CompressedRun, compress
from podstep_builder.runs.layouts import is_alike, on_mesh
from podstep_builder.runs.missing import filled_in
from podstep_builder.runs.run import FullRun, Layout


def conformed(run: CompressedRun, name: str, own: Layout, layout: Layout) -> CompressedRun:
    """Return the run on `layout`, and count what that loses as left over."""
    if own is layout or layout.mesh is None or is_alike(own, layout):
        return run
    snapshots: Array = np.hstack([field.first + field.mix @ field.vectors for field in run.fields])
    lost = np.column_stack(
        [f.leftover / w.sum() for f, w in zip(run.fields, own.weights, strict=True)]
    )
    full = FullRun(name, own, run.parameters, run.times, run.inputs, snapshots, run.notes, lost)
    full = on_mesh(full, layout.mesh, layout.mesh.position_in(layout.fields) is not None)
    assert full.lost is not None
    names = [field.name for field in full.layout.fields]
    order = [names.index(field.name) for field in layout.fields]
    entries = np.r_[tuple(full.layout.fields[index].rows for index in order)]
    snapshots = filled_in(full, entries, layout.missing)
    found = compress(replace(full, layout=layout, snapshots=snapshots, lost=full.lost[:, order]))
    # The values no longer show how they were rounded when they were saved.
    saved = {field.name: part for field, part in zip(own.fields, run.fields, strict=True)}
    pairs = (
        (new, saved.get(f.name, new)) for f, new in zip(layout.fields, found.fields, strict=True)
    )
    fields = tuple(replace(new, noise=old.noise, rounding=old.rounding) for new, old in pairs)
    return replace(found, fields=fields)
