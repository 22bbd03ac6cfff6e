"""Models of two states and one input in [0, 40], whose equilibria are known by hand."""

from dataclasses import replace

import numpy as np

from podstep.program import concatenate, constant, port, program_of
from synthetic import random_surrogate


def turn(angle):
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _limit_cycle(x, u):
    return (x * (1.1 - 0.1 * (x * x) @ np.ones((2, 1)))) @ turn(0.3)


STEPS = {
    "slow": lambda x, u: x + (u.repeated(2) - x) * np.array([1e-3, 0.5]),
    "two wells": lambda x, u: x + 0.1 * (x - x * x * x + u.repeated(2)),
    "ringing": lambda x, u: (x - u.repeated(2)) @ (0.999 * turn(0.5)) + u.repeated(2),
    "growing": lambda x, u: 1.001 * x + u.repeated(2),
    "exploding": lambda x, u: 2.0 * x * x + 1.0,
    "undamped": lambda x, u: x @ turn(0.5) + u.repeated(2),
    "insulated": lambda x, u: concatenate([x[:1] + 0.01 * u, 0.5 * x[1:]]),
    "limit cycle": _limit_cycle,
}
UNSETTLED = ["growing", "exploding", "undamped", "insulated", "limit cycle"]


def surrogate_that_is(kind, precision="float32"):
    """It starts at (0.1, -0.1). The scaled input is `(u - 20) / 20`."""
    plain = random_surrogate(rank=2, parameters=0, inputs=1, precision=precision)
    program = program_of(
        learned_start=constant([0.1, -0.1]),
        initial_state=port("coefficients", 2),
        next_state=STEPS[kind](port("state", 2), port("inputs", 1)),
    )
    return replace(plain, stepper=replace(plain.stepper, program=program))
