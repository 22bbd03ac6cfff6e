"""A unit square of three by three blocks, each with a conductivity of its own.

u_t = div(k grad u)

A heat flux enters at the bottom, the top is held at zero, and the sides are insulated. Elements are
bilinear. The time step is the L-stable rule SDIRK2, so one factorisation serves the run.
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


@cache
def mesh(elements: int = 30) -> Any:
    side = np.linspace(0, 1, elements + 1)
    return skfem.MeshQuad.init_tensor(side, side)


def mass(elements: int = 30) -> Any:
    return matrices(elements)[0]


@cache
def matrices(elements: int) -> tuple[Any, list[Any], Array]:
    """Return the mass matrix, the stiffness of each block from the bottom left, and the load."""
    basis = skfem.Basis(mesh(elements), skfem.ElementQuad1())
    column, row = (3 * basis.mesh.p[:, basis.mesh.t].mean(axis=1)).astype(int)
    blocks = [basis.with_elements(np.flatnonzero(3 * row + column == i)) for i in range(9)]
    load = poisson.unit_load.assemble(basis.boundary(lambda x: x[1] == 0))
    return poisson.mass.assemble(basis), [poisson.laplace.assemble(b) for b in blocks], load


def solve(
    parameters: dict[str, float], inputs: Array, times: Array, elements: int = 30
) -> Iterator[Array]:
    """Yield the temperature at each of the times. Row k of `inputs` holds until time k + 1."""
    area, blocks, load = matrices(elements)
    free, scale = mesh(elements).p[1] < 1, GAMMA * (times[1] - times[0])
    stiffness = sum(parameters[f"k{i + 1}"] * block for i, block in enumerate(blocks))
    implicit = splu((area + scale * stiffness)[free][:, free].tocsc(), "MMD_AT_PLUS_A")
    u, stage = np.zeros((2, len(load)))
    for (flux,) in inputs:
        yield u.copy()
        heat = scale * flux * load
        stage[free] = implicit.solve((area @ u + heat)[free])
        u[free] = implicit.solve((area @ (u + (1 / GAMMA - 1) * (stage - u)) + heat)[free])
