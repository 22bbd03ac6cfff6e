"""Advection and diffusion on the unit square, by linear elements and the backward Euler rule.

u_t - 0.5 lap u + 2 (cos angle, sin angle) . grad u = 0,   du/dn = 0 on the boundary,
u(x, y, 0) = exp(-10 (x^2 + y^2))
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

DIFFUSION = 0.5
SPEED = 2.0


@cache
def mesh(elements: int = 32) -> Any:
    side = np.linspace(0, 1, elements + 1)
    return skfem.MeshTri.init_tensor(side, side)


def mass(elements: int = 32) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, ...]:
    """Return the mass and stiffness matrices, and those of advection along x and along y."""
    basis = skfem.Basis(mesh(elements), skfem.ElementTriP1())
    along_x = skfem.BilinearForm(lambda u, v, _: u.grad[0] * v)
    along_y = skfem.BilinearForm(lambda u, v, _: u.grad[1] * v)
    return tuple(form.assemble(basis) for form in (poisson.mass, poisson.laplace, along_x, along_y))


def solve(parameters: dict[str, float], times: Array, elements: int = 32) -> Iterator[Array]:
    """Yield u at each of the times."""
    inertia, stiffness, along_x, along_y = matrices(elements)
    angle = parameters["angle"]
    operator = DIFFUSION * stiffness + SPEED * (np.cos(angle) * along_x + np.sin(angle) * along_y)
    dt = times[1] - times[0]
    implicit = splu((inertia + dt * operator).tocsc(), permc_spec="MMD_AT_PLUS_A")

    x, y = mesh(elements).p
    u = np.exp(-10 * (x**2 + y**2))
    yield u
    for _ in times[1:]:
        u = implicit.solve(inertia @ u)
        yield u
