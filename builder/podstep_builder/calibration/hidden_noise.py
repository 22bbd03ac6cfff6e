"""The error of a step in hidden states, of which no run shows the truth."""

import numpy as np

from podstep.arrays import Array
from podstep.stepper import Stepper

LEAST_SHARE = 0.01
"""Of a replay's mean square error, that is put down to the hidden states even if it looks white."""
SHAKE = 1e-3
"""Small enough for the response to be linear."""


def hidden_errors(stepper: Stepper, parameters: Array, true: Array, inputs: Array) -> Array:
    """Return samples (count, n) of such errors, from runs (times, runs, ...).

    Where the step does not read the coefficients, an error in them acts as noise on a sensor, and
    cannot explain an error that lasts. So the hidden states get errors shaped like their own
    changes, and so large that, as white noise, they would cause the part of the error that lasts.
    There are none for any other stepper.
    """
    rank, n = stepper.rank, stepper.state_size
    start = stepper.start(parameters, true[0])
    if n == rank or len(true) < 2:
        return np.zeros((0, n))
    by_state = stepper.jacobians(start[0], parameters[0], inputs[0, 0], inputs[1, 0], 0)[1]["state"]
    if by_state[:rank].any():
        return np.zeros((0, n))
    free = stepper.rollout(start, parameters, inputs.swapaxes(0, 1)).swapaxes(0, 1)
    changes = np.diff(free, axis=0) * (np.arange(n) >= rank)
    signs = np.random.default_rng(0).choice([-SHAKE, SHAKE], (*changes.shape[:2], 1))
    state, effect = start, 0.0
    for k, shake in enumerate(signs * changes):
        state = stepper.step(state, parameters, inputs[k], inputs[k + 1], k) + shake
        effect += float(np.square(state - free[k + 1])[:, :rank].sum())
    misses = free[..., :rank] - true
    lasting = max((misses[1:] * misses[:-1]).sum(), LEAST_SHARE * np.square(misses).sum())
    samples: Array = SHAKE * np.sqrt(lasting / (effect or np.inf)) * changes.reshape(-1, n)
    return samples[np.isfinite(samples).all(axis=1)]
