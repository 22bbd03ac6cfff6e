"""Least squares among operators that can only lose energy, by ADMM.

Boyd, Parikh, Chu, Peleato and Eckstein, Distributed optimization and statistical learning via the
alternating direction method of multipliers (2011). The equations are taken as

    rate @ (I + mass) = x @ sum(coefficient[t] * K[t]) + ...

where the mass is symmetric and positive semidefinite, and the symmetric part of each K[t] is
negative semidefinite. No coefficient is negative, so x (I + mass) x^T cannot grow unforced, at any
parameters and however the inputs switch. A K[t] may be held symmetric too, as conduction's is.
That ties what the runs cannot show of it to what they can.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from podstep.arrays import Array, Mask
from podstep_builder.fit.continuous.anderson import Anderson

ITERATIONS = 30, 100
"""The fewest and the most in a round. The next round goes on from where this one stopped."""
ROUND_WORK = 3e9
GRADING = 0.42
"""The power of a direction's variance that weighs it in the projection."""
PENALTY = 0.04
RELAXATION = 1.7
MEMORY = 8
"""These four set only the speed, and were found by trial."""


@dataclass(frozen=True, eq=False)
class Iterate:
    blocks: Array
    """(terms + 1, rank, rank): each K[t], and then minus the mass."""
    multipliers: Array

    @property
    def mass(self) -> Array:
        """With the identity."""
        mass: Array = np.eye(self.blocks.shape[1]) - self.blocks[-1]
        return mass


def dissipative(
    gram: Array, moments: Array, metric: Array, skewed: Mask, last: Iterate | None
) -> Iterate:
    """Lower `trace((W^T gram W - 2 W^T moments) metric)`, where W is the blocks one above another.

    Only those that are `skewed` may have a skew part.
    """
    rank, count = len(metric), len(skewed)
    variances, directions = eigh(gram[:rank, :rank], metric)
    # In these coordinates the metric is diagonal, and all the columns share one decomposition.
    weights = np.maximum(variances / variances.max(), 1e-16) ** GRADING
    turn = directions / np.sqrt(weights)
    sizes = np.diag(gram).reshape(count, rank).sum(axis=1)
    sizes = np.sqrt(np.append(sizes[:-1] / sizes[0], 1))[:, None, None]
    turns, back = turn / sizes, np.linalg.inv(turn)
    half = (turns.swapaxes(1, 2) @ gram.reshape(count, rank, -1)).reshape(gram.shape)
    turned = (turns.swapaxes(1, 2) @ half.T.reshape(count, rank, -1)).reshape(gram.shape)
    penalty = PENALTY * np.exp(np.log(np.diag(turned)[:rank].clip(1e-300) / weights).mean())
    values, vectors = np.linalg.eigh(turned)
    pull = turns.swapaxes(1, 2) @ (moments @ metric @ turn).reshape(count, rank, rank)
    pull, divisors = vectors.T @ pull.reshape(-1, rank), values.clip(0)[:, None] / weights + penalty
    blocks: Array = np.zeros((count, rank, rank))
    point = blocks
    if last:
        blocks = sizes * (back @ last.blocks @ back.T)
        point = blocks + turn.T @ last.multipliers @ turns / penalty
    mixing = Anderson(MEMORY)
    for _ in range(iterations(count, rank)):
        anchored = pull + penalty * (vectors.T @ (2 * blocks - point).reshape(-1, rank))
        free = (vectors @ (anchored / divisors)).reshape(blocks.shape)
        point = mixing.mixed(point, point + RELAXATION * (free - blocks))
        blocks = _projected(point, skewed)
    return Iterate(turns @ blocks @ turn.T, penalty * sizes * (back.T @ (point - blocks) @ back))


def iterations(count: int, rank: int) -> int:
    """Return how many a round takes: more where they are cheap."""
    return int(np.clip(ROUND_WORK / _iteration_work(count, rank), *ITERATIONS))


def work_of(count: int, rank: int) -> float:
    """Return the work of a round on so many blocks."""
    return 6.0 * (count * rank) ** 3 + iterations(count, rank) * _iteration_work(count, rank)


def _iteration_work(count: int, rank: int) -> float:
    return 6e6 + count * rank**2 * (3.0 * count * rank + 6000)


def _projected(blocks: Array, skewed: Mask) -> Array:
    symmetric = (blocks + blocks.swapaxes(1, 2)) / 2
    values, vectors = np.linalg.eigh(symmetric)
    losing: Array = (vectors * np.minimum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
    return losing + skewed[:, None, None] * (blocks - symmetric)
