"""Quadratic and cubic terms in the leading modes, which level off beyond the training runs."""

import heapq
from functools import reduce
from operator import mul

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, concatenate, constant, port

ROOM = 1.5
"""A coefficient acts in full up to this many times as far from the middle as any run took it."""


def bounded_state(states: Array, count: int) -> Expression:
    """Return the leading coefficients, kept near those of these states (..., rank)."""
    seen = states.reshape(-1, states.shape[-1])[:, :count]
    middle, half = (seen.max(axis=0) + seen.min(axis=0)) / 2, ROOM * np.ptp(seen, axis=0) / 2
    leading = port("state", states.shape[-1])[:count]
    return ((leading - middle) * (1 / (half + 1e-30))).map("clip") * half + middle


def products(states: Array, degree: int, count: int) -> Expression:
    """Return the `count` monomials of degree 2 to `degree` that are largest in these states."""
    spreads = states.reshape(-1, states.shape[-1]).std(axis=0)
    chosen = _largest(np.minimum.accumulate(spreads / spreads[0]), degree, count)
    if not chosen:
        return constant([])
    leading = bounded_state(states, 1 + max(map(max, chosen))).computed()
    groups = [np.array([row for row in chosen if len(row) == d]) for d in range(2, degree + 1)]
    return concatenate(
        [reduce(mul, (leading[modes] for modes in group.T)) for group in groups if group.size]
    )


def _largest(sizes: Array, degree: int, count: int) -> list[tuple[int, ...]]:
    queue = [(-1.0, (0,) * d) for d in range(2, degree + 1)]
    chosen: list[tuple[int, ...]] = []
    seen = set()
    while queue and len(chosen) < count:
        chosen.append(modes := heapq.heappop(queue)[1])
        for place, mode in enumerate(modes):
            later = tuple(sorted((*modes[:place], mode + 1, *modes[place + 1 :])))
            if mode + 1 < len(sizes) and later not in seen:
                seen.add(later)
                heapq.heappush(queue, (-float(sizes[list(later)].prod()), later))
    return chosen
