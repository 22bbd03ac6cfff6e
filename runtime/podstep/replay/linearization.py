"""Exact derivatives of one step, by the chain rule in float64."""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Linearization:
    """How small changes d carry over one step. Vectors are columns, in physical units.

        d next_state = A d state + B d inputs + B_parameters d parameters + B_rise d rise
        d outputs    = C d state + D d inputs

    `rise` is `next_inputs - inputs`, which only an input that varies linearly has.
    """

    A: Array
    """(n, n), for a state of n entries. All matrices are float64."""
    B: Array
    """(n, inputs)"""
    C: Array
    """(outputs, n)"""
    D: Array
    """(outputs, inputs). It is zero unless an input feeds through."""
    dt: float
    """The time step."""
    B_parameters: Array
    """(n, parameters)"""
    B_rise: Array
    """(n, inputs)"""
    state: Array
    """The state that the step starts from: the coefficients, then any memory or hidden state."""
    next_state: Array
    """Where the step ends. The point is an equilibrium only if this equals `state`."""


def linearize(
    surrogate: Surrogate, state: Array, parameters: Array, ramp: Array, step: int
) -> Linearization:
    """Linearize the step that follows `step` steps, for the inputs (2, m) at its two ends."""
    stepper, gain = surrogate.stepper, surrogate.stepper.input_scaling.gain
    with np.errstate(all="ignore"):
        next_state, by = stepper.jacobians(state, parameters, ramp[0], ramp[1], step)
        by_parameters = by["parameters"].T * stepper.parameter_scaling.slopes(parameters)
    if not all(np.isfinite(array).all() for array in (next_state, by_parameters, *by.values())):
        raise PodstepError(
            "The model's derivatives are not finite here. Keep the parameters, the inputs and "
            "the state nearer to those of training."
        )
    applied, fed = stepper.fed_jacobians(state, parameters, ramp[0])
    seen = surrogate.readout.slopes(applied[: stepper.rank])
    return Linearization(
        A=by["state"].T.copy(),
        B=(by["inputs"] + by["next_inputs"]).T * gain,
        C=seen @ fed["state"][:, : stepper.rank].T,
        D=seen @ fed["inputs"][:, : stepper.rank].T * gain,
        dt=surrogate.description.dt,
        B_parameters=by_parameters,
        B_rise=by["next_inputs"].T * gain,
        state=state,
        next_state=next_state,
    )
