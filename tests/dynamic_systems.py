"""Systems that engineers bring, for the tests and for `benchmarks/dynamics.py`.

Each is a function of a number of runs and a seed, and returns podstep's native arrays. With a seed
other than 0, every second run has sines in place of random steps.
"""

import numpy as np
from scipy import sparse
from scipy.fft import dstn
from scipy.linalg import eigh
from scipy.signal import residue
from scipy.sparse.linalg import splu
from scipy.stats import qmc


def sample(low, high, count, seed):
    return qmc.scale(qmc.LatinHypercube(len(low), seed=seed).random(count), low, high)


def signals(low, high, count, steps, seed, dwell=(2, 40)):
    rng, low, high = np.random.default_rng(100 + seed), np.array(low, float), np.array(high, float)
    unit = np.empty((count, steps, len(low)))
    for run, column in np.ndindex(count, len(low)):
        levels = rng.uniform(0, 1, steps)
        unit[run, :, column] = np.repeat(levels, rng.integers(*dwell, steps))[:steps]
        if seed and run % 2:
            period = rng.uniform(4 * dwell[0] + 8, 4 * dwell[1])
            turns = np.arange(steps) / period + rng.uniform()
            unit[run, :, column] = 0.5 + 0.45 * np.sin(2 * np.pi * turns)
    return low + unit * (high - low)


def arrays(snapshots, dt, **more):
    snapshots = np.array(snapshots)
    return {"snapshots": snapshots, "times": dt * np.arange(snapshots.shape[1]), **more}


def conduction(conductivities):
    """The finite-volume matrix of a grid of cells, one unit wide, with insulated edges."""
    cells, flat = (
        np.arange(conductivities.size).reshape(conductivities.shape),
        conductivities.ravel(),
    )
    a = np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()]
    b = np.r_[cells[:, 1:].ravel(), cells[1:].ravel()]
    identity = sparse.identity(flat.size, format="csr")
    jumps = (identity[a] - identity[b]) * conductivities.shape[1]
    return jumps.T @ sparse.diags((flat[a] + flat[b]) / 2) @ jumps


def exactly(stiffness, loads, inputs, dt):
    """Solve `x' = inputs @ loads - x @ stiffness` from rest, for a symmetric matrix."""
    rates, modes = eigh(stiffness)
    decay, states = np.exp(-dt * rates), [0 * rates]
    for push in inputs @ loads @ modes:
        states.append(decay * states[-1] + (1 - decay) / rates * push)
    return np.array(states) @ modes.T


def by_radau(system, inputs, spans, substeps=5):
    """Solve `x' = A x + b` from rest, where `system(u)` gives a sparse A and b."""
    shares, poles, _ = residue([1 / 20, 2 / 5, 1], [-1 / 60, 3 / 20, -3 / 5, 1])
    states, last = [0 * system(inputs[0])[1]], None
    for row, span in zip(inputs, np.broadcast_to(spans, len(inputs)), strict=True):
        (matrix, load), x, h = system(row), states[-1], span / substeps
        if last is None or abs(h * matrix - last).max():
            last, identity = h * matrix, sparse.identity(len(x))
            solvers = [
                (share / pole * (1 + (pole.imag > 1e-9)), splu((last - pole * identity).tocsc()))
                for share, pole in zip(shares, poles, strict=True)
                if pole.imag > -1e-9
            ]
        for _ in range(substeps):
            change = (h * (matrix @ x + load)).astype(complex)
            x = x + sum((share * solver.solve(change)).real for share, solver in solvers)
        states.append(x)
    return np.array(states)


def by_rk4(rate, state, inputs, dt, substeps):
    """Solve for all runs at once. The inputs are (runs, steps, ...)."""
    states, h = [state], dt / substeps
    for push in inputs.swapaxes(0, 1):
        for _ in range(substeps):
            a = rate(state, push)
            b = rate(state + h / 2 * a, push)
            c = rate(state + h / 2 * b, push)
            state = state + h / 6 * (a + 2 * b + 2 * c + rate(state + h * c, push))
        states.append(state)
    return np.stack(states, 1)


def wall(count, seed, steps=80, layers=8, dt=0.03):
    """Layers, each with a conductivity of its own over a decade, under a heat flux."""
    n, inputs = 64, signals([0], [1], count, steps, seed)
    parameters = 10 ** sample([-0.5] * layers, [0.5] * layers, count, seed)
    jumps = n * (np.eye(n) - np.eye(n, k=1))
    runs = [
        exactly(jumps.T * np.repeat(k, n // layers) @ jumps, n * np.eye(1, n), flux, dt)
        for k, flux in zip(parameters, inputs, strict=True)
    ]
    return arrays(runs, dt, parameters=parameters, inputs=inputs)


def panel(count, seed, steps=400, modes=5):
    """A clamped panel that stiffens as it bends. Displacement and velocity are saved."""
    n, inputs = np.arange(1, modes + 1), signals([-8], [8], count, steps, seed)
    shapes = np.sin(np.pi * np.outer(n, np.linspace(0, 1, 61)))

    def rate(z, pressure):
        q, v = z[:, :modes], z[:, modes:]
        stretch = (n**2 * q**2).sum(1, keepdims=True)
        return np.hstack([v, pressure / n - 0.1 * n**2 * v - n**4 * q - stretch * n**2 * q])

    z = by_rk4(rate, np.zeros((count, 2 * modes)), inputs, 0.1, 10)
    return arrays(z @ np.kron(np.eye(2), shapes), 0.1, inputs=inputs)


def cavity(count, seed, steps=150):
    """Vorticity in a lid-driven cavity at Reynolds numbers of 100 to 400. The lid is the input."""
    n, dt, h = 31, 0.008, 1 / 32
    values = (2 - 2 * np.cos(np.pi * np.arange(1, n + 1) * h)) / h**2
    reynolds = sample([100], [400], count, seed)
    inputs, rim = signals([0.2], [1], count, steps, seed, (3, 30)), ((0, 0), (1, 1), (1, 1))

    def sines(a):
        return dstn(a, 1, axes=(1, 2), norm="ortho")

    def slopes(a):
        return a[:, 2:, 1:-1] - a[:, :-2, 1:-1], a[:, 1:-1, 2:] - a[:, 1:-1, :-2]

    def rate(w, lid):
        s, w = np.pad(sines(sines(w) / (values[:, None] + values)), rim), np.pad(w, rim)
        w[:, 0], w[:, -1], w[:, :, 0] = (-2 * x / h**2 for x in (s[:, 1], s[:, -2], s[:, :, 1]))
        w[:, :, -1] = -2 * s[:, :, -2] / h**2 - 2 * lid / h
        around = w[:, 2:, 1:-1] + w[:, :-2, 1:-1] + w[:, 1:-1, 2:] + w[:, 1:-1, :-2]
        (sx, sy), (wx, wy) = slopes(s), slopes(w)
        return (
            (around - 4 * w[:, 1:-1, 1:-1]) / reynolds[..., None] + (sx * wy - sy * wx) / 4
        ) / h**2

    runs = [np.zeros((count, n, n))]
    for lid in inputs.swapaxes(0, 1):
        w = runs[-1]
        for _ in range(20):
            w = w + dt * rate(w + dt / 2 * rate(w, lid), lid)
        runs.append(w)
    snapshots = np.stack(runs, 1).reshape(count, steps + 1, -1)
    return arrays(snapshots, 20 * dt, parameters=reynolds, inputs=inputs)


def wax(count, seed, steps=200):
    """A slab that melts and freezes under a heat flux, with the latent heat as a parameter."""
    n, grid = 40, np.linspace(-10, 150, 3201)
    latent, inputs = (
        sample([20], [60], count, seed),
        signals([0], [60], count, steps, seed, (5, 50)),
    )
    curves = grid + latent * (1 + np.tanh((grid - 15) / 2)) / 2
    stiffness, heat = conduction(np.ones((1, n))).toarray(), np.zeros((count, n))

    def temperatures():
        return np.array([np.interp(e, curve, grid) for e, curve in zip(heat, curves, strict=True)])

    runs = [temperatures()]
    for flux in inputs.swapaxes(0, 1):
        for _ in range(80):
            u = temperatures()
            change = -u @ stiffness
            change[:, 0] += n * flux[:, 0]
            change[:, -1] -= n * 3 * u[:, -1]
            heat += 2.5e-4 * change
        runs.append(temperatures())
    return arrays(293 + np.stack(runs, 1), 0.02, parameters=latent, inputs=inputs)


def log_times(count, seed):
    """Five decays with time constants from 0.01 to 100, saved at 60 log-spaced times."""
    speeds = sample([1], [2], count, seed) if seed else np.linspace(1, 2, count)[:, None]
    times, rates = np.r_[0, np.geomspace(1e-3, 300, 60)], 10.0 ** np.arange(-2, 3)
    shapes = np.sin(np.pi * np.outer(np.arange(1, 6), np.linspace(0, 1, 30)))
    snapshots = -np.expm1(-speeds[..., None] * np.outer(times, rates)) @ shapes
    return {"snapshots": snapshots, "times": times, "parameters": speeds}


def battery(count, seed, steps=100):
    """Three cells in a case, heated as the current squared and cooled by a fan.

    The parameters are the cells' conductivity, and the resistance of the pad under each.
    """
    parameters = sample([0.5, 1, 1, 1], [2, 8, 8, 8], count, seed)
    inputs, shape = signals([-1, 0.2], [1, 1], count, steps, seed, (2, 20)), (14, 20)
    capacity, heated, edge = np.ones(shape), np.zeros(shape), np.zeros(shape)
    cells = [np.s_[5:13, first : first + 5] for first in (1, 8, 14)]
    for cell, power in zip(cells, (10, 8, 12), strict=True):
        capacity[cell], heated[cell] = 2.5, power
    edge[0] = np.linspace(150, 60, shape[1])

    def run(p, rows):
        k = np.full(shape, 0.1)
        k[:3] = 4
        for cell, resistance in zip(cells, p[1:], strict=True):
            k[cell], k[3:5, cell[1]] = p[0], 1 / resistance
        inside, per = conduction(k), sparse.diags(1 / capacity.ravel())

        def system(u):
            film = sparse.diags(u[1] ** 0.8 * edge.ravel())
            return -per @ (inside + film), per @ (u[0] ** 2 * heated.ravel())

        return by_radau(system, rows, 0.05)

    return arrays(
        298 + np.array(list(map(run, parameters, inputs))),
        0.05,
        parameters=parameters,
        inputs=inputs,
    )


def aquifer(count, seed, steps=60):
    """A solute from two wells, in six zones of their own dispersion, with a drift and a decay.

    It is saved at ever longer intervals.
    """
    n, parameters = 18, sample([0.02] * 6 + [0.5, 0], [0.1] * 6 + [1.5, 1], count, seed)
    inputs, times = (
        signals([0, 0], [1, 1], count, steps, seed, (2, 15)),
        np.expm1(np.linspace(0, 1.6, steps + 1)),
    )
    drift = n * sparse.kron(sparse.identity(n), sparse.eye(n, k=-1) - sparse.identity(n))
    wells = np.zeros((2, n, n))
    wells[0, 3:6, 2:5] = wells[1, 11:14, 5:8] = 20

    def run(p, rows):
        spread = conduction(np.kron(p[:6].reshape(2, 3), np.ones((9, 6))))
        matrix = p[6] * drift - spread - p[7] * sparse.identity(n * n)
        return by_radau(lambda u: (matrix, u @ wells.reshape(2, -1)), rows, np.diff(times), 3)

    snapshots = np.array(list(map(run, parameters, inputs)))
    return {"snapshots": snapshots, "times": times, "parameters": parameters, "inputs": inputs}


def stirred(count, seed, steps=120):
    """Burgers' equation on a periodic square, pushed by two jets. The viscosity is a parameter."""
    n, viscosity = 20, sample([0.02], [0.06], count, seed)
    inputs, x = signals([-1, -1], [1, 1], count, steps, seed, (3, 25)), np.arange(20) / 20
    bumps = np.exp(2 * (np.cos(2 * np.pi * (x - np.array([[0.25], [0.6]]))) - 1))
    jets = 4 * np.array([np.outer(bumps[0], bumps[1]), np.outer(bumps[1], bumps[0])])

    def rate(u, push):
        flux, total = u**2 / 2, np.tensordot(push, jets, 1) - u
        for axis, share in ((1, 1.0), (2, 0.5)):
            total -= share * n / 2 * (np.roll(flux, -1, axis) - np.roll(flux, 1, axis))
            total += (
                viscosity[..., None] * n**2 * (np.roll(u, -1, axis) + np.roll(u, 1, axis) - 2 * u)
            )
        return total

    runs = by_rk4(rate, np.zeros((count, n, n)), inputs, 0.05, 8).reshape(count, steps + 1, -1)
    return arrays(runs, 0.05, parameters=viscosity, inputs=inputs)


def by_enthalpy(temperature, rate, heat, inputs, dt, substeps):
    """Solve `heat' = rate(temperature(heat), inputs)` for all runs at once, by Euler steps."""
    runs = [temperature(heat)]
    for push in inputs.swapaxes(0, 1):
        for _ in range(substeps):
            heat = heat + dt / substeps * rate(temperature(heat), push)
        runs.append(temperature(heat))
    return np.stack(runs, 1)


def heat_store(count, seed, steps=120):
    """A square of paraffin with two metal fins, and two heaters. It melts between 12 and 17 K.

    The parameters are the latent heat and the film coefficient.
    """
    n, parameters = 14, sample([20, 1], [50, 3], count, seed)
    inputs, fins = signals([0, 0], [60, 60], count, steps, seed, (4, 40)), np.zeros((n, n), bool)
    fins[:9, [3, 10]] = fins[0] = True
    inside, latent = conduction(np.where(fins, 3.0, 0.6)), parameters[:, :1] * ~fins.ravel()
    heaters, edge = np.zeros((2, n, n)), n * (np.arange(n * n) >= n * (n - 1))
    heaters[0, 0, :7] = heaters[1, 0, 7:] = n

    def temperature(heat):
        return heat - latent * ((heat - 12) / (5 + latent)).clip(0, 1)

    def rate(u, power):
        return power @ heaters.reshape(2, -1) - u @ inside - parameters[:, 1:] * edge * u

    runs = by_enthalpy(temperature, rate, np.zeros((count, n * n)), inputs, 0.03, 120)
    return arrays(293 + runs, 0.03, parameters=parameters, inputs=inputs)


def glowing(count, seed, steps=120):
    """A sheet under two lamps, which radiates, and conducts better as it warms."""
    n, parameters = 16, sample([0.3, 0.02], [0.9, 0.06], count, seed)
    inputs, x = signals([0, 0], [1, 1], count, steps, seed, (3, 30)), np.linspace(0, 1, n)
    bumps = np.exp(-30 * (x - np.array([[0.25], [0.7]])) ** 2)
    lamps = 25_000 * np.array([np.outer(bumps[0], bumps[1]), np.outer(bumps[1], bumps[1])])
    inside = conduction(np.ones((n, n)))

    def rate(u, power):
        spread = parameters[:, 1:] * ((u + u**2 / 1500) @ inside)
        return power @ lamps.reshape(2, -1) - spread - 5e-9 * parameters[:, :1] * (u**4 - 300**4)

    runs = by_rk4(rate, np.full((count, n * n), 300.0), inputs, 0.03, 8)
    return arrays(runs, 0.03, parameters=parameters, inputs=inputs)


def frozen_ground(count, seed, steps=100):
    """Wet soil around a pipe of brine, on 1,024 cells. Ice conducts better than water does.

    The parameters are the freezing point and the soil's conductivity.
    """
    n, parameters = 32, sample([-3, 0.15], [0, 0.3], count, seed)
    inputs, x = signals([-25], [5], count, steps, seed, (5, 30)), np.linspace(0, 1, n)
    pipe = 150 * np.exp(-60 * ((x[:, None] - 0.3) ** 2 + (x - 0.4) ** 2)).ravel()
    inside, grid = conduction(np.ones((n, n))), np.linspace(-40, 20, 1201)
    curve = grid + 25 / (1 + np.exp(-grid / 0.7)) ** 2

    def temperature(heat):
        return np.interp(heat, curve, grid) + parameters[:, :1]

    def rate(u, brine):
        potential = u - 0.3 * np.logaddexp(0, u - parameters[:, :1])
        return pipe * (brine - u) - parameters[:, 1:] * (potential @ inside)

    heat = np.interp(6 - parameters[:, :1], grid, curve) * np.ones(n * n)
    runs = by_enthalpy(temperature, rate, heat, inputs, 0.03, 50)
    return arrays(273 + runs, 0.03, parameters=parameters, inputs=inputs)
