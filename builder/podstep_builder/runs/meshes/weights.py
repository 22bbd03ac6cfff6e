"""The inner product of each field: a mass matrix, else the mesh's volumes, else uniform."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.meshes.cells import cell_measures
from podstep_builder.runs.run import Layout

_ASYMMETRY = 1e-6
_SINGULAR = 1e-10
_TRIAL_STEPS = 40


def layout_of(
    fields: Sequence[Field],
    mesh: Mesh | None = None,
    mass: sparse.csr_array | None = None,
    *,
    volumes: Array | None = None,
    time_unit: str = "",
) -> Layout:
    """Return the layout with the best inner product at hand.

    A mass matrix may be that of a whole snapshot, of one field, or of one component of each.
    """
    fields = tuple(fields)
    if mass is not None:
        return Layout(fields, _blocks(mass, fields), "mass matrix", mesh, time_unit)
    if mesh is not None and (lumped := volume_weights(mesh, volumes)) is not None:
        diagonals = [lumped[field.location] for field in fields]
        if all(len(d) == field.nodes for d, field in zip(diagonals, fields, strict=True)):
            weights = tuple(
                sparse.diags_array(np.repeat(diagonal, field.components), format="csr")
                for diagonal, field in zip(diagonals, fields, strict=True)
            )
            return Layout(fields, weights, "mesh volumes", mesh, time_unit)
    weights = tuple(sparse.eye_array(field.stop - field.start, format="csr") for field in fields)
    return Layout(fields, weights, "uniform", mesh, time_unit)


def volume_weights(mesh: Mesh, volumes: Array | None = None) -> dict[str, Array] | None:
    """Return the weight of each `point` and `cell`, or None if the mesh has no extent.

    A cell shares its volume equally among its points. Only cells of the highest dimension count,
    since an area cannot be added to a volume. What they do not reach gets the median weight.
    """
    measures, dimensions = cell_measures(mesh)
    if volumes is not None:
        measures = np.where(measures > 0, measures, np.abs(volumes))
    measures[dimensions < dimensions.max(initial=0)] = 0
    if not measures.any():
        return None
    sizes = np.diff(mesh.offsets)
    shares = np.repeat(measures / np.maximum(sizes, 1), sizes)
    lumped = np.bincount(mesh.connectivity, shares, len(mesh.points))
    return {
        location: np.where(weights > 0, weights, np.median(weights[weights > 0]))
        for location, weights in (("point", lumped), ("cell", measures))
    }


def checked_mass(matrix: Any, place: str) -> sparse.csr_array:
    """Return a dense or sparse matrix as CSR, if it is symmetric and positive definite."""
    if not sparse.issparse(matrix):
        matrix = np.asarray(matrix)
    if matrix.dtype.kind not in "fiu":
        raise PodstepError(f"{place}: the mass matrix has type {matrix.dtype}. It must be real.")
    if matrix.ndim == 1 or (matrix.ndim == 2 and 1 in matrix.shape):
        diagonal = matrix.toarray() if sparse.issparse(matrix) else matrix
        matrix = sparse.diags_array(diagonal.ravel().astype(np.float64))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise PodstepError(f"{place}: the mass matrix has shape {matrix.shape}. It must be square.")
    mass = sparse.csr_array(matrix, dtype=np.float64)
    if not np.isfinite(mass.data).all():
        raise PodstepError(f"{place}: the mass matrix has a NaN or an infinity. Assemble it again.")
    if (diagonal := mass.diagonal()).min() <= 0:
        raise PodstepError(
            f"{place}: the mass matrix has {diagonal.min():g} on the diagonal of row "
            f"{diagonal.argmin()}, so it is not positive definite. "
            "Export it before boundary conditions are applied."
        )
    if abs(mass - mass.T).max() > _ASYMMETRY * diagonal.max():
        raise PodstepError(
            f"{place}: the mass matrix is not symmetric. Export both of its triangles, "
            "before boundary conditions are applied."
        )
    mass = sparse.csr_array((mass + mass.T) / 2)
    if not _seems_definite(mass, diagonal):
        raise PodstepError(
            f"{place}: the matrix is not positive definite. "
            "Check that it is the mass matrix, and not the stiffness matrix."
        )
    return mass


def _seems_definite(mass: sparse.csr_array, diagonal: Array) -> bool:
    """Look for a direction without energy: the constant one, then those of conjugate gradients."""
    if mass.sum() <= _SINGULAR * diagonal.sum():
        return False
    residual = np.random.default_rng(0).standard_normal(len(diagonal)) * np.sqrt(diagonal)
    direction = residual / diagonal
    size = first_size = residual @ direction
    for _ in range(_TRIAL_STEPS):
        image = mass @ direction
        if (energy := direction @ image) <= _SINGULAR * (direction @ (diagonal * direction)):
            return False
        residual = residual - size / energy * image
        previous, size = size, residual @ (residual / diagonal)
        if size <= 1e-20 * first_size:
            break
        direction = residual / diagonal + size / previous * direction
    return True


def _blocks(mass: sparse.csr_array, fields: Sequence[Field]) -> tuple[sparse.csr_array, ...]:
    size = mass.shape[0]
    if len(fields) > 1 and size == fields[-1].stop:
        return tuple(mass[field.rows, field.rows] for field in fields)
    for field in fields:
        if size not in (field.nodes, field.stop - field.start):
            raise PodstepError(
                f"The mass matrix or the weights have {size} rows, but field `{field.name}` has "
                f"{field.nodes} nodes and a snapshot {fields[-1].stop} entries. Export them from "
                "the same mesh, with the boundary's nodes, or choose other fields with --field."
            )
    return tuple(
        mass
        if size == field.stop - field.start
        else sparse.csr_array(sparse.kron(mass, sparse.eye_array(field.components), format="csr"))
        for field in fields
    )
