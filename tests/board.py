"""A circuit board with sources of heat, solved exactly as a series of cosines on any grid."""

import numpy as np

SIDE, AMBIENT, DT = 0.1, 293.15, 2.0
CAPACITY, CONDUCTANCE, WIDTH = 3000.0, 0.03, 0.005
"""J/(m2 K), W/K for a square of the board, and the radius of a source in m."""
WAVES = np.pi / SIDE * np.arange(32)
FILMS, MOST_POWER = (10.0, 40.0), 1.0


def centres(sources):
    """Return (sources, 2): a rough square grid."""
    across = int(np.ceil(sources**0.5))
    cells = np.column_stack(np.divmod(np.arange(sources), across))
    return SIDE * (cells + np.random.default_rng(0).uniform(0.3, 0.7, (sources, 2))) / across


def solve(film, powers, side=33):
    """Return (times, side * side), for powers (steps, sources) that are held over each step."""
    profiles = np.cos(centres(powers.shape[1])[..., None] * WAVES)
    profiles *= np.exp(-((WAVES * WIDTH) ** 2) / 2) * np.where(WAVES > 0, 2, 1) / SIDE
    losses = film + CONDUCTANCE * (WAVES[:, None] ** 2 + WAVES**2)
    decay, amplitudes = np.exp(-DT * losses / CAPACITY), [np.zeros_like(losses)]
    for held in powers:
        heating = (profiles[:, 0].T * held) @ profiles[:, 1]
        amplitudes.append(decay * amplitudes[-1] + (1 - decay) * heating / losses)
    shapes = np.cos(np.outer(np.linspace(0, SIDE, side), WAVES))
    return AMBIENT + (shapes @ np.array(amplitudes) @ shapes.T).reshape(len(amplitudes), -1)


def points(side=33):
    line = np.linspace(0, SIDE, side)
    return np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)


def runs(count, *, sources=16, steps=150, side=33, seed=0):
    """Return the arrays of the `.npz` format. Each power holds a level for 1 to 40 steps."""
    rng = np.random.default_rng(seed)
    films = rng.permutation(np.linspace(*FILMS, count)) if not seed else rng.uniform(*FILMS, count)
    changes = rng.random((count, steps, sources)) < 1 / rng.uniform(1, 40, (count, 1, sources))
    levels = rng.uniform(-0.2, 1.2, changes.shape).clip(0, 1) * MOST_POWER
    powers = np.take_along_axis(levels, np.cumsum(changes, axis=1) % steps, axis=1)
    return {
        "snapshots": np.array([solve(*case, side) for case in zip(films, powers, strict=True)]),
        "times": DT * np.arange(steps + 1),
        "parameters": films[:, None],
        "parameter_names": ["film"],
        "inputs": powers,
        "input_names": [f"power{i + 1}" for i in range(sources)],
        "points": points(side),
    }
