"""A steel sheet, 0.1 m square and 1 mm thick, with insulated edges and two heaters.

3600 T_t = 0.001 k lap T - 2 h (T - T0) - 2 * 0.8 sigma (T^4 - T0^4) + u1 q1 + u2 q2

Both faces lose heat by convection and radiation to surroundings at T0. Elements are linear, with
the radiation interpolated at the nodes. The time step is the second-order implicit-explicit rule
ARS(2,2,2). Only the radiation is explicit, so one factorisation serves the run.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy.sparse.linalg import splu
from skfem.models import poisson

Array = NDArray[np.float64]

SIDE = 0.1  # m
THICKNESS = 0.001  # m
CAPACITY = 3600.0  # J/(m^2 K)
AMBIENT = 293.15  # K
RADIATION = 2 * 0.8 * 5.670374419e-8  # W/(m^2 K^4), both faces
HEATERS = ((0.025, 0.03), (0.07, 0.065))  # m
HEATER_WIDTH = 0.01  # m, the standard deviation of a Gaussian

GAMMA = 1 - 0.5**0.5
DELTA = 1 - 0.5 / GAMMA


@cache
def mesh(elements: int = 32) -> Any:
    side = np.linspace(0, SIDE, elements + 1)
    return skfem.MeshTri.init_tensor(side, side)


def mass(elements: int = 32) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, Any, Array]:
    """Return the mass and stiffness matrices, and the load of one watt in each heater."""
    basis = skfem.Basis(mesh(elements), skfem.ElementTriP1(), intorder=4)

    def density(v: Any, w: Any) -> Any:
        distance = np.hypot(w.x[0] - w.east, w.x[1] - w.north) / HEATER_WIDTH
        return np.exp(-(distance**2) / 2) / (2 * np.pi * HEATER_WIDTH**2) * v

    loads = [skfem.LinearForm(density).assemble(basis, east=x, north=y) for x, y in HEATERS]
    return poisson.mass.assemble(basis), poisson.laplace.assemble(basis), np.column_stack(loads)


def stepper(
    parameters: dict[str, float], dt: float, elements: int = 32
) -> Callable[[Array, Array], Array]:
    """Return the map from the temperature and the heaters' powers to the temperature dt later."""
    area, stiffness, loads = matrices(elements)
    cooling = THICKNESS * parameters["conductivity"] * stiffness + 2 * parameters["film"] * area
    scale = dt / CAPACITY
    implicit = splu((area + GAMMA * scale * cooling).tocsc(), permc_spec="MMD_AT_PLUS_A")

    def radiated(rise: Array) -> Array:
        return scale * RADIATION * (np.square(np.square(rise + AMBIENT)) - AMBIENT**4)

    def step(temperature: Array, powers: Array) -> Array:
        rise = temperature - AMBIENT
        heat, lost = scale * (loads @ powers), radiated(rise)
        stage = implicit.solve(area @ (rise - GAMMA * lost) + GAMMA * heat)
        lost = DELTA * lost + (1 - DELTA) * radiated(stage)
        cooled = (1 - GAMMA) * scale * (cooling @ stage)
        return np.asarray(AMBIENT + implicit.solve(area @ (rise - lost) + heat - cooled))

    return step


def solve(
    parameters: dict[str, float], inputs: Array, times: Array, elements: int = 32
) -> Iterator[Array]:
    """Yield the temperature at each of the times. Row k of `inputs` is held until time k + 1."""
    step = stepper(parameters, times[1] - times[0], elements)
    temperature = np.full(mesh(elements).nvertices, AMBIENT)
    yield temperature
    for powers in inputs[:-1]:
        temperature = step(temperature, powers)
        yield temperature
