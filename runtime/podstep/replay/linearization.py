"""Exact derivatives of one step, by the chain rule in float64."""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.stepper import Scaling, Stepper, activate
from podstep.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Linearization:
    """How small changes d carry over one step. Vectors are columns, in physical units.

        d next_state = A d state + B d inputs + B_parameters d parameters + B_rise d rise
        d outputs    = C d state + D d inputs

    `rise` is `next_inputs - inputs`, which only an input that varies linearly has.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    """Zero: outputs depend on the state alone."""
    dt: float
    B_parameters: Array
    B_rise: Array
    state: Array
    """The state that the step starts from: the coefficients, then any memory."""
    next_state: Array


def linearize(
    surrogate: Surrogate, state: Array, parameters: Array, ramp: Array, step: int
) -> Linearization:
    """Linearize the step that follows `step` steps, for the inputs (2, m) at its two ends."""
    stepper, m = surrogate.stepper, ramp.shape[1]
    n, e, gain = stepper.state_size, stepper.drive_size, stepper.input_scaling.gain
    with np.errstate(all="ignore"):
        drive = stepper.drive(ramp[0], ramp[1], step)
        next_state, jacobian = step_with_jacobian(stepper, state, parameters, drive)
        by_rise = np.zeros((n, m))
        by_rise[:, stepper.ramped] = jacobian[:, n + m : n + m + len(stepper.ramped)]
        by_parameters = jacobian[:, n + e :] * scaling_slopes(stepper.parameter_scaling, parameters)
    if not all(np.isfinite(array).all() for array in (next_state, jacobian, by_parameters)):
        raise PodstepError(
            "The model's derivatives are not finite here. Keep the parameters, the inputs and "
            "the state nearer to those of training."
        )
    return Linearization(
        A=jacobian[:, :n].copy(),
        B=jacobian[:, n : n + m] * gain,
        C=np.pad(surrogate.output_matrix, ((0, 0), (0, n - stepper.rank))),
        D=np.zeros((len(surrogate.output_matrix), m)),
        dt=surrogate.description.dt,
        B_parameters=by_parameters,
        B_rise=by_rise * gain,
        state=state,
        next_state=next_state,
    )


def step_with_jacobian(
    stepper: Stepper, state: Array, parameters: Array, drive: Array
) -> tuple[Array, Array]:
    """Return the next state, and its derivative (n, ...) by [state, drive, scaled parameters]."""
    n, e = len(state), len(drive)
    scaled = stepper.parameter_scaling(parameters)
    x = np.concatenate([state, drive, scaled])
    tangent = np.eye(len(x))
    for block in stepper.blocks:
        hidden, moved = x, tangent
        for layer in block[:-1]:
            hidden = activate(hidden @ layer.weight + layer.bias, stepper.activation)
            slope = 1 - hidden**2 if stepper.activation == "tanh" else 1 + np.minimum(hidden, 0)
            moved = moved @ layer.weight * slope
        weight, bias = block[-1].weight, block[-1].bias
        x = x[: len(bias)] + (hidden @ weight + bias)
        tangent = tangent[:, : len(bias)] + moved @ weight
    x, tangent = x[:n], tangent[:, :n]

    features, slopes = _features_with_slopes(scaled, stepper.degrees)
    for table, values, rows in (
        (stepper.transition, state, slice(0, n)),
        (stepper.forcing, np.append(drive, 1.0), slice(n, n + e)),
    ):
        terms, used = values @ table, features[: len(table)]
        x = x + used @ terms
        tangent[rows] += np.tensordot(used, table[:, : rows.stop - rows.start], axes=1)
        tangent[n + e :] += slopes[:, : len(table)] @ terms
    return x, tangent.T


def scaling_slopes(scaling: Scaling, values: Array) -> Array:
    """Return the derivative of each scaled value by the physical one."""
    slopes: Array = scaling.gain / np.where(scaling.logarithmic, values, 1.0)
    return slopes


def _features_with_slopes(scaled: Array, degrees: Indices) -> tuple[Array, Array]:
    """Return the Chebyshev features, and their derivatives (parameters, features)."""
    values, slopes = [np.ones_like(scaled), scaled], [np.zeros_like(scaled), np.ones_like(scaled)]
    for _ in range(2, int(degrees.max(initial=0)) + 1):
        slopes.append(2 * (values[-1] + scaled * slopes[-1]) - slopes[-2])
        values.append(2 * scaled * values[-1] - values[-2])
    columns = np.arange(len(scaled))
    factors = np.array(values)[degrees, columns]
    own = np.eye(len(scaled), dtype=bool)[:, None]
    product_rule = np.where(own, np.array(slopes)[degrees, columns], factors)
    return factors.prod(axis=-1), product_rule.prod(axis=-1)
