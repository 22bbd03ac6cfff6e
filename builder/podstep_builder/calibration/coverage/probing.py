"""Probe a fitted model for how it depends on each variable. That tells how much data it needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.replay.coverage import REMEMBERED_STEPS
from podstep.stepper import Stepper

PROBED_STEPS = 48
POINTS_ALONG = 7


@dataclass(frozen=True, eq=False)
class Steps:
    """Steps of the fitted runs as the model replays them, one in each row. Values are physical."""

    runs: Indices
    numbers: Indices
    """Of steps since the run's start."""
    states: Array
    parameters: Array
    inputs: Array
    earlier_inputs: Array
    """(steps, remembered, inputs), the latest first. NaN before the run's start."""

    def __getitem__(self, rows: Indices | Mask) -> "Steps":
        return Steps(*(column[rows] for column in vars(self).values()))

    def thinned(self, most: int) -> "Steps":
        """Return at most so many, drawn at random."""
        return self[np.sort(np.random.default_rng(0).permutation(len(self.runs))[:most])]


def steps_of(states: Array, parameters: Array, inputs: Array, lengths: Indices) -> Steps:
    """Return the steps of runs with so many times, from padded arrays (runs, times, ...)."""
    # No step leaves the last time, but a run with only that must have a row too.
    now = runs, numbers = np.nonzero(
        np.arange(states.shape[1]) < np.maximum(lengths - 1, 1)[:, None]
    )
    before = numbers[:, None] - np.arange(1, REMEMBERED_STEPS + 1)
    earlier = np.where(before[..., None] < 0, np.nan, inputs[runs[:, None], before.clip(0)])
    return Steps(runs, numbers, states[now], parameters[runs], inputs[now], earlier)


def response(stepper: Stepper, steps: Steps) -> Array:
    """Return how each state changes: by its rate if the model has one, which is simpler."""
    if "rate" in stepper.program.results:
        ports = stepper.ports(steps.inputs, steps.inputs, steps.numbers)
        ports |= {"state": steps.states, "parameters": stepper.parameter_scaling(steps.parameters)}
        return np.broadcast_to(stepper.program.only("rate")(**ports)["rate"], steps.states.shape)
    after = stepper.step(steps.states, steps.parameters, steps.inputs, steps.inputs, steps.numbers)
    return after - steps.states


def is_affine(stepper: Stepper, steps: Steps, inputs: Mask, error: float) -> bool:
    """Tell whether the model is affine in the state and these inputs, to this relative error."""
    here = steps.thinned(PROBED_STEPS)
    there = here[np.random.default_rng(0).permutation(len(here.runs))]

    def towards(share: float) -> Array:
        states = here.states + share * (there.states - here.states)
        signals = here.inputs + share * inputs * (there.inputs - here.inputs)
        return response(stepper, replace(here, states=states, inputs=signals))

    first, middle, last = map(towards, (0.0, 0.5, 1.0))
    return bool(np.linalg.norm(first + last - 2 * middle) <= error * np.linalg.norm(last - first))


def parameter_bend(stepper: Stepper, steps: Steps, ranges: Array) -> float:
    """Return the factor by which each further power of a parameter matters less than the last."""
    some, logarithmic = steps.thinned(PROBED_STEPS), stepper.parameter_scaling.logarithmic
    # A start acts once and a step many times, though most of what a step adds dies away.
    repeats = np.sqrt(1 + steps.numbers.max())

    def at(column: int, value: float) -> Array:
        parameters = some.parameters.copy()
        parameters[:, column] = value
        change = response(stepper, replace(some, parameters=parameters))
        return np.hstack([stepper.learned_start(parameters), repeats * change])

    return _bend(at, dict(enumerate(ranges.T)), logarithmic)


def input_bend(stepper: Stepper, steps: Steps, column: int) -> float:
    """Return the same for one input."""
    some, values = steps.thinned(PROBED_STEPS), steps.inputs[:, column]

    def at(column: int, value: float) -> Array:
        inputs = some.inputs.copy()
        inputs[:, column] = value
        return response(stepper, replace(some, inputs=inputs))

    ends = np.array([values.min(), values.max()])
    return _bend(at, {column: ends}, stepper.input_scaling.logarithmic, or_square=True)


def _bend(
    at: Callable[[int, float], Array],
    ranges: dict[int, Array],
    logarithmic: Mask,
    *,
    or_square: bool = False,
) -> float:
    """Return the largest departure from a straight line, over the largest slope.

    Physics is often linear in a value, its reciprocal or its logarithm, or in a current's square.
    A model that is so but for a small rest has that rest as its cubic term at most.
    """
    slopes, own, other = [], [], []
    for column, (low, high) in ranges.items():
        values = np.linspace(low, high, POINTS_ALONG)
        if low == high:
            continue
        rows = np.array([at(column, value).ravel() for value in values])
        rows -= rows.mean(axis=0)
        shapes = [values, np.log(np.abs(values)), 1 / values] if low * high > 0 else [values]
        misses = [_off_line(rows, shape) for shape in shapes + [values**2] * or_square]
        slopes.append(np.linalg.norm(rows))
        own.append(misses[int(logarithmic[column])])
        other.append(min(misses))
    slope = max(slopes, default=0.0) or 1.0
    bends = np.minimum(np.array(own) / slope, np.sqrt(np.array(other) / slope))
    return float(np.nan_to_num(bends, nan=1.0).max(initial=0))


def _off_line(rows: Array, shape: Array) -> float:
    line = shape - shape.mean()
    return float(np.linalg.norm(rows - np.outer(line, line @ rows) / (line @ line)))
