"""Small systems on a line, each with a feature that a fit has to discover."""

import numpy as np
from scipy.linalg import expm

from podstep_builder.ensemble.gather import gather
from podstep_builder.runs.readers import from_arrays

NODES, DT = 32, 0.02
X = np.linspace(0, 1, NODES + 2)[1:-1]
_LAPLACIAN = (np.eye(NODES, k=1) + np.eye(NODES, k=-1) - 2 * np.eye(NODES)) * (NODES + 1) ** 2
RATES, SHAPES = np.linalg.eigh(_LAPLACIAN)


def bump(centre, width=0.12):
    return np.exp(-(((X - centre) / width) ** 2))


def heat(diffusivity, steps, source=lambda step, time, u: 0, start=0 * X):
    """Return the snapshots of u_t = diffusivity u_xx + source, with cold ends."""
    spread = (SHAPES * np.exp(diffusivity * RATES * DT / 2)) @ SHAPES.T
    snapshots = [start]
    for step in range(steps):
        u = snapshots[-1]
        for part in (0, 0.5):
            u = spread @ (u + DT / 2 * source(step, (step + part) * DT, u))
        snapshots.append(u)
    return np.array(snapshots)


def wave(speed, steps, start, damping=0.0):
    """Return the exact displacements of a string that is let go from rest."""
    turn = expm(np.array([[[0, 1], [speed**2 * rate, -damping]] for rate in RATES]) * DT)
    states = [np.column_stack([SHAPES.T @ start, 0 * X])]
    for _ in range(steps):
        states.append(np.einsum("nij,nj->ni", turn, states[-1]))
    return np.array(states)[..., 0] @ SHAPES.T


def random_steps(rng, steps):
    return np.repeat(rng.random(steps), rng.integers(1, 20, steps))[:steps, None]


def random_shape(rng):
    return sum(rng.normal() * np.sin(k * np.pi * X) / k for k in range(1, 4))


def ensemble_of(snapshots, parameters=None, inputs=None):
    times = [DT * np.arange(len(run)) for run in snapshots]
    source = from_arrays(list(snapshots), times=times, parameters=parameters, inputs=inputs)
    return gather(source, jobs=1)
