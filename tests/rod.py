"""A small heated rod with an exact solution, for tests that need runs to build from."""

import numpy as np

POINTS = np.linspace(0, 1, 25)
WAVES = np.arange(1, 4)
SHAPES = np.sin(np.pi * np.outer(WAVES, POINTS))
AMBIENT = 293.15


def solve(conductivity, power, times, start=(0.0, 0.0, 0.0)):
    """Return (times, nodes), for a power that is held from each time to the next."""
    rates, amplitudes = 0.3 * conductivity * WAVES**2, [np.array(start)]
    for dt, held in zip(np.diff(times), power, strict=False):
        decay = np.exp(-rates * dt)
        amplitudes.append(decay * amplitudes[-1] + (1 - decay) / rates * held)
    return AMBIENT + np.array(amplitudes) @ SHAPES


def runs(count, seed=0, steps=20, varied_starts=False):
    """Return the arrays of the `.npz` format."""
    rng = np.random.default_rng(seed)
    times = 0.1 * np.arange(steps + 1)
    conductivities = np.linspace(1, 2, count) if seed == 0 else rng.uniform(1, 2, count)
    powers = rng.uniform(0, 40, (count, steps))
    starts = rng.normal(size=(count, 3)) * 10 * varied_starts
    cases = zip(conductivities, powers, starts, strict=True)
    return {
        "snapshots": np.array([solve(k, power, times, start) for k, power, start in cases]),
        "times": times,
        "parameters": conductivities[:, None],
        "parameter_names": ["conductivity"],
        "inputs": powers[:, :, None],
        "input_names": ["power"],
        "points": POINTS[:, None],
    }


def errors(model, arrays, **options):
    """Return each run's relative error, from the runtime's fields and plain numpy."""
    truth = arrays["snapshots"]
    replayed = model.rollout(arrays["parameters"], arrays["inputs"], **options).field()
    reference = model.reconstruct(np.zeros(model.rank))
    return np.linalg.norm(replayed - truth, axis=(1, 2)) / np.linalg.norm(
        truth - reference, axis=(1, 2)
    )
