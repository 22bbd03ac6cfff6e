"""Systems whose snapshots are not their state, for inputs (runs, times, m)."""

import numpy as np
from scipy.linalg import expm

DT = 0.5
X = (np.arange(12) + 0.5) / 12


def levels(runs, times, inputs=1, seed=0, dwell=5):
    """Return random steps from 0 to 1."""
    rng = np.random.default_rng(seed)
    held = np.cumsum(rng.random((runs, times, inputs)) < 1 / dwell, axis=1)
    return np.take_along_axis(rng.random((runs, times + 1, inputs)), held, axis=1)


def delayed(inputs, delays):
    """Return the inputs so many steps late, after zeros."""
    columns = [np.pad(inputs[..., i], ((0, 0), (d, 0))) for i, d in enumerate(delays)]
    return np.stack([column[:, : inputs.shape[1]] for column in columns], axis=-1)


def marched(a, b, inputs, start=0.0):
    """Return the exact states of `dx/dt = a x + b u`."""
    n, m = b.shape
    step = expm(DT * np.block([[a, b], [np.zeros((m, n + m))]]))[:n]
    states = [np.zeros((len(inputs), n)) + start]
    for row in inputs.swapaxes(0, 1)[:-1]:
        states.append(np.hstack([states[-1], row]) @ step.T)
    return np.stack(states, axis=1)


def masses(inputs, stiffness=1.0, start=0.0):
    """Two masses on springs. The first is pushed, and only the second's position is seen."""
    k = stiffness
    a = np.array([[0, 1, 0, 0], [-1 - k, -0.3, k, 0], [0, 0, 0, 1], [k, 0, -k, -0.2]])
    return marched(a, np.eye(4)[:, 1:2], inputs, start)[..., 2:3]


def rod(inputs):
    """A rod with a heater for each input."""
    a = 2.0 * (np.eye(12, k=1) + np.eye(12, k=-1) - 2 * np.eye(12))
    places = np.linspace(0.25, 0.8, inputs.shape[2])
    return marched(a, np.exp(-(((X[:, None] - places) / 0.15) ** 2)), inputs)


def tanks(inputs):
    """Two tanks in a row that drain by the root of their levels. Only the lower is seen."""
    upper, lower, seen = np.ones(len(inputs)), np.ones(len(inputs)), []
    for row in inputs[..., 0].T:
        seen.append(lower)
        for _ in range(10):
            flow = 0.3 * upper**0.5
            upper = upper + DT / 10 * (0.1 + 0.5 * row - flow)
            lower = lower + DT / 10 * (flow - 0.3 * lower**0.5)
    return np.stack(seen, axis=1)[..., None]
