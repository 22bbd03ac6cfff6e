"""Polynomial features of the parameters, and regression on them."""

import heapq
from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array, Indices

HIGHEST_DEGREE = 14


def graded_degrees(highest: Indices, costs: Array, count: int) -> Indices:
    """Return up to `count` rows of degrees, cheapest first, with `degrees <= highest`.

    A row costs `degrees @ costs`, so a parameter with a high cost enters late. Among equals,
    powers of few parameters come before products of many.
    """
    zero = (0,) * len(highest)
    rows, queue, seen = [], [(0.0, 0, zero)], {zero}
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
    totals = np.bincount(degrees.sum(axis=1)).cumsum().tolist()
    counts = [1]
    for total in totals[1:]:
        # With many parameters one degree is a long stride, so stop on the way.
        while total > 3.5 * counts[-1] > 3.5:
            counts.append(2 * counts[-1])
        counts.append(total)
    return counts


@dataclass(frozen=True, eq=False)
class Regression:
    """A smoother: `operator @ values` gives the terms of a fit to one row of values a run."""

    operator: Array
    """(terms, runs)"""
    miss: float
    """The root-mean-square norm of the leave-one-out residuals."""


def regress(features: Array, degrees: Indices, values: Array, enough: float) -> Regression:
    """Choose the terms and their ridge by leave-one-out error, stopping once it is `enough`.

    Higher degrees get a stronger ridge, so that there may be more terms than runs.
    """
    runs = len(features)
    centred = values - values.mean(axis=0)
    if centred.shape[1] > runs:
        centred = np.linalg.qr(centred.T, mode="r").T
    mean = np.full((1, runs), 1 / runs)
    best = Regression(mean, float(np.linalg.norm(centred)) * runs**0.5 / max(runs - 1, 1))
    for terms in term_counts(degrees)[1:]:
        if best.miss <= enough or runs == 1:
            break
        for decay in (2.0, 5.0):
            prior = decay ** -degrees[1:terms].sum(axis=1)
            design = features[:, 1:terms] * prior
            offset = design.mean(axis=0)
            left, sizes, right = np.linalg.svd(design - offset, full_matrices=False)
            along = left.T @ centred
            for ridge in runs * 10.0 ** np.arange(-2, -15, -2):
                share = sizes**2 / (sizes**2 + ridge)
                freedom = np.maximum(1 - 1 / runs - left**2 @ share, 1e-13)
                residuals = (centred - (left * share) @ along) / freedom[:, None]
                miss = float(np.linalg.norm(residuals)) / runs**0.5
                if miss < 0.95 * best.miss:
                    slopes = (right.T * (sizes / (sizes**2 + ridge))) @ left.T
                    slopes -= slopes.mean(axis=1, keepdims=True)
                    operator = np.vstack([mean - offset @ slopes, prior[:, None] * slopes])
                    best = Regression(operator, miss)
    return best
