"""Synthetic surrogates on a box of unit cells, whose field starts as a given function of place."""

from dataclasses import replace

import numpy as np

from podstep.space.mesh import Mesh
from podstep.surrogate import Space, Weights
from podstep.variables import Field
from synthetic import random_surrogate, with_tables


def on_a_box(shape, location, function, rank=5):
    """`shape` counts the points along two or three axes. The location "cloud" has no cells."""
    points, numbers = (
        np.indices(shape).reshape(len(shape), -1).T,
        np.arange(np.prod(shape)).reshape(shape),
    )
    firsts = numbers[(slice(-1),) * len(shape)].ravel()
    cells = firsts[:, None] + numbers[(slice(2),) * len(shape)].T.ravel()
    cells = cells[:0] if location == "cloud" else cells
    kinds = np.full(len(cells), {2: 8, 3: 11}[len(shape)])  # VTK's pixel and voxel
    mesh = Mesh(1.0 * points, cells.ravel(), cells.shape[1] * np.arange(len(cells) + 1), kinds)
    places = points[cells].mean(axis=1) if location == "cell" else mesh.points
    basis = np.cos(
        places @ np.random.default_rng(0).normal(size=(len(shape), rank)) * 6 / max(shape)
    )
    surrogate = random_surrogate(
        rank=rank, nodes=rank, edit=with_tables(start_coefficients=np.zeros((1, rank)))
    )
    field = Field("u", "K", 0, len(places), 1, "cell" if location == "cell" else "point")
    space = Space(basis, 1.0 * function(*places.T), Weights(np.ones(len(places))), mesh)
    return replace(
        surrogate, space=space, description=replace(surrogate.description, fields=(field,))
    )
