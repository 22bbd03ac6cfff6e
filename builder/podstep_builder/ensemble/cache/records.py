"""Compressed runs and layouts, to and from the records that the cache holds."""

import hashlib
from dataclasses import asdict, astuple
from itertools import islice
from weakref import WeakKeyDictionary

from scipy import sparse

from podstep.space.mesh import mesh_from_arrays
from podstep.variables import Field
from podstep_builder.ensemble.hapod.compress import CompressedField, CompressedRun
from podstep_builder.ensemble.hapod.rounding import Rounding
from podstep_builder.runs.cache import Record
from podstep_builder.runs.run import Layout

VERSION = 3
"""Part of every key. Raise it when these records, or the way runs are compressed, change."""

_digests: WeakKeyDictionary[Layout, str] = WeakKeyDictionary()


def run_record(run: CompressedRun, layout_digest: str) -> Record:
    arrays = [run.parameters, run.times, run.inputs]
    for field in run.fields:
        arrays += [field.first, field.vectors, field.energies, field.mix, field.leftover]
    rounding = [(field.noise, *astuple(field.rounding)) for field in run.fields]
    return Record({"layout": layout_digest, "rounding": rounding, "notes": run.notes}, arrays)


def run_from(record: Record) -> tuple[CompressedRun, str]:
    """Return the run, and the digest of its layout."""
    arrays = iter(record.arrays)
    parameters, times, inputs = islice(arrays, 3)
    fields = []
    for noise, single, digits in record.values["rounding"]:
        first, vectors, energies, mix, leftover = islice(arrays, 5)
        rounding = Rounding(single, digits)
        fields.append(CompressedField(first, vectors, energies, mix, leftover, noise, rounding))
    run = CompressedRun(parameters, times, inputs, tuple(fields), tuple(record.values["notes"]))
    return run, record.values["layout"]


def layout_record(layout: Layout) -> Record:
    arrays = [part for w in layout.weights for part in (w.data, w.indices, w.indptr)]
    mesh = layout.mesh.arrays() if layout.mesh else {}
    fields = [
        asdict(f) | {"start": int(f.start), "stop": int(f.stop), "components": int(f.components)}
        for f in layout.fields
    ]
    return Record(
        [fields, layout.weights_origin, layout.time_unit, [*mesh]], [*arrays, *mesh.values()]
    )


def layout_digest(layout: Layout) -> str:
    """Return a name for the layout's content, so that it travels and is stored only once."""
    if layout not in _digests:
        digest = hashlib.sha256()
        for chunk in layout_record(layout).chunks():
            digest.update(chunk)
        _digests[layout] = digest.hexdigest()
    return _digests[layout]


def layout_from(record: Record) -> Layout:
    described, weights_origin, time_unit, names = record.values
    fields = tuple(Field(**values) for values in described)
    arrays = iter(record.arrays)
    weights = tuple(
        sparse.csr_array(tuple(islice(arrays, 3)), shape=(field.stop - field.start,) * 2)
        for field in fields
    )
    mesh = mesh_from_arrays(dict(zip(names, arrays, strict=True))) if names else None
    return Layout(fields, weights, weights_origin, mesh, time_unit)
