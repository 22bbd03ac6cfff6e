"""Carry values from one mesh to another."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from podstep.arrays import Array, Indices, Mask
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import places_of
from podstep_builder.runs.meshes.interpolation import interpolation
from podstep_builder.runs.meshes.matching import domain_difference, renumbering, same_cells, shift
from podstep_builder.runs.meshes.weights import volume_weights


class Transfer:
    """From `mesh` to `target`. Values are (points or cells, any), and NaN where missing."""

    def __init__(self, mesh: Mesh, target: Mesh) -> None:
        self.mesh, self.target = mesh, target
        self._orders: dict[str, Indices | None] = {}
        self._matrices: dict[tuple[str, bytes], tuple[sparse.csr_array, sparse.csr_array]] = {}

    @cached_property
    def kind(self) -> Literal["same", "moved", "other"]:
        """Values keep their numbers unless the mesh is another."""
        if self.mesh is self.target:
            return "same"
        if not same_cells(self.mesh, self.target):
            return "other"
        if shift(self.mesh, self.target) <= 1:
            return "same"
        # A grid with an axis reversed has the same cells too.
        order = self._order("point")
        return "moved" if order is None or (np.diff(order) == 1).all() else "other"

    def interpolates(self, location: str) -> bool:
        return self.kind == "other" and self._order(location) is None

    def obstacle(self, location: str) -> str | None:
        """Say why values cannot be carried over, if they cannot."""
        if not self.interpolates(location):
            return None
        if not self.target.count(location):
            return "has cells, where the other has only points"
        return f"has other cells, and {self._outside}" if self._outside else None

    def __call__(self, values: NDArray[Any], location: str) -> tuple[NDArray[Any], Array]:
        """Return the values on the target, and for each column the mean square of what is lost.

        That is how far they are from themselves once they are interpolated back.
        """
        if not self.interpolates(location):
            order = self._order(location) if self.kind == "other" else slice(None)
            return values[order], np.zeros(values.shape[1])
        present = np.isfinite(values).all(axis=1)
        if not present.any():
            return np.full((self.target.count(location), values.shape[1]), np.nan), values[0] * 0
        there, back = self._there_and_back(location, present)
        moved = there @ values
        reached = np.isfinite(moved).all(axis=1) & (there.sum(axis=1) > 0)
        moved[~reached] = np.nan
        weights = self._volumes[location][present] if self._volumes else None
        return moved, np.average((back @ moved - values)[present] ** 2, axis=0, weights=weights)

    def _there_and_back(self, location: str, present: Mask) -> tuple[sparse.csr_array, ...]:
        key = location, present.tobytes()
        if key not in self._matrices:
            ours, theirs = places_of(self.mesh, location), places_of(self.target, location)
            # A place is missing on the target if the nearest one is missing here.
            reached = present[KDTree(ours).query(theirs)[1]]
            there = interpolation(self.mesh, location, present, theirs)
            there = sparse.csr_array(there.multiply(reached[:, None]))
            self._matrices[key] = there, interpolation(self.target, location, reached, ours)
        return self._matrices[key]

    def _order(self, location: str) -> Indices | None:
        if location not in self._orders:
            self._orders[location] = renumbering(self.mesh, self.target, location)
        return self._orders[location]

    @cached_property
    def _outside(self) -> str | None:
        return domain_difference(self.mesh, self.target)

    @cached_property
    def _volumes(self) -> dict[str, Array] | None:
        return volume_weights(self.mesh)
