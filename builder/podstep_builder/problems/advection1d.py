"""Advection and diffusion on (0, 2), by linear elements and the Crank-Nicolson rule.

u_t + speed u_x = diffusion u_xx,   u = 0 at both ends,   u(x, 0) = x (2 - x) exp(2 x)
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


def mesh(elements: int = 101) -> Any:
    return skfem.MeshLine(np.linspace(0, 2, elements + 1))


def mass(elements: int = 101) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, Any, Any]:
    """Return the mass, stiffness and advection matrices."""
    basis = skfem.Basis(mesh(elements), skfem.ElementLineP1())
    advection = skfem.BilinearForm(lambda u, v, _: u.grad[0] * v)
    return poisson.mass.assemble(basis), poisson.laplace.assemble(basis), advection.assemble(basis)


def solve(parameters: dict[str, float], times: Array, elements: int = 101) -> Iterator[Array]:
    """Yield u at each of the times."""
    inertia, stiffness, advection = (matrix[1:-1, 1:-1] for matrix in matrices(elements))
    operator = parameters["speed"] * advection + parameters["diffusion"] * stiffness
    dt = times[1] - times[0]
    implicit = splu((inertia + dt / 2 * operator).tocsc())
    explicit = inertia - dt / 2 * operator

    x = mesh(elements).p[0]
    u = x * (2 - x) * np.exp(2 * x)
    yield u
    for _ in times[1:]:
        u[1:-1] = implicit.solve(explicit @ u[1:-1])
        yield u
