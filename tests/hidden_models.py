"""A hand-made model with hidden states, a delay and feed-through, and its exact response."""

from dataclasses import replace

import numpy as np

from podstep.program import concatenate, constant, port, program_of
from synthetic import random_surrogate

A = np.array([[0.8, 0.4, 0.0], [-0.4, 0.8, 0.0], [0.3, 0.0, 0.0]])
B = np.array([[0.0, 0.0, 1.0], [0.5, 0.0, 0.0]])
"""The first input passes through the third state, and so acts a step late."""
C = np.array([[1.0, 0.2], [0.0, 0.0], [0.0, 0.0]])
D = np.array([[0.5, -1.0]])
"""Of the second input. It is multiplied by one plus half the first scaled parameter."""


def hidden_surrogate(**changes):
    """The state is two coefficients, three hidden states, and the second input as applied."""
    base = random_surrogate(rank=2, memory=4, hidden=(), **changes)
    state, inputs, given = port("state", 6), port("inputs", 2), port("coefficients", 2)
    gain = 1 + 0.5 * port("parameters", 2)[:1]
    hidden, now = (state[2:5] @ A + inputs @ B).computed(), inputs[1:]
    program = program_of(
        learned_start=constant(np.zeros(2)),
        initial_state=concatenate([given, constant(np.zeros(4))]),
        next_state=concatenate([hidden @ C + (gain * now) @ D, hidden, now]),
        fed_state=concatenate([state[:2] + (gain * (now - state[5:])) @ D, state[2:5], now]),
    )
    spread = np.eye(6)
    spread[2:5, :2], spread[5:, :2], spread[:2] = C, D, 0
    return replace(
        base,
        stepper=replace(base.stepper, program=program),
        state_bounds=np.outer([-20.0, 20.0], np.ones(6)),
        process_noise=1e-6 * np.diag([1.0, 1, 1, 1, 1, 0]),
        initial_noise=spread.T,
    )


def response(surrogate, parameters, inputs):
    """Return the coefficients (times, 2) from rest, for a row of inputs at each time."""
    stepper, hidden, rows = surrogate.stepper, np.zeros(3), []
    gain = 1 + 0.5 * stepper.parameter_scaling(np.array(parameters))[0]
    for row in stepper.input_scaling(np.array(inputs)):
        rows.append(hidden @ C + gain * row[1] * D[0])
        hidden = hidden @ A + row @ B
    return np.array(rows)
