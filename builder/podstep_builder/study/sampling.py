"""Designs of parameters. Each keeps its earlier points as it grows, so far as its kind allows."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from podstep.arrays import Array
from podstep_builder.study.tables import ParameterTable

MOST_CORNERS = 16
CORNER_SPACING = 5


def grid(levels: Sequence[int]) -> Array:
    """Return a full grid of the unit cube. One of 2n - 1 levels contains that of n, bit for bit."""
    axes = [np.arange(n) / (n - 1) if n > 1 else np.array([0.5]) for n in levels]
    return np.array(list(product(*axes)), dtype=float)


def latin_hypercube(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return points with one in each of `count` equal slices of every axis.

    The design of 2n points begins with that of n: each slice is halved, and a new point fills
    the empty half. No Latin hypercube can be extended like this for every count.
    """
    if count % 2 or not count:
        slices = np.tile(np.arange(count)[:, None], dimension)
        first: Array = np.empty((0, dimension))
    else:
        first = latin_hypercube(count // 2, dimension, rng)
        slices = (first * count).astype(int) ^ 1
    slices = rng.permuted(slices, axis=0)
    return np.vstack([first, (slices + rng.random(slices.shape)) / count])


def sobol(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return the start of a scrambled Sobol sequence: a Latin hypercube at each power of two."""
    if not count or not dimension:
        return np.empty((count, dimension))
    from scipy.stats import qmc  # Slow to import, and not needed to read a study.

    sequence = qmc.Sobol(dimension, seed=rng)
    return np.asarray(sequence.random_base2((count - 1).bit_length())[:count])


def sobol_with_corners(count: int, dimension: int, rng: np.random.Generator) -> Array:
    """Return a Sobol sequence with the cube's corners spread through its start, if they are few.

    Without them a model would have to extrapolate inside its own stated ranges.
    """
    points = sobol(count, dimension, rng)
    if 1 < 2**dimension <= MOST_CORNERS:
        corners = grid([2] * dimension)
        # Opposite corners in turn, so that the first two already reach both ends of every range.
        pairs = np.stack([corners, corners[::-1]], axis=1).reshape(-1, dimension)
        for k, corner in enumerate(pairs[: len(corners)]):
            place = min(CORNER_SPACING * k + 2, len(points))
            points = np.insert(points, place, corner, axis=0)
    return points[:count]


def physical(points: Array, parameters: Sequence[ParameterTable]) -> Array:
    """Map points of the unit cube to the parameters' ranges, evenly in each one's scale."""
    values = np.empty((len(points), len(parameters)))
    for k, parameter in enumerate(parameters):
        assert parameter.range is not None  # A study with a solver has checked this.
        low, high = parameter.range
        share = points[:, k]
        if parameter.scale == "log":
            inside = low * (high / low) ** share
        else:
            inside = low + share * (high - low)
        values[:, k] = np.where(share == 1, high, np.clip(inside, low, high))
    return values
