"""The one representation of a stepper, from which ONNX, C and CasADi are derived.

With vectors as rows, one step from step number k is

    next = network([state, drive, p]) + state @ A(p) + [drive, 1] @ B(p)

`p` holds the scaled parameters, and `drive` the scaled inputs and the clock. `A` and `B` are
linear in Chebyshev features of `p`, so they are computed once for a run. The network is residual:
without blocks it returns the state. The methods here are the plain definition, which every back
end is tested against. They take any leading batch axes, the same on each argument.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from podstep.arrays import Array, Indices, Mask

Activation = Literal["tanh", "elu"]


@dataclass(frozen=True, eq=False)
class Scaling:
    """The map `(x - centre) * gain` onto [-1, 1], of `log(abs(x))` where `logarithmic`.

    A variable that never varied in training has a gain of zero. Inputs are never logarithmic.
    """

    centre: Array
    gain: Array
    logarithmic: Mask

    def __call__(self, values: Array) -> Array:
        magnitudes = np.abs(np.where(self.logarithmic, values, 1.0))
        return (np.where(self.logarithmic, np.log(magnitudes), values) - self.centre) * self.gain


@dataclass(frozen=True, eq=False)
class Layer:
    """The affine map `x @ weight + bias`."""

    weight: Array
    bias: Array


Block = tuple[Layer, ...]
"""`x -> x[:width] + layers(x)`, with the activation after each layer but the last.

`width` is that of the last layer. Where it is less than the width of `x`, the block contracts.
"""


def chebyshev_features(scaled: Array, degrees: Indices) -> Array:
    """Return, for each row of `degrees`, the product over i of `T_degrees[i](scaled[i])`."""
    table = [np.ones_like(scaled), scaled]
    for _ in range(2, int(degrees.max(initial=0)) + 1):
        table.append(2 * scaled * table[-1] - table[-2])
    factors = np.stack(table, axis=-1)[..., np.arange(scaled.shape[-1]), degrees]
    features: Array = factors.prod(axis=-1)
    return features


def activate(values: Array, activation: Activation) -> Array:
    """Apply the activation function to each value."""
    if activation == "tanh":
        return np.tanh(values)
    return np.maximum(values, 0) + np.expm1(np.minimum(values, 0))


@dataclass(frozen=True, eq=False)
class Stepper:
    """A map from one state to the next, in float64 whatever precision it is exported in.

    Below, n is the size of the state and e that of the drive. A table with a first axis of
    features uses that many of the leading rows of `degrees`, and may use none.
    """

    parameter_scaling: Scaling
    input_scaling: Scaling
    ramped: Indices
    """Which inputs vary linearly over a step. The others are held."""
    degrees: Indices
    """(features, parameters): the Chebyshev degrees of each feature. The first row is zero."""
    frequencies: Array
    """Of the periodic clock, in cycles for each step."""
    schedule: Array
    """(rows, columns): known signals, a row for each step. The last row holds from then on."""
    transition: Array
    """(features, n, n): the terms of A."""
    forcing: Array
    """(features, e + 1, n): the terms of B. The last row is the constant."""
    blocks: tuple[Block, ...]
    """The residual network, from n + e + parameters values down to n."""
    activation: Activation
    start_coefficients: Array
    """(features, rank): the terms of the initial coefficients."""
    start_memory: Array
    """(features, rank + 1, n - rank): the terms of the map from [coefficients, 1] to memory."""

    @property
    def rank(self) -> int:
        return int(self.start_coefficients.shape[1])

    @property
    def state_size(self) -> int:
        return int(self.transition.shape[1])

    @property
    def drive_size(self) -> int:
        return int(self.forcing.shape[1]) - 1

    def at(self, table: Array, parameters: Array) -> Array:
        """Sum the terms of one of the tables, for these physical parameters."""
        features = chebyshev_features(self.parameter_scaling(parameters), self.degrees)
        return np.tensordot(features[..., : len(table)], table, axes=1)

    def start(self, parameters: Array, coefficients: Array | None = None) -> Array:
        """Return the initial state, from the given coefficients or else the trained ones."""
        if coefficients is None:
            coefficients = self.at(self.start_coefficients, parameters)
        memory = _affine(coefficients, self.at(self.start_memory, parameters))
        return np.concatenate([coefficients, memory], axis=-1)

    def drive(self, inputs: Array, next_inputs: Array, step: Indices | int) -> Array:
        """Return [scaled inputs, scaled rise of the ramped ones, sines, cosines, schedule]."""
        steps = np.broadcast_to(step, inputs.shape[:-1])
        rise = ((next_inputs - inputs) * self.input_scaling.gain)[..., self.ramped]
        phase = 2 * np.pi * (steps[..., None] * self.frequencies % 1)
        row = self.schedule[np.clip(steps, 0, len(self.schedule) - 1)]
        parts = [self.input_scaling(inputs), rise, np.sin(phase), np.cos(phase), row]
        return np.concatenate(parts, axis=-1)

    def step(self, state: Array, parameters: Array, drive: Array) -> Array:
        """Return the state one step later."""
        x = np.concatenate([state, drive, self.parameter_scaling(parameters)], axis=-1)
        for block in self.blocks:
            hidden = x
            for layer in block[:-1]:
                hidden = activate(hidden @ layer.weight + layer.bias, self.activation)
            change = hidden @ block[-1].weight + block[-1].bias
            x = x[..., : change.shape[-1]] + change
        free = np.einsum("...i,...ij->...j", state, self.at(self.transition, parameters))
        forced = _affine(drive, self.at(self.forcing, parameters))
        next_state: Array = x[..., : self.state_size] + (free + forced)
        return next_state

    def rollout(self, state: Array, parameters: Array, inputs: Array) -> Array:
        """Return the states (..., times, n) from step 0 on, for inputs (..., times, m)."""
        states = [state]
        for k in range(inputs.shape[-2] - 1):
            drive = self.drive(inputs[..., k, :], inputs[..., k + 1, :], k)
            states.append(self.step(states[-1], parameters, drive))
        return np.stack(states, axis=-2)


def _affine(values: Array, matrix: Array) -> Array:
    """Return `[values, 1] @ matrix`."""
    product: Array = np.einsum("...i,...ij->...j", values, matrix[..., :-1, :])
    return product + matrix[..., -1, :]
