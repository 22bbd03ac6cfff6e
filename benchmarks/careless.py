"""Small random systems, each with a training design that a hurried user might choose.

`draw(seed)` gives the training runs, fresh runs drawn like them, and runs anywhere in the ranges.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

NODES, STEPS, DT, SUBSTEPS = 8, 40, 0.5, 8
FRESH = 20
X = (np.arange(NODES) + 0.5) / NODES
LAPLACIAN = np.eye(NODES, k=1) + np.eye(NODES, k=-1) - 2 * np.eye(NODES)
LAPLACIAN[0, 0] = LAPLACIAN[-1, -1] = -1

SYSTEMS = ("rod", "squared", "radiating", "cooled", "springs", "stiffening", "decay")
PARAMETER_DESIGNS = ("random", "few", "line", "curve", "clusters", "grid", "star")
INPUT_DESIGNS = (
    "random",
    "tied",
    "levels",
    "feedback",
    "sine",
    "slow",
    "constant",
    "one at a time",
    "with a parameter",
)


@dataclass(frozen=True)
class Case:
    """The runs are podstep's native arrays."""

    system: str
    parameter_design: str
    input_design: str
    train: dict
    alike: dict
    anywhere: dict


def draw(seed, more_runs=1, narrowed=1.0):
    """Return a case. It can be drawn again with more runs, or with a share of each range."""
    rng = np.random.default_rng(seed)
    system = str(rng.choice(SYSTEMS))
    m = {"decay": 0, "cooled": 2}.get(system, int(rng.integers(1, 3)))
    p = int(rng.integers(not m, 4))
    # Most users go wrong in one way at a time.
    careless = rng.choice(["parameters", "inputs", "both"], p=[0.4, 0.5, 0.1])
    careless = careless if p and m else "both"
    by_parameters = str(rng.choice(_possible(PARAMETER_DESIGNS, p, m))) if p else "none"
    by_inputs = str(rng.choice(_possible(INPUT_DESIGNS, p, m))) if m else "none"
    by_parameters = "random" if careless == "inputs" else by_parameters
    by_inputs = "random" if careless == "parameters" else by_inputs

    solve, runs = _system(system, p, m, narrowed, rng), int(rng.integers(8, 15)) + 4 * p
    points, more_points = _parameter_design(by_parameters, p, runs, rng)
    drive = _input_design(by_inputs, m, rng)
    points = np.vstack([points, more_points((more_runs - 1) * len(points))])
    train = solve(points, drive(points))

    def within_ranges(points, drive):
        # A run outside a range is flagged anyway, and so would tell nothing.
        inputs = train.get("inputs", np.zeros((1, 1, 0)))
        return solve(points, lambda *now: drive(*now).clip(inputs.min((0, 1)), inputs.max((0, 1))))

    low, high = points.min(axis=0), points.max(axis=0)
    alike = more_points(50 * FRESH)
    alike = alike[((low <= alike) & (alike <= high)).all(axis=1)][:FRESH]
    anywhere = rng.uniform(low, high, (FRESH, p))
    inputs = train.get("inputs", np.zeros((1, 1, 0)))
    free = inputs.min((0, 1)) + np.ptp(inputs, axis=(0, 1)) * _steps(rng, FRESH, m)
    tests = solve(alike, drive(alike)), within_ranges(anywhere, lambda k, _: free[:, k])
    return Case(system, by_parameters, by_inputs, train, *tests)


def _possible(designs, p, m):
    needs = {
        **dict.fromkeys(["line", "curve", "star"], p > 1),
        **dict.fromkeys(["tied", "one at a time"], m > 1),
        "with a parameter": p > 0,
    }
    return [design for design in designs if needs.get(design, True)]


def _system(name, p, m, narrowed, rng):
    """Return a function from points in the unit cube and `drive(step, state)` to runs."""
    spans, roles = rng.uniform(1.3, 3, p), rng.permutation(3)[:p]
    sources = np.exp(-(((X - rng.uniform(0, 1, (m, 1))) / 0.2) ** 2))
    strength, ambient = rng.uniform(0.3, 1), rng.choice([0.0, 293.0])

    def rate(x, u, a, b, c):
        if name in ("springs", "stiffening"):
            q, v = x[:, :2], x[:, 2:]
            force = -0.4 * a * q @ [[2, -1], [-1, 1]] - 0.2 * b * v + 0.3 * c * u @ np.eye(2)[:m]
            return np.hstack([v, force - (name == "stiffening") * 0.1 * strength * q**3])
        change = 0.4 * a * x @ LAPLACIAN - 0.08 * b * x
        if name == "decay":
            return change - 0.1 * c * x**2
        if name == "cooled":
            return change + c * u[:, :1] * sources[0] - 0.3 * strength * u[:, 1:] * x
        heat = c * (u**2 if name == "squared" else u) @ sources
        return change + heat - (name == "radiating") * 0.01 * strength * x**3

    def solve(points, drive):
        values = 1 + (spans - 1) * (0.5 + narrowed * (points - 0.5))
        factors = np.ones((3, len(points), 1))
        factors[roles, :, 0] = values.T
        x = np.zeros((len(points), 4 if name in ("springs", "stiffening") else NODES))
        x += np.exp(-((X / 0.4) ** 2)) if name == "decay" else 0
        states, inputs, h = [x], [], DT / SUBSTEPS
        for k in range(STEPS):
            inputs.append(u := narrowed * drive(k, x))
            for _ in range(SUBSTEPS):
                first = rate(x, u, *factors)
                second = rate(x + h / 2 * first, u, *factors)
                third = rate(x + h / 2 * second, u, *factors)
                x = x + h / 6 * (first + 2 * (second + third) + rate(x + h * third, u, *factors))
            states.append(x)
        runs = {"snapshots": ambient + np.stack(states, 1), "times": DT * np.arange(STEPS + 1)}
        runs |= {"parameters": values} if p else {}
        return runs | ({"inputs": np.stack(inputs, 1)} if m else {})

    return solve


def _parameter_design(name, p, runs, rng):
    """Return points in the unit cube, and a function that draws so many more like them."""
    power, flip = rng.uniform(1.5, 3), rng.random(p) < 0.3
    jitter, centres = rng.choice([0, 0.01]), rng.random((rng.integers(2, 4), p))
    levels = np.linspace(0, 1, int(rng.integers(2, {1: 6, 2: 6}.get(p, 4))))
    listed = np.array(list(product(levels, repeat=p)))
    if name == "star":
        listed = 0.5 + np.vstack([np.zeros(p), *(s * np.eye(p) for s in (-0.5, -0.25, 0.25, 0.5))])

    def more(count):
        points = rng.random((count, p))
        if name in ("line", "curve"):
            points[:, 1] = points[:, 0] ** (power if name == "curve" else 1)
            points = np.where(flip, 1 - points, points) + jitter * rng.normal(size=(count, p))
        if name == "clusters":
            points = 0.85 * centres[np.arange(count) % len(centres)] + 0.15 * points
        return rng.choice(listed, count) if name in ("grid", "star") else points

    if name in ("grid", "star"):
        return np.tile(listed, (max(1, runs // len(listed)), 1)), more
    return more(p + 4 if name == "few" else runs), more


def _input_design(name, m, rng):
    """Return a function from the runs' points to their `drive(step, state)`."""
    levels, frequency = int(rng.integers(1, 4)), rng.uniform(0.15, 0.8)
    gains, power = rng.uniform(0.05, 0.3, m), rng.choice([1, 1, 2])

    def design(points):
        runs, times = len(points), np.arange(STEPS)[:, None]
        u = _steps(rng, runs, m)
        if name == "tied":
            u[..., 1] = 0.5 * u[..., 0] ** power
        if name == "levels":
            u = np.round(u * levels) / levels
        if name in ("sine", "slow"):
            pace = frequency if name == "sine" else rng.uniform(0.03, 0.15, (runs, 1, m))
            phase, size = rng.uniform(0, 7, (runs, 1, m)), rng.uniform(0.3, 0.5, (runs, 1, m))
            u = 0.5 + size * np.sin(pace * times + phase)
        if name == "constant":
            u[:] = u[:, :1]
        if name == "one at a time":
            u[:] = np.eye(m)[np.arange(runs) % m, None]
        if name == "with a parameter":
            u[..., 0] = points[:, :1]
        if name == "feedback":
            return lambda k, x: np.hstack([1 - gains[0] * x[:, 2:3], u[:, k, 1:]])
        return lambda k, x: u[:, k]

    return design


def _steps(rng, runs, m):
    """Return (runs, steps, m) of random levels in [0, 1], each held for about five steps."""
    held = np.cumsum(rng.random((runs, STEPS, m)) < 0.2, axis=1)
    return np.take_along_axis(rng.random((runs, STEPS + 1, m)), held, axis=1)
