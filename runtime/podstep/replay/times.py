"""Between any rising times and a model's steps. A position is a time that is counted in steps."""

import numpy as np

from podstep.arrays import Array, Indices

ON_A_STEP = 1e-4
"""A position this near a whole number is that number, rounded as times are when they are saved."""
_DEGREE = 4


def snapped(positions: Array) -> Array:
    """Return the positions without their rounding. One just after the start keeps its digits."""
    whole = np.rint(positions)
    gaps = np.diff(positions, prepend=-np.inf, append=np.inf)
    slack = ON_A_STEP * np.minimum(1.0, np.minimum(gaps[:-1], gaps[1:]))
    return np.where(np.abs(positions - whole) < slack, whole, positions)


def inputs_on_steps(positions: Array, inputs: Array, ramped: Indices, steps: int) -> Array:
    """Return inputs (positions, m) as (steps + 1, m). A held one keeps its mean over each step."""
    grid, result = np.arange(steps + 1.0), np.empty((steps + 1, inputs.shape[1]))
    for i, signal in enumerate(inputs.T):
        if i in ramped or not steps or len(positions) < 2:
            result[:, i] = np.interp(grid, positions, signal)
        else:
            means = step_means(positions[:-1], signal[:-1], grid)
            result[:, i] = np.append(means, means[-1])
    return result


def interpolated(states: Array, positions: Array) -> Array:
    """Return states (..., steps + 1, n) at these positions, which lie from 0 to `steps`.

    An input that switches leaves a kink, across which a polynomial would ring. So each is grown
    towards the smoother side: the ENO rule of Harten, Engquist, Osher and Chakravarthy,
    J. Comput. Phys. 71(2), 1987.
    """
    last = states.shape[-2] - 1
    nearest = np.floor(positions).astype(int)
    values, differences = states[..., nearest, :].astype(np.float64), states.astype(np.float64)
    first = np.broadcast_to(nearest, values.shape[:-1])
    weights = np.broadcast_to(positions - nearest, first.shape)
    for degree in range(1, min(_DEGREE, last) + 1):
        differences = np.diff(differences, axis=-2) / degree
        sizes = np.einsum("...i,...i->...", differences, differences)
        # The first difference must span the position. Later ones may reach either way.
        left, right = (np.clip(k, 0, last - degree) for k in (first - (degree > 1), first))
        smoother = np.take_along_axis(sizes, left, -1) < np.take_along_axis(sizes, right, -1)
        chosen = np.where(smoother, left, right)
        term = weights[..., None] * np.take_along_axis(differences, chosen[..., None], -2)
        values += np.where(weights[..., None] != 0, term, 0)
        weights = weights * (positions - np.where(chosen < first, chosen, chosen + degree))
        first = chosen
    return values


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
