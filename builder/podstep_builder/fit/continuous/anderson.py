"""Anderson's acceleration of a fixed-point iteration, as in Walker and Ni (2011)."""

from dataclasses import dataclass, field

import numpy as np

from podstep.arrays import Array

RIDGE = 1e-8
"""Moves that are nearly parallel must not cancel with large shares."""


@dataclass(eq=False)
class Anderson:
    memory: int
    _images: list[Array] = field(default_factory=list)
    _moves: list[Array] = field(default_factory=list)

    def mixed(self, point: Array, image: Array, gram: Array | None = None) -> Array:
        """Return the mixture of the latest images that should move least, in the norm of `gram`."""
        self._images = [*self._images[1 - self.memory :], image.ravel()]
        self._moves = [*self._moves[1 - self.memory :], image - point]
        moves = np.array(self._moves)
        effects = moves if gram is None else gram @ moves
        overlaps = moves.reshape(len(moves), -1) @ effects.reshape(len(moves), -1).T
        overlaps += np.diag(RIDGE * np.diag(overlaps) + 1e-300)
        shares = np.linalg.solve(overlaps, np.ones(len(moves)))
        return np.reshape(shares / shares.sum() @ np.array(self._images), image.shape)
