"""Diffusion and reaction on the unit square, by linear elements and the backward Euler rule.

u_t - lap u + g u = sin(2 pi t) g,   g = 1 / |(x, y) - (mu1, mu2)|,
u = 0 on the boundary and at the start

The study does not name the forcing as an input, so the builder has to find its period.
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


@cache
def mesh(elements: int = 32) -> Any:
    side = np.linspace(0, 1, elements + 1)
    return skfem.MeshTri.init_tensor(side, side)


def mass(elements: int = 32) -> Any:
    return discretisation(elements)[1]


@cache
def discretisation(elements: int) -> tuple[Any, Any, Any]:
    """Return the finite-element basis, and the mass and stiffness matrices."""
    # g is steep near the origin, hence the fine quadrature.
    basis = skfem.Basis(mesh(elements), skfem.ElementTriP1(), intorder=4)
    return basis, poisson.mass.assemble(basis), poisson.laplace.assemble(basis)


def reaction_and_load(parameters: dict[str, float], elements: int = 32) -> tuple[Any, Array]:
    """Return the matrix of (g u, v) and the vector of (g, v)."""
    basis = discretisation(elements)[0]
    x, y = np.asarray(basis.global_coordinates())
    g = 1 / np.hypot(x - parameters["mu1"], y - parameters["mu2"])
    reaction = skfem.BilinearForm(lambda u, v, _: g * u * v).assemble(basis)
    return reaction, reaction @ np.ones(basis.N)


def solve(parameters: dict[str, float], times: Array, elements: int = 32) -> Iterator[Array]:
    """Yield u at each of the times."""
    _, inertia, stiffness = discretisation(elements)
    reaction, load = reaction_and_load(parameters, elements)
    free = mesh(elements).interior_nodes()
    dt = times[1] - times[0]
    system = (inertia + dt * (stiffness + reaction))[free][:, free]
    implicit = splu(system.tocsc(), permc_spec="MMD_AT_PLUS_A")

    u = np.zeros(len(load))
    yield u
    for time in times[1:]:
        u[free] = implicit.solve((inertia @ u + dt * np.sin(2 * np.pi * time) * load)[free])
        yield u
