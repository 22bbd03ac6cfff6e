"""Entries that never have a value: outside the domain, on land, or on another part."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from podstep.arrays import Array, Indices, Mask
from podstep.errors import PodstepError
from podstep_builder.runs.run import FullRun, Layout

FILL = 1e20
"""The smallest of the usual fill values. netCDF's own is 9.97e36, and that of Ansys 2^100."""
FAR_ABOVE = 1e6
"""A fill value dwarfs the field, where a density of 1e20 on a boundary does not."""


def without_missing(run: FullRun) -> FullRun:
    """Return the run with no weight, and the value 0, where it is always NaN or a fill value."""
    missing = np.concatenate([_missing(run.snapshots[:, f.rows]) for f in run.layout.fields])
    if not missing.any():
        return run
    notes = tuple(
        f"`{f.name}` has no value at {count // f.components:,} of {f.nodes:,} {f.location}s. They "
        "are left out, and given back as NaN."
        for f in run.layout.fields
        if (count := np.count_nonzero(missing[f.rows]))
    )
    snapshots = np.where(missing, 0, run.snapshots)
    return replace(
        run, layout=masked(run.layout, missing), snapshots=snapshots, notes=run.notes + notes
    )


def masked(layout: Layout, missing: Mask) -> Layout:
    kept = (sparse.diags_array(1.0 * ~missing[field.rows]) for field in layout.fields)
    weights = (sparse.csr_array(k @ w @ k) for k, w in zip(kept, layout.weights, strict=True))
    return replace(layout, weights=tuple(weights))


def _missing(values: NDArray[Any]) -> Mask:
    """A field without any value is a fault, which the check for NaN then reports."""
    absent: Mask = np.isnan(values[0])
    filled = np.isfinite(values[0]) & (np.abs(values[0]) >= FILL * (1 - 1e-6))
    largest = 0.0
    # One time after another, so that no mask as large as the run is made.
    for snapshot in values if (absent | filled).any() else ():
        absent &= np.isnan(snapshot)
        filled &= snapshot == values[0]
        largest = max(largest, float(np.abs(snapshot[~(absent | filled)]).max(initial=0)))
    absent |= filled & (np.abs(values[0]) > FAR_ABOVE * largest)
    return absent & ~absent.all()


def filled_in(run: FullRun, entries: Indices, missing: Mask) -> Array:
    """Return these entries of a run, with 0 where they are to be `missing`."""
    if (lacking := entries[run.layout.missing[entries] & ~missing]).size:
        field = next(field for field in run.layout.fields if lacking[0] < field.stop)
        raise PodstepError(
            f"Run {run.name}: `{field.name}` has no value at {field.location} "
            f"{(lacking[0] - field.start) // field.components}, where other runs have one. "
            "All runs must lack the same values."
        )
    return np.where(missing, 0, run.snapshots[:, entries])
