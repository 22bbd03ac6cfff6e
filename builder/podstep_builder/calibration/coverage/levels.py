"""Inputs that took only a few levels."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from podstep.arrays import Array, Mask
from podstep.stepper import Stepper
from podstep.variables import Input, ranges_of
from podstep_builder.calibration.coverage.novelty import novelty_of
from podstep_builder.calibration.coverage.parameters import TOLERATED
from podstep_builder.calibration.coverage.probing import PROBED_STEPS, Steps, is_affine, response

LEVEL = 0.1
"""Scaled values nearer than this are one level, as the jitter of a measured switch makes them."""
POINTS_ALONG = 201
MOST_RESTING_STEPS = 500


def holes_of(values: Array, bend: float, error: float) -> tuple[Array, Array]:
    """Return the ends of the stretches between levels where a model may be far worse than on them.

    Three levels show that a model which is linear in the input is right. Two show nothing.
    """
    values = np.unique(values)
    edges = np.flatnonzero(np.diff(values) > LEVEL)
    levels = np.split(values, edges + 1)
    points = [np.linspace(x[0], x[-1], 2 + int(np.ptp(x) / LEVEL)) for x in levels]
    known = np.concatenate([x if np.ptp(x) > LEVEL else [x.mean()] for x in points])
    novelty, holes = novelty_of(known[:, None], np.array([True]), 1.0, bend, error), []
    for below, above in pairwise(levels):
        # Fresh runs jitter a little further than the trained ones did.
        low, high = below[-1] + min(np.ptp(below), LEVEL), above[0] - min(np.ptp(above), LEVEL)
        between = np.linspace(low, high, POINTS_ALONG)[1:-1]
        far = between[novelty(between[:, None])[:, 0] > TOLERATED**2]
        holes += [(far[0], far[-1])] if low < high and len(far) > 1 else []
    ends: Array = np.reshape(holes, (-1, 2)).T
    return ends[0], ends[1]


def single_sources(
    variables: Sequence[Input], stepper: Stepper, steps: Steps, error: float
) -> Mask:
    """Return which inputs were switched on one at a time, into a model that is linear in them.

    That is the standard experiment on a linear system. The runs show that responses add, since one
    linear model explains them all at every size of the state. That each source acts in proportion
    to its level is the user's premise, which no such run can show.
    """
    # A lone step response has one level. Its range then reaches down to the rest that it left.
    ends = ranges_of(variables)
    lone = (np.ptp(steps.inputs, axis=0) == 0) & (ends[0] < ends[1])
    rows = np.unique(steps.inputs, axis=0)
    low, high = np.where(lone, ends, [rows.min(axis=0), rows.max(axis=0)])
    sources: Mask = (low < high) & ((rows == low) | (rows == high)).all(axis=0)
    # These heat by their square as often as they act in proportion.
    sources &= np.array([not re.fullmatch("[kmuµ]?[VA]", u.unit) for u in variables], dtype=bool)
    raised = np.where(lone, 0.5, (rows == high).mean(axis=0))
    off = np.where(np.where(raised == 0.5, np.abs(high) < np.abs(low), raised > 0.5), high, low)
    on = (rows != off).astype(float)
    # Whatever is on together with the most others, such as a coolant's flow, is no such source.
    while (clashes := ((on.T @ on > 0) @ sources.astype(int) - 1) * sources).any():
        sources[clashes.argmax()] = False
    # Nor is one that did nothing by itself: it may well act on what the others do.
    some, effects = steps.thinned(PROBED_STEPS), np.zeros(len(off))
    for i in np.flatnonzero(sources):
        switched = (np.where(np.arange(len(off)) == i, level, some.inputs) for level in (low, high))
        lowered, lifted = (response(stepper, replace(some, inputs=u)) for u in switched)
        effects[i] = np.linalg.norm(lifted - lowered)
    sources &= effects > TOLERATED * error * effects.max(initial=0)
    if sources.sum() < 2 - (sources & lone).any() or not is_affine(stepper, steps, sources, error):
        return np.zeros_like(sources)
    if not on[:, sources].any(axis=1).all():
        return sources
    # No run had all off, so the model must have found that the start is a rest.
    first = steps[steps.numbers == steps.numbers.min()].thinned(PROBED_STEPS)
    times = int(steps.numbers.max()) + 2
    held = np.repeat(
        np.where(sources, off, first.inputs)[:, None], min(times, MOST_RESTING_STEPS), axis=1
    )
    # By the coefficients alone, since hidden states have no scale.
    seen = stepper.rollout(first.states, first.parameters, held)[..., : stepper.rank]
    drift = np.linalg.norm(seen - seen[:, :1], axis=-1).mean()
    moves = steps.states[:, : stepper.rank] - first.states[:, : stepper.rank].mean(axis=0)
    rests = drift <= TOLERATED * error * np.linalg.norm(moves, axis=-1).mean()
    return sources if rests else np.zeros_like(sources)
