"""Find linear relations among features that held in every training step, and need not have.

A fit cannot tell the true system from one that differs by a multiple of such a relation. This is
the lack of persistent excitation, in the words of system identification.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from podstep.arrays import Array, Indices
from podstep.program.expressions import Rows

THIN = 0.1
"""A relation holds if training strays from it by this share of what other runs would."""
MARGIN = 3.0
"""A step may stray this many times as far as any held-out one did. Error grows in proportion."""
LEAST_SLACK = 1e-4
"""Of a scaled value. A host's own arithmetic in float32 may be off by nearly as much."""
FOLDS = 4
TELLING = 0.05
"""A relation is checked only if at least this share of the other steps break it."""


@dataclass(frozen=True, eq=False)
class Relations:
    """`(features - centre) @ weights` stays within `slack` of zero, where others reach 1."""

    centre: Array
    weights: Array
    slack: float

    def squared_miss(self, features: Rows) -> Rows:
        misses = features @ self.weights - self.centre @ self.weights
        squares, count = misses * misses, self.weights.shape[1]
        total: Rows = squares @ np.ones((count, 1)) if count > 1 else squares
        return total

    def depth(self, features: Rows) -> Rows:
        """Return (..., 1), above 0 where the relations are broken."""
        depth: Rows = self.squared_miss(features) - self.slack**2
        return depth


def relations_of(
    trained: Array,
    groups: Indices,
    others: Array,
    least: float,
    blur: Array | float = 0.0,
    margin: float = MARGIN,
) -> Relations | None:
    """Return what held for the `trained` features (steps, features) but not for the `others`.

    `groups` number the steps that are held out together. `blur` is the size of each feature's own
    error, below which it tells nothing. The slack is at least `least`.
    """
    if min(len(trained), len(others)) <= 2 * trained.shape[1]:
        return None
    whole = _thinnest(trained, others, blur, None)
    if not (count := whole.weights.shape[1]):
        return None
    misses = [whole.squared_miss(trained).max()]
    for held in (groups % FOLDS == fold for fold in range(FOLDS)):
        if held.any() and not held.all():
            rest = _thinnest(trained[~held], others, blur, count)
            misses.append(rest.squared_miss(trained[held]).max())
    found = Relations(whole.centre, whole.weights, max(margin * np.sqrt(max(misses)), least))
    return found if np.mean(found.depth(others) > 0) >= TELLING else None


def _thinnest(trained: Array, others: Array, blur: Array | float, count: int | None) -> Relations:
    centre = trained.mean(axis=0)
    here, there = ((x - centre).T @ (x - centre) / len(x) for x in (trained, others))
    sizes = np.sqrt(np.diag(here + there))
    sizes = np.where(sizes > 0, sizes, 1.0)
    # Rounding to float32 blurs every feature, and keeps the weights from growing without need.
    here = here / np.outer(sizes, sizes) + np.diag(np.square(blur / sizes) + 1e-10)
    shares, directions = eigh(here, here + there / np.outer(sizes, sizes))
    count = int(np.sum(shares < THIN**2)) if count is None else count
    return Relations(centre, directions[:, :count] / sizes[:, None] / np.sqrt(count or 1), 0.0)
