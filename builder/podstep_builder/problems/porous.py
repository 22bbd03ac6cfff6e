"""The porous-medium equation on (0, 1), by linear elements with u^m interpolated at the nodes.

u_t = a (u^m)_xx,   both ends held,   u(x, 0) = 0.1 + exp(-100 (x - 0.5)^2)

The time step is the linearly implicit trapezoidal rule: second order, one tridiagonal solve, and
no iteration whose stopping test would make the result rough in the parameters.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import skfem
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from skfem.models import poisson

Array = NDArray[np.float64]


def mesh(elements: int = 256) -> Any:
    return skfem.MeshLine(np.linspace(0, 1, elements + 1))


def mass(elements: int = 256) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, Any]:
    """Return the mass and stiffness matrices."""
    basis = skfem.Basis(mesh(elements), skfem.ElementLineP1())
    return poisson.mass.assemble(basis), poisson.laplace.assemble(basis)


def inner_bands(matrix: Any) -> Array:
    """Return the three diagonals between the inner nodes, each entry in its own column."""
    return np.array([matrix.diagonal(1)[:-1], matrix.diagonal()[1:-1], matrix.diagonal(-1)[1:]])


def solve(parameters: dict[str, float], times: Array, elements: int = 256) -> Iterator[Array]:
    """Yield u at each of the times."""
    inertia, stiffness = matrices(elements)
    m = parameters["m"]
    diffusion = (times[1] - times[0]) * parameters["a"] * stiffness
    inertia_bands, diffusion_bands = inner_bands(inertia), inner_bands(diffusion)

    u = 0.1 + np.exp(-100 * (mesh(elements).p[0] - 0.5) ** 2)
    yield u
    for _ in times[1:]:
        power = u ** (m - 1)
        jacobian = inertia_bands + diffusion_bands * (m / 2 * power[1:-1])
        u[1:-1] -= solve_banded((1, 1), jacobian, (diffusion @ (power * u))[1:-1])
        yield u
