"""Polynomial features of the parameters, and regression on them."""

import heapq
from dataclasses import dataclass
from math import comb

import numpy as np

from podstep.arrays import Array, Indices

HIGHEST_DEGREE = 14
LONGEST_STRIDE = 2.6
"""Where one more degree would multiply the features by more, counts on the way are tried too."""
GAIN = 0.9
"""A later regression has more terms or less ridge, so it must leave at most this share."""


def highest_degrees(scaled: Array) -> Indices:
    """Return the degree in each parameter that its distinct values (runs, parameters) can fix."""
    return np.array([len(np.unique(column.round(9))) - 1 for column in scaled.T], dtype=np.int64)


def graded_degrees(highest: Indices, costs: Array, count: int) -> Indices:
    """Return up to `count` rows of degrees, cheapest first, with `degrees <= highest`.

    A row costs `degrees @ costs`, so a parameter with a high cost enters late. Among equals,
    powers of few parameters come before products of many.
    """
    zero = (0,) * len(highest)
    rows: list[tuple[int, ...]] = []
    queue, seen = [(0.0, 0, zero)], {zero}
    while queue and len(rows) < count:
        row = heapq.heappop(queue)[2]
        rows.append(row)
        for i in range(len(row)):
            higher = (*row[:i], row[i] + 1, *row[i + 1 :])
            if higher[i] <= min(highest[i], HIGHEST_DEGREE) and higher not in seen:
                seen.add(higher)
                cost = round(float(np.dot(higher, costs)), 9)
                heapq.heappush(queue, (cost, int(np.count_nonzero(higher)), higher))
    return np.array(rows, dtype=np.int64).reshape(len(rows), len(highest))


def term_counts(degrees: Indices) -> list[int]:
    """Return the numbers of leading features that are worth trying: about one for each degree."""
    varied, counts, degree = int(np.count_nonzero(degrees.any(axis=0))), [1], 0
    while counts[-1] < len(degrees):
        degree += 1
        total = min(comb(varied + degree, degree), len(degrees))
        while degree > 1 and total > LONGEST_STRIDE * counts[-1]:
            counts.append(2 * counts[-1] - 1)
        counts.append(total)
    return counts


@dataclass(frozen=True, eq=False)
class Regression:
    """A smoother: `operator @ values` gives the terms of a fit to one row of values a run."""

    operator: Array
    """(terms, runs)"""
    miss: float
    """The root-mean-square norm of the leave-one-out residuals."""


def too_few_to_leave_out(runs: int, degrees: Indices) -> bool:
    return bool(runs <= 2 * np.count_nonzero(degrees.any(axis=0)) + 2)


def regress(features: Array, degrees: Indices, values: Array, enough: float) -> Regression:
    """Choose the terms and their ridge by leave-one-out error, stopping once it is `enough`.

    Higher degrees get a stronger ridge, so that there may be more terms than runs. Among a handful
    of runs, leaving one out only tests extrapolation, so those are simply interpolated.
    """
    runs = len(features)
    centred = values - values.mean(axis=0)
    if centred.shape[1] > runs:
        # Only the rows' inner products matter, and the triangle has the same in fewer columns.
        centred = np.transpose(np.linalg.qr(centred.T, mode="r"))
    spread = float(np.linalg.norm(centred)) / runs**0.5
    best = Regression(np.full((1, runs), 1 / runs), spread)
    few = too_few_to_leave_out(runs, degrees)
    for terms in term_counts(degrees)[1:]:
        if best.miss <= enough:
            break
        for decay in (2.0, 5.0):
            prior = decay ** -degrees[1:terms].sum(axis=1)
            design = features[:, 1:terms] * prior
            offset = design.mean(axis=0)
            left, sizes, right = np.linalg.svd(design - offset, full_matrices=False)
            along = left.T @ centred
            for ridge in runs * 10.0 ** np.arange(-2, -15, -2):
                share = sizes**2 / (sizes**2 + ridge)
                residuals = centred - (left * share) @ along
                if not few:
                    residuals /= np.maximum(1 - 1 / runs - left**2 @ share, 1e-13)[:, None]
                miss = float(np.linalg.norm(residuals)) / runs**0.5
                if miss < GAIN * best.miss:
                    slopes = (right.T * (sizes / (sizes**2 + ridge))) @ left.T
                    slopes -= slopes.mean(axis=1, keepdims=True)
                    operator = np.vstack([1 / runs - offset @ slopes, prior[:, None] * slopes])
                    best = Regression(operator, miss)
    return best
