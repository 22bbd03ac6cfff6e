"""The first stage of the POD: one run, reduced to a few vectors where it was solved."""

from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array
from podstep_builder.ensemble.hapod.frame import Frame, leading_directions, most_columns
from podstep_builder.ensemble.hapod.product import InnerProduct, combine, inner_products
from podstep_builder.ensemble.hapod.rounding import Rounding, find_rounding, rounding_noise
from podstep_builder.runs.run import FullRun

ACCURACY = 1e-7
"""Relative to the run's movement. It owes nothing to the fit, so the cache serves every fit."""
BATCH = 256
"""The most snapshots in one Gram matrix, whose cost grows with the cube of their number."""


@dataclass(frozen=True, eq=False)
class CompressedField:
    """`snapshots = first + mix @ vectors`, but for `leftover`. The first row of `mix` is zero."""

    first: Array
    vectors: Array
    """(count, entries), orthogonal in the field's inner product."""
    energies: Array
    """(count,): the squared norm of each vector."""
    mix: Array
    """(times, count)"""
    leftover: Array
    """(times,): the squared norm of what is left out."""
    noise: float
    """The energy, over all times, that rounding of the snapshots can explain."""
    rounding: Rounding


@dataclass(frozen=True, eq=False)
class CompressedRun:
    """A run without its layout, which is large and the same for all."""

    parameters: Array
    times: Array
    inputs: Array
    fields: tuple[CompressedField, ...]
    notes: tuple[str, ...]


def compress(run: FullRun) -> CompressedRun:
    """Return each field's deviation from its first snapshot, to within `ACCURACY`."""
    most = most_columns(run.snapshots.shape[1])
    fields = tuple(
        _compress_field(run.snapshots[:, field.rows], product, most)
        for field, product in zip(run.layout.fields, inner_products(run.layout), strict=True)
    )
    if run.lost is not None:
        lost = run.lost * [weights.sum() for weights in run.layout.weights]
        fields = tuple(replace(f, leftover=f.leftover + lost[:, k]) for k, f in enumerate(fields))
    parameters, times, inputs = (
        np.array(values, dtype=np.float64) for values in (run.parameters, run.times, run.inputs)
    )
    return CompressedRun(parameters, times, inputs, fields, run.notes)


def _compress_field(snapshots: Array, product: InnerProduct, most: int) -> CompressedField:
    first, later = snapshots[0].astype(np.float64), snapshots[1:]
    rounding, noise = find_rounding(first), 0.0
    if len(later):
        rounding, noise = rounding_noise(first, later, product.diagonal)
    noise *= len(later)
    if all(rounding.explains(first, snapshot) for snapshot in later[::-1]):
        # Its noise is not counted as left over: the field has no size to measure that against.
        still = np.zeros((0, len(first))), np.zeros(0), np.zeros((len(snapshots), 0))
        return CompressedField(first, *still, np.zeros(len(snapshots)), noise, rounding)
    reduce = _at_once if len(later) <= BATCH else _in_batches
    vectors, energies, mix, sizes = reduce(first, later, product, noise, most)
    leftover = np.pad(np.maximum(sizes - mix**2 @ energies, 0), (1, 0))
    mix = np.pad(np.ascontiguousarray(mix), ((1, 0), (0, 0)))
    return CompressedField(first, vectors, energies, mix, leftover, noise, rounding)


def _at_once(
    first: Array, later: Array, product: InnerProduct, noise: float, most: int
) -> tuple[Array, Array, Array, Array]:
    """The method of snapshots. Also return the squared norm of each deviation."""
    gram = product(later, offset=first)
    energies, mix = leading_directions(gram, _allowed(gram, noise), most)
    # Dividing by the singular values would magnify the Gram matrix's rounding. Left unscaled,
    # the vectors are an orthogonal transform of the snapshots, and lose no digit.
    vectors = combine(np.ascontiguousarray(mix.T), later, first)
    return vectors, energies.copy(), mix, gram.diagonal()


def _in_batches(
    first: Array, later: Array, product: InnerProduct, noise: float, most: int
) -> tuple[Array, Array, Array, Array]:
    """The same for a long run, at a cost that is linear in its length."""
    frame, sizes = Frame(product, most), []
    for batch in np.array_split(later, -(-2 * len(later) // BATCH)):
        deviations = batch - first
        gram = product(deviations)
        allowed = _allowed(gram, noise * len(batch) / len(later))
        frame.add(deviations, gram, np.eye(len(batch)), allowed, weight=1.0)
        sizes.append(gram.diagonal().copy())
    vectors = frame.finish()
    return vectors, np.ones(len(vectors)), product(later, vectors, first), np.concatenate(sizes)


def _allowed(gram: Array, noise: float) -> float:
    energy = float(np.trace(gram))
    return min(max(ACCURACY**2 * energy, noise), energy / 4)
