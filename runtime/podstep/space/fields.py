"""Between coefficients and values on the mesh."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from podstep import limits
from podstep.arrays import Array
from podstep.bundle import Bundle
from podstep.errors import PodstepError
from podstep.replay.arguments import Values, has_names, in_order, numbers, unknown_name
from podstep.surrogate import Space, Weights
from podstep.variables import Field

Choice: TypeAlias = int | slice | ArrayLike | None
"""Some of the steps or nodes, as numpy would index them. None is all."""

_PIECE = 2**16
_SMALL = 2**12


def space_of(bundle: Bundle) -> Space:
    """Return the bundle's space, which the caller cannot do without."""
    space = bundle.space
    if space is None:
        raise PodstepError(
            f"{bundle.origin} was exported without its field, so it has only outputs and "
            "coefficients. Load the full bundle to work with snapshots."
        )
    return space


def choose(array: Array, choice: Any, what: str) -> Array:
    """Return some of the steps or nodes, which lie along the first axis."""
    if choice is None:
        return array
    try:
        if not isinstance(choice, slice):
            choice = np.asarray(choice) if np.size(choice) else np.zeros(0, int)
        if isinstance(choice, slice) or choice.ndim < 2:
            chosen: Array = array[choice]
            return chosen
    except (IndexError, TypeError, ValueError):
        pass
    raise PodstepError(
        f"Cannot take the {what} {repr(choice)[:80]} of {len(array):,}. Give whole numbers from "
        f"0 to {len(array) - 1}, a slice or a mask."
    )


def reconstruct(bundle: Bundle, coefficients: Array, name: str | None, nodes: Choice) -> Array:
    """Return `reference + basis @ coefficients` for one field or all, at some nodes or all."""
    space = space_of(bundle)
    basis, reference, rank = space.basis, space.reference, space.basis.shape[1]
    if name is None and nodes is None and max(basis.size, coefficients.size) <= _SMALL:
        # One product, because here converting and adding the reference would cost more than it.
        rows = np.empty((*coefficients.shape[:-1], rank + 1))
        rows[..., :rank], rows[..., rank] = coefficients, 1.0
        return rows @ space.affine
    basis, reference = _part(bundle, basis, name, nodes), _part(bundle, reference, name, nodes)
    count = coefficients.size // rank * reference.size
    try:
        if count > limits.VALUES:
            raise MemoryError
        rows = coefficients.reshape(-1, rank).astype(basis.dtype, copy=False)
        # The sum is in float64, where an offset such as 101325 Pa costs the deviation no digits.
        values: Array = (rows @ basis.reshape(-1, rank).T).astype(np.float64, copy=False)
    except MemoryError:
        raise PodstepError(
            f"The field would have {count:,} values, which is past the free memory or the limit "
            f"of {limits.VALUES:,}. Ask for part of it with steps= or nodes=."
        ) from None
    values += reference.reshape(-1)
    return values.reshape(coefficients.shape[:-1] + reference.shape)


def deviation(bundle: Bundle, factor: Array, name: str | None, nodes: Choice) -> Array:
    """Return the standard deviation of `reconstruct`, if the covariance is `factor.T @ factor`."""
    space = space_of(bundle)
    basis = _part(bundle, space.basis, name, nodes)
    rows = basis.reshape(-1, basis.shape[-1])
    sizes = np.zeros(len(rows))
    for some in _pieces(len(rows), _PIECE):
        sizes[some] = np.linalg.norm(rows[some] @ factor.T, axis=1)
    lost = 0.0 if space.truncation is None else _part(bundle, space.truncation, name, nodes)
    total: Array = np.hypot(sizes.reshape(basis.shape[:-1]), lost)
    return total + 0 * _part(bundle, space.reference, name, nodes)  # NaN where there is no value.


def _part(bundle: Bundle, array: Array, name: str | None, nodes: Choice) -> Array:
    """Return some nodes of one field or of all, from an array with a row for each entry."""
    if name is not None:
        fields = bundle.compact.description.fields
        field = next((field for field in fields if field.name == name), None)
        if field is None:
            raise unknown_name("field", name, [field.name for field in fields])
        array = array[field.rows].reshape(*_shape(field), *array.shape[1:])
    return choose(array, nodes, "nodes")


def snapshots_of(values: Values, fields: Sequence[Field], space: Space) -> Array:
    """Return snapshots (..., entries), from stacked ones or from each field by its name."""
    if has_names(values):
        given = in_order(values, [field.name for field in fields], "field")
        parts = [_entries(part, field) for part, field in zip(given, fields, strict=True)]
        batches = {part.shape[:-1] for part in parts} - {()}
        if len(batches) > 1:
            raise PodstepError(f"The fields have the leading axes {batches}. Give them the same.")
        batch = max(batches, default=())
        snapshots = np.concatenate([np.broadcast_to(p, batch + p.shape[-1:]) for p in parts], -1)
    elif len(fields) == 1:
        snapshots = _entries(values, fields[0])
    else:
        snapshots = numbers(values, "A snapshot")
        if snapshots.shape[-1:] != (fields[-1].stop,):
            raise PodstepError(
                f"The snapshot has the shape {snapshots.shape}, but the model's has "
                f"{fields[-1].stop} entries. Stack the fields on the last axis, or name each."
            )
    if (bad := ~(np.isfinite(snapshots) | np.isnan(space.reference))).any():
        place = np.argwhere(bad)[0].tolist()
        raise PodstepError(f"The snapshot is not finite at {place}. Give finite numbers.")
    return snapshots


def project(space: Space, snapshots: Array) -> tuple[Array, Array]:
    """Return the nearest coefficients, and the norm of each snapshot's deviation."""
    flat = snapshots.reshape(-1, len(space.reference))
    coefficients, norms = np.zeros((len(flat), space.basis.shape[1])), np.zeros(len(flat))
    for some in _pieces(len(flat), max(1, 64 * _PIECE // len(space.weights.values))):
        deviation = flat[some] - space.reference
        deviation[:, np.isnan(space.reference)] = 0
        weighted = _weighted(space.weights, deviation)
        norms[some] = np.sqrt(np.abs(np.einsum("ij,ij->i", weighted, deviation)))
        # In pieces, because a basis in float32 is converted on the way.
        for rows in _pieces(len(space.reference), _PIECE):
            coefficients[some] += weighted[:, rows] @ space.basis[rows]
    if space.inverse_gram is not None:
        coefficients = coefficients @ space.inverse_gram
    batch = snapshots.shape[:-1]
    return coefficients.reshape(*batch, space.basis.shape[1]), norms.reshape(batch)


def _pieces(total: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, total, size))


def _weighted(weights: Weights, rows: Array) -> Array:
    if weights.columns is None or weights.row_starts is None:
        return rows * weights.values
    # `reduceat` would give an empty row of the matrix the next row's first term.
    filled = np.flatnonzero(np.diff(weights.row_starts))
    result = np.zeros_like(rows)
    terms = rows[:, weights.columns] * weights.values
    result[:, filled] = np.add.reduceat(terms, weights.row_starts[filled], axis=1)
    return result


def _shape(field: Field) -> tuple[int, ...]:
    return (field.nodes,) if field.components == 1 else (field.nodes, field.components)


def _entries(values: object, field: Field) -> Array:
    array, size = numbers(values, f"The field {field.name!r}"), field.stop - field.start
    if not array.ndim:
        return np.full(size, array)
    if array.shape[-1] == size:
        return array
    if array.shape[-2:] == (field.nodes, field.components):
        return array.reshape(*array.shape[:-2], size)
    raise PodstepError(
        f"The field {field.name!r} has the shape {array.shape}, but the model's has "
        f"{_shape(field)}. Give a value for each node, with any batch axis first."
    )
