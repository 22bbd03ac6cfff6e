"""Conduction in an aluminium heat sink, with a chip under its base and a fan on its fins.

rho c T_t = k lap T,   k dT/dn = power / area under the chip,   -k dT/dn = h (T - T0) in the air

The fan sets h during a run, so the response is not linear in the inputs. Elements are linear
tetrahedra from Gmsh, and the time step is the backward Euler rule.
"""

from functools import cache
from pathlib import Path

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.models import poisson

CAPACITY = 2.43e6  # J/(m^3 K)
AMBIENT = 293.15  # K


@cache
def mesh():
    return skfem.MeshTet.load(Path(__file__).with_name("sink.msh"))


@cache
def matrices():
    """Return the mass, stiffness and film matrices, and the load of one watt in the chip."""
    metal = skfem.Basis(mesh(), skfem.ElementTetP1())
    chip = poisson.unit_load.assemble(metal.boundary("chip"))
    film = poisson.mass.assemble(metal.boundary("air"))
    return poisson.mass.assemble(metal), poisson.laplace.assemble(metal), film, chip / chip.sum()


def mass():
    return matrices()[0]


def solve(parameters, inputs, times):
    volume, stiffness, film, chip = matrices()
    inertia = CAPACITY / (times[1] - times[0]) * volume

    @cache
    def factorised(h):
        return splu((inertia + parameters["conductivity"] * stiffness + h * film).tocsc())

    rise = np.zeros(len(chip))
    yield AMBIENT + rise
    for power, h in inputs[:-1]:
        rise = factorised(h).solve(inertia @ rise + power * chip)
        yield AMBIENT + rise
