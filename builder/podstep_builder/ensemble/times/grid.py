"""The one time step that all runs are put on.

Each run's time is counted from its own first snapshot, since a stepper maps a state to the next
whenever that state was saved.
"""

from collections.abc import Sequence

import numpy as np

from podstep.arrays import Array
from podstep_builder.ensemble.hapod.rounding import find_rounding

FEWEST_STEPS_ALLOWED = 200
"""Resampling gives the longest run at most this many steps, or twice the most that were saved."""


def is_on_step(times: Array, dt: float) -> bool:
    """Tell whether these are the times `times[0] + k * dt`, but for rounding."""
    return _distance(times, dt) <= _slack(times, dt)


def grid(times: Array, dt: float) -> Array:
    """Return the times `times[0] + k * dt` that a run covers."""
    if is_on_step(times, dt):
        steps = len(times) - 1
    else:
        steps = int((times[-1] - times[0] + _slack(times, dt)) / dt)
    even: Array = times[0] + dt * np.arange(steps + 1)
    return even


def common_step(all_times: Sequence[Array], *, held_inputs: bool = False) -> float:
    """Return the runs' own step if they share one, and otherwise a step to resample them to.

    That is the step that nearly all have, or else the shortest, within a bound on the number of
    steps. With `held_inputs`, a step that meets every saved time is preferred.
    """
    longest = max(all_times, key=lambda times: times[-1] - times[0])
    span = float(longest[-1] - longest[0])
    own = _tidy(span / (len(longest) - 1), longest)
    if all(is_on_step(times, own) for times in all_times):
        return own
    finest = span / max(FEWEST_STEPS_ALLOWED, 2 * max(map(len, all_times)))
    steps = np.concatenate([np.diff(times) for times in all_times])
    usual = np.abs(steps / np.median(steps) - 1) < 1e-3
    mostly_even = usual.mean() >= 0.75
    step = float(steps[usual].mean() if mostly_even else steps.min())
    for parts in range(1, 11) if held_inputs else [1]:
        fine = _shortest_decimal(step / parts, 1e-9 * step)
        if fine >= finest and all(_meets(times, fine) for times in all_times):
            return fine
    if not mostly_even or step < finest:
        step = span / np.ceil(span / max(step, finest) - 1e-6)
    return _shortest_decimal(step, 1e-9 * step)


def start_together(all_times: Sequence[Array], dt: float) -> bool:
    """Tell whether the runs start at the same time, but for rounding."""
    earliest = min(times[0] for times in all_times)
    return all(t[0] == earliest or t[0] - earliest <= _slack(t, dt) for t in all_times)


def _distance(times: Array, dt: float) -> float:
    return float(np.abs(times - times[0] - dt * np.arange(len(times))).max())


def _meets(times: Array, dt: float) -> bool:
    counts = (times - times[0]) / dt
    return bool(np.abs(counts - np.rint(counts)).max() * dt <= _slack(times, dt))


def _slack(times: Array, dt: float) -> float:
    """Return how far from an even grid rounding can have moved these times."""
    rounding = find_rounding(times)
    slack = 1.5 * float(rounding.spacing(times).max())
    if rounding.single and rounding.digits is None:
        # A clock kept in float32 drifts at every step.
        slack = max(slack * (1 + len(times) / 4), 1e-3 * dt)
    # Times printed to a fixed number of decimals, of which the step has at least three.
    for unit in 10.0 ** (np.floor(np.log10(dt)) - np.arange(2, 5)):
        if np.abs(times / unit - np.rint(times / unit)).max() < 1e-6:
            slack = max(slack, 1.01 * unit)
    return min(max(slack, 1e-4 * dt), 0.2 * dt)


def _tidy(dt: float, times: Array) -> float:
    """Return 0.1 for 0.09999999, if the times bear that out as well."""
    doubt = max(_distance(times, dt), len(times) * float(np.spacing(np.abs(times).max())))
    tidy = _shortest_decimal(dt, 2 * doubt / (len(times) - 1))
    return tidy if is_on_step(times, tidy) else dt


def _shortest_decimal(value: float, doubt: float) -> float:
    rounded = (float(f"{value:.{digits}e}") for digits in range(17))
    return next(short for short in rounded if abs(short - value) <= doubt)
