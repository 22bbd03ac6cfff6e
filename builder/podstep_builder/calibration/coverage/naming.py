"""Say in plain words what is amiss with a design. Whether anything is has been decided already."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import linkage

from podstep.arrays import Array, Mask
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.features import graded_degrees

STRAIGHT, CURVED = 0.05, 0.025
"""Points lie on a line or a curve if they stray from it by less than this share of their spread."""
MOST_LEVELS, MOST_CLUSTERS = 7, 5
APART = 3.0
"""Clusters are this many times further from each other than a point usually is from the next."""
LISTED_RUNS = 3
MOST_POINTS = 1000


def joined(words: Sequence[str]) -> str:
    """Return "a", "a and b" or "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def quoted(names: Sequence[str]) -> str:
    return joined([repr(name) for name in names])


def only_levels(name: str, levels: Array) -> str:
    return f"{name!r} only took the values {joined([f'{level:.4g}' for level in levels])}"


def written(names: Sequence[str], point: Array) -> str:
    return f"({', '.join(f'{name} = {x:.8g}' for name, x in zip(names, point, strict=True))})"


def listed_runs(names: Sequence[str], points: Array, at_least: bool) -> str:
    """Return the advice to add runs at these points."""
    rows = [written(names, point) for point in points[:LISTED_RUNS]]
    if len(points) <= LISTED_RUNS:
        return f"add {'a run' if len(rows) == 1 else 'runs'} at {joined(rows)}"
    count = f"{'at least' if at_least else 'about'} {len(points)}"
    return f"add {count} runs spread over the ranges, first at {joined(rows)}"


def design_flaw(
    names: Sequence[str], scaled: Array, values: Array, named: Mask, *, few: bool
) -> str:
    """Describe points (runs, parameters) that leave a gap. With `few`, the gap is small.

    The values of a `named` parameter stand for kinds, between which there is nothing.
    """
    rows = np.unique(scaled.round(9), axis=0, return_index=True)[1][:MOST_POINTS]
    points, size = scaled[rows], len(names)
    if size > 1 and len(points) <= size:
        return f"{size} parameters were sampled at only {len(points)} points"
    if tied := _related(names, points, 1, STRAIGHT):
        return f"{quoted(tied)} only changed together"
    levels = [np.unique(column, return_counts=True) for column in values[rows].T]
    usual = np.array([level[counts.argmax()] for level, counts in levels])
    if size > 1 and ((values[rows] != usual).sum(axis=1) <= 1).all():
        return f"{quoted(names)} only changed one at a time"
    numeric = {names[i]: levels[i][0] for i in range(size) if not named[i]}
    fewest = min(map(len, numeric.values()), default=MOST_POINTS)
    if fewest <= MOST_LEVELS and (size == 1 or fewest < len(points)):
        return ", and ".join(
            only_levels(name, x) for name, x in numeric.items() if len(x) == fewest
        )
    links = linkage(points, "single")[:, 2]
    clusters = 1 + int(np.sum(links > max(APART * np.median(links), links.max() / APART)))
    clusters = clusters if clusters <= MOST_CLUSTERS else 1
    for pair in combinations(range(size), 2):
        # Some conic passes near any few small groups.
        thin = CURVED / (APART if clusters > 1 else 1)
        if tied := _related([names[i] for i in pair], points[:, pair], 2, thin):
            return f"{quoted(tied)} only changed together, along a curve"
    if clusters > 1 and not few:
        return f"the values of {quoted(names)} lie in {clusters} separate groups"
    if tied := _related(names, points, 2, CURVED):
        return f"{quoted(tied)} only changed together, on a curved sheet"
    return f"no run came near some {'corners' if few else 'parts'} of the parameters' ranges"


def _related(names: Sequence[str], points: Array, degree: int, thin: float) -> list[str]:
    """Return the variables in polynomials of this degree that nearly vanish on the points."""
    size = len(names)
    count = size + 1 if degree == 1 else (size + 1) * (size + 2) // 2
    # Some polynomial passes through any points that are no more than its terms.
    if size < 2 or len(points) < count + 2 * (degree - 1):
        return []
    degrees = graded_degrees(np.full(size, degree), np.ones(size), count)[1:]
    features = chebyshev_features(points, degrees)
    _, spreads, directions = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    weights = np.square(directions[spreads < thin * spreads[0]])
    shares = weights.sum(axis=0) @ (degrees > 0)
    return [name for name, share in zip(names, shares, strict=True) if share > shares.max() / 20]
