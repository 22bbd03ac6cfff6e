"""An aluminium plate, 0.1 m by 0.05 m, with two heaters on top and water flowing underneath.

 C T_t = t k lap T - h(q) (T - W) + u1 q1 + u2 q2
Cw W_t = h(q) (T - W) - (q c / width) (W_x - d lap W)

The flow rate q multiplies the temperatures, and the film coefficient h grows as q^0.8. The water
enters at x = 0, and mixes over a length d. Elements are linear. The time step is the L-stable rule
SDIRK2, which is factorised again whenever the flow rate changes.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.models import poisson

Array = NDArray[np.float64]

LENGTH, WIDTH = 0.1, 0.05  # m
THICKNESS = 0.003  # m
CAPACITIES = (7300.0, 4200.0)  # J/(m^2 K), of the plate and of 1 mm of water
WATER = 4.18e6 / 6e4  # W/K for each l/min
FILM = 3000.0  # W/(m^2 K) at 1 l/min
MIXING = 0.003  # m
INLET = 293.15  # K
HEATERS = ((0.03, 0.02), (0.07, 0.03))  # m
HEATER_WIDTH = 0.006  # m, the standard deviation of a Gaussian

GAMMA = 1 - 0.5**0.5


@cache
def mesh(elements: int = 24) -> Any:
    return skfem.MeshTri.init_tensor(*(np.linspace(0, x, elements + 1) for x in (LENGTH, WIDTH)))


def mass(elements: int = 24) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, Any, Any, Array]:
    """Return the mass, stiffness and transport matrices, and the load of a watt in each heater."""
    basis = skfem.Basis(mesh(elements), skfem.ElementTriP1(), intorder=4)
    inlet = basis.boundary(lambda x: x[0] == 0)

    def density(v: Any, w: Any) -> Any:
        distance = np.hypot(w.x[0] - w.east, w.x[1] - w.north) / HEATER_WIDTH
        return np.exp(-(distance**2) / 2) / (2 * np.pi * HEATER_WIDTH**2) * v

    loads = [skfem.LinearForm(density).assemble(basis, east=x, north=y) for x, y in HEATERS]
    stiffness = poisson.laplace.assemble(basis)
    carried = skfem.BilinearForm(lambda u, v, _: u.grad[0] * v).assemble(basis)
    transport = carried + poisson.mass.assemble(inlet) + MIXING * stiffness
    return poisson.mass.assemble(basis), stiffness, transport, np.column_stack(loads)


def solve(
    parameters: dict[str, float], inputs: Array, times: Array, elements: int = 24
) -> Iterator[dict[str, Array]]:
    """Yield both temperatures at each of the times. Row k of `inputs` holds until time k + 1."""
    area, stiffness, transport, loads = matrices(elements)
    capacity, dt = sparse.kron(np.diag(CAPACITIES), area, "csr"), times[1] - times[0]
    conduction = THICKNESS * parameters["conductivity"] * stiffness

    @lru_cache(maxsize=1)
    def implicit(flow: float) -> Any:
        exchange = sparse.kron(FILM * flow**0.8 * np.array([[1, -1], [-1, 1]]), area)
        within = sparse.block_diag([conduction, flow * WATER / WIDTH * transport])
        return splu((capacity + GAMMA * dt * (exchange + within)).tocsc(), "MMD_AT_PLUS_A")

    rise = np.zeros(2 * len(loads))
    for *powers, flow in inputs:
        yield dict(zip(("plate", "water"), INLET + rise.reshape(2, -1), strict=True))
        heat = GAMMA * dt * np.append(loads @ powers, np.zeros(len(loads)))
        stage = implicit(flow).solve(capacity @ rise + heat)
        rise = implicit(flow).solve(capacity @ (rise + (1 / GAMMA - 1) * (stage - rise)) + heat)
