"""A signal that holds each value until the next, put on other times."""

import numpy as np

from podstep.arrays import Array


def step_means(clock: Array, values: Array, times: Array) -> Array:
    """Return the mean from each of `times` to the next, so that no pulse is lost between them.

    `values[k]` holds from `clock[k]` on. Where it holds over a whole step, it is kept bit for bit.
    """
    ends = np.append(clock, max(clock[-1], times[-1]))
    integral = np.append(0, np.cumsum(values * np.diff(ends)))
    means = np.diff(np.interp(times, ends, integral)) / np.diff(times)
    first = np.searchsorted(clock, times[:-1], side="right") - 1
    last = np.searchsorted(clock, times[1:]) - 1
    jumps = np.cumsum(np.diff(values, prepend=values[0]) != 0)
    return np.where(jumps[first] == jumps[last], values[first], means)
