"""Make the run with known results that a bundle carries."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.bundle.self_test import SelfTest
from podstep.errors import PodstepError
from podstep.program.operations import Add, Constant, Map, Operation
from podstep.stepper import Stepper
from podstep.surrogate import Surrogate
from podstep.variables import Input, Parameter, ranges_of

_STEPS = 16
_LEAST_TOLERANCE = {"float32": 2e-5, "float64": 1e-11}
_MARGIN = 50
"""Between what rounding the weights does to the run, and what a back end may be off by."""


def make_self_test(surrogate: Surrogate) -> SelfTest:
    """Return a short run inside the trained ranges, with a tolerance that suits the precision."""
    stepper, description = surrogate.stepper, surrogate.description
    rng = np.random.default_rng(0)
    parameters = _inside(description.parameters, 1, rng)[0]
    inputs = _inside(description.inputs, min(_STEPS, max(description.horizon, 1)) + 1, rng)
    rough = _perturbed(stepper, float(np.finfo(description.precision).eps), rng)
    with np.errstate(all="ignore"):
        states, rough_states = (
            each.rollout(each.start(parameters), parameters, inputs) for each in (stepper, rough)
        )
    # An unstable stepper is still written, so that it can be measured and reported as such.
    times = int(np.cumprod((np.abs([states, rough_states]) < 1e30).all(axis=(0, 2))).sum())
    if not times:
        raise PodstepError(
            "The fitted initial state is not finite, or over 1e30. Rescale the data."
        )
    states = states[:times]
    outputs = surrogate.readout(states[:, : stepper.rank])
    run = SelfTest(parameters, inputs[:times], states, outputs, 0.0)
    tolerance = _MARGIN * run.error(rough_states[:times])
    return replace(run, tolerance=max(tolerance, _LEAST_TOLERANCE[description.precision]))


def _inside(variables: Sequence[Parameter | Input], rows: int, rng: np.random.Generator) -> Array:
    """Return values that, where the range allows, a float32 port receives exactly."""
    low, high = ranges_of(variables)
    values = low + rng.uniform(0.2, 0.8, (rows, len(variables))) * (high - low)
    with np.errstate(over="ignore"):
        inside: Array = np.clip(values.astype(np.float32).astype(np.float64), low, high)
    return inside


def _perturbed(stepper: Stepper, size: float, rng: np.random.Generator) -> Stepper:
    def shake(x: Operation) -> Operation:
        if isinstance(x, Constant):
            return Constant((), x.values * (1 + size * rng.uniform(-1, 1, x.width)))
        if isinstance(x, Map) and x.function in ("tanh", "elu"):
            # An activation is off by about `size` even where its argument is small.
            return Add((x, Constant((), rng.normal(0, size, x.width))))
        return x

    return replace(stepper, program=stepper.program.rewritten(shake))
