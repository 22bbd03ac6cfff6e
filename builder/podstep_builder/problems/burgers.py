"""Burgers' equation on (0, 1), by linear elements with the flux interpolated at the nodes.

u_t + a u u_x = nu u_xx,   u = 0 at both ends,   u(x, 0) = sin^2(pi x)

The time step is the second-order implicit-explicit rule ARS(2,2,2). Diffusion is implicit and
advection explicit, so one factorisation serves the run. Keep a dt below the element size.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy.sparse.linalg import splu
from skfem.models import poisson

Array = NDArray[np.float64]

GAMMA = 1 - 0.5**0.5
DELTA = 1 - 0.5 / GAMMA


def mesh(elements: int = 256) -> Any:
    return skfem.MeshLine(np.linspace(0, 1, elements + 1))


def mass(elements: int = 256) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, Any, Any]:
    """Return the mass, stiffness and advection matrices."""
    basis = skfem.Basis(mesh(elements), skfem.ElementLineP1())
    advection = skfem.BilinearForm(lambda u, v, _: u.grad[0] * v)
    return poisson.mass.assemble(basis), poisson.laplace.assemble(basis), advection.assemble(basis)


def solve(parameters: dict[str, float], times: Array, elements: int = 256) -> Iterator[Array]:
    """Yield u at each of the times."""
    inertia, stiffness, advection = (matrix[1:-1, 1:-1] for matrix in matrices(elements))
    dt = times[1] - times[0]
    diffusion = dt * parameters["nu"] * stiffness
    transport = dt * parameters["a"] / 2 * advection
    implicit = splu((inertia + GAMMA * diffusion).tocsc(), permc_spec="NATURAL")

    u = np.sin(np.pi * mesh(elements).p[0]) ** 2
    u[[0, -1]] = 0
    inner = u[1:-1]
    yield u
    for _ in times[1:]:
        stored, flux = inertia @ inner, transport @ inner**2
        stage = implicit.solve(stored - GAMMA * flux)
        flux = DELTA * flux + (1 - DELTA) * (transport @ stage**2)
        inner[:] = implicit.solve(stored - flux - (1 - GAMMA) * (diffusion @ stage))
        yield u
