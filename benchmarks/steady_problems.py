"""Steady problems of one to ten parameters. Each maps one row of parameters to one snapshot."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import solve_banded
from scipy.sparse.linalg import spsolve
from scipy.stats import qmc

CELLS = 18
X = np.linspace(0, 1, 101)
GRID = np.meshgrid(*[(np.arange(CELLS) + 0.5) / CELLS] * 2, indexing="ij")


@dataclass(frozen=True)
class Sweep:
    solve: Callable
    low: list[float]
    high: list[float]
    runs: int
    logarithmic: bool = False
    noise: float = 0.0
    """Added to the training snapshots, as a share of how much they vary."""

    def even(self, parameters):
        """Return the parameters on the scale in which they are sampled."""
        return np.log(parameters) if self.logarithmic else np.asarray(parameters, float)

    def within(self, parameters):
        return replace(self, low=parameters.min(axis=0), high=parameters.max(axis=0))

    def sample(self, count, seed):
        unit = qmc.LatinHypercube(len(self.low), seed=seed).random(count)
        even = qmc.scale(unit, self.even(self.low), self.even(self.high))
        parameters = np.exp(even) if self.logarithmic else even
        return parameters, np.array([self.solve(*row) for row in parameters])


def conduction(conductivity, source, wind=(0.0, 0.0), loss=0.0):
    """Solve on the unit square with cold walls, by finite volumes with upwinding."""
    step = sparse.eye(CELLS + 1, CELLS) - sparse.eye(CELLS + 1, CELLS, -1)
    same, resistance = sparse.eye(CELLS), 1 / np.broadcast_to(conductivity, GRID[0].shape).ravel()
    matrix = loss * sparse.eye(CELLS**2)
    for speed, order in zip(wind, (1, -1), strict=True):
        faces = CELLS * sparse.kron(*(step, same)[::order])
        matrix += faces.T @ sparse.diags(2 * CELLS / (abs(faces) @ resistance)) @ faces
        upwind = step.tocsr()[:-1] if speed > 0 else step.tocsr()[1:]
        matrix += speed * CELLS * sparse.kron(*(upwind, same)[::order])
    return spsolve(matrix.tocsc(), np.broadcast_to(source, GRID[0].shape).ravel())


def spot(x, y, width):
    return np.exp(-((GRID[0] - x) ** 2 + (GRID[1] - y) ** 2) / width**2)


def fin(m):
    return np.cosh(m * (1 - X)) / np.cosh(m)


def boundary_layer(peclet):
    return np.expm1(-peclet * X) / np.expm1(-peclet)


def moving_source(x, y):
    return conduction(1.0, spot(x, y, 0.15))


def contact(load, gap):
    """A string pressed on a floor: the solution has a kink in the parameters."""
    reach = min(np.sqrt(2 * gap / load), 0.5)
    edge = np.minimum(np.minimum(X, 1 - X), reach)
    return load * edge * (edge / 2 - reach)


def aerofoil(angle, thickness, camber):
    """The pressure coefficient on a Joukowski section."""
    centre = -thickness + 1j * camber
    radius, theta = abs(1 - centre), np.angle(1 - centre) + 2 * np.pi * (0.005 + 0.99 * X)
    speed = 2 * (np.sin(theta - angle) + np.sin(angle - np.angle(1 - centre)))
    return 1 - (speed / abs(1 - (centre + radius * np.exp(1j * theta)) ** -2)) ** 2


def thermal_block(*conductivities):
    side = round(len(conductivities) ** 0.5)
    blocks = np.kron(np.reshape(conductivities, (side, side)), np.ones((CELLS // side,) * 2))
    return conduction(blocks, 1.0)


def radiating_fin(conductivity, film, emissivity, base, ambient):
    stiffness, temperature = conductivity * 0.01 * (len(X) - 1) ** 2, np.full(len(X), base)
    for _ in range(12):
        radiated = 5.67e-8 * emissivity
        slope = film + 4 * radiated * temperature**3
        right = film * ambient + radiated * (ambient**4 + 3 * temperature**4)
        bands = np.outer([-1, 2, -1], np.full(len(X), stiffness)) + np.outer([0, 1, 0], slope)
        bands[2, -2], bands[0, 1], bands[1, 0], right[0] = -2 * stiffness, 0, 1, base
        temperature = solve_banded((1, 1), bands, right)
    return temperature


def plume(diffusivity, speed, angle, power, x, loss):
    wind = speed * np.cos(angle), speed * np.sin(angle)
    return conduction(diffusivity, power * spot(x, 0.5, 0.2), wind, loss)


def stepped_beam(load, *depths):
    """The deflection of a cantilever whose segments each have a depth."""
    depth = np.array(depths)[np.minimum(X * len(depths), len(depths) - 1).astype(int)]
    return np.cumsum(np.cumsum(load * (1 - X) / depth**3))


def random_medium(*amplitudes):
    orders = [(i, j) for i in range(5) for j in range(5) if i + j]
    orders = sorted(orders, key=lambda order: np.hypot(*order))
    waves = (
        a * np.cos(np.pi * i * GRID[0]) * np.cos(np.pi * j * GRID[1]) / (i**2 + j**2)
        for a, (i, j) in zip(amplitudes, orders, strict=False)
    )
    return conduction(np.exp(sum(waves)), 1.0)


def duct(width, height):
    """Laminar flow in a rectangular duct, on the duct's own grid."""
    odd = np.arange(1, 40, 2)
    waves = np.sin(np.pi * np.outer(GRID[0][:, 0], odd)) / odd
    return (waves @ (1 / np.add.outer((odd / width) ** 2, (odd / height) ** 2)) @ waves.T).ravel()


def reactor(speed, rate, activation, heat, cooling, inlet):
    """The conversion along a cooled tube with an exothermic reaction."""

    def slopes(_, y):
        burn = rate * (1 - y[0]) * np.exp(activation * (1 - 1 / y[1]))
        return np.array([burn, heat * burn - cooling * (y[1] - 1)]) / speed

    return solve_ivp(slopes, (0, 1), [0, inlet], t_eval=X, rtol=1e-9, atol=1e-11).y[0]


def forced_chain(frequency, damping, *stiffnesses):
    """The amplitudes of a chain of masses that is shaken at one end, near its first resonance."""
    springs = np.repeat(stiffnesses, 5) * (5 * len(stiffnesses)) ** 2 * (1 + 1j * damping)
    stretch = np.eye(len(springs)) - np.eye(len(springs), k=-1)
    matrix = stretch.T @ (springs[:, None] * stretch) - frequency**2 * np.eye(len(springs))
    return np.abs(np.linalg.solve(matrix, np.eye(len(springs))[-1]))


SWEEPS = {
    "fin": Sweep(fin, [1], [10], 8),
    "boundary layer": Sweep(boundary_layer, [1], [300], 12, logarithmic=True),
    "moving source": Sweep(moving_source, [0.2, 0.2], [0.8, 0.8], 40),
    "noisy source": Sweep(moving_source, [0.3, 0.3], [0.7, 0.7], 40, noise=0.02),
    "contact": Sweep(contact, [1, 0.1], [8, 0.5], 40),
    "aerofoil": Sweep(aerofoil, [-0.05, 0.06, 0], [0.2, 0.16, 0.1], 40),
    "4 blocks": Sweep(thermal_block, [0.1] * 4, [1] * 4, 60),
    "radiating fin": Sweep(radiating_fin, [20, 5, 0.1, 400, 250], [200, 50, 0.9, 900, 320], 60),
    "plume": Sweep(plume, [0.05, 0.5, -0.6, 1, 0.25, 0], [0.3, 2, 0.6, 5, 0.45, 2], 100),
    "stepped beam": Sweep(stepped_beam, [1] + [0.7] * 7, [2] + [1.3] * 7, 100),
    "9 blocks": Sweep(thermal_block, [0.3] * 9, [3] * 9, 150, logarithmic=True),
    "random medium": Sweep(random_medium, [-1] * 10, [1] * 10, 120),
    # The regression was developed on those above, and not on these.
    "duct": Sweep(duct, [0.5, 0.2], [5, 2], 25),
    "reactor": Sweep(reactor, [0.5, 0.5, 5, 0.05, 1, 0.95], [2, 2, 15, 0.2, 5, 1.05], 120),
    "forced chain": Sweep(forced_chain, [0.5, 0.1] + [0.8] * 8, [1.5, 0.4] + [1.2] * 8, 200),
}
