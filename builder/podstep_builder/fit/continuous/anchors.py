"""Inputs at which to compute the exponential, so that a step only interpolates between them."""

from itertools import product

import numpy as np
from scipy.linalg import qr

from podstep.program import Expression, constant
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.continuous.factors import Variables

NEAREST_POLE = 0.05
"""Of an input's range. Even with no flow at all, conduction keeps the response finite."""


def anchored(variables: Variables, chosen: list[int], degree: int) -> dict[str, Expression]:
    """Return the results `anchors` and `shares`, for polynomials in the chosen variables.

    What settles within a step goes as 1 / input, so the polynomials are in its logarithm. The
    anchors are approximate Fekete points, from a pivoted QR.
    """
    places = np.array(chosen) - variables.first_input
    reach, ends = np.array([variables.reach(i) for i in chosen]), variables.ends[chosen]
    # A level rises with its scaled value, unless the input is negative.
    signs = np.sign(ends[:, 1] - ends[:, 0])
    near, far = np.sort(signs[:, None] * reach).T
    zeros = np.minimum(-ends.sum(axis=1) / np.ptp(ends, axis=1), near - 2 * NEAREST_POLE)
    low, high = np.log(near - zeros), np.log(far - zeros)
    degrees = np.array(
        [d for d in product(range(degree + 1), repeat=len(chosen)) if sum(d) <= degree]
    )
    line = np.cos(np.linspace(0, np.pi, 2 * degree + 1))
    grid = np.array(list(product(line, repeat=len(chosen))))
    points = grid[
        qr(chebyshev_features(grid, degrees).T, mode="r", pivoting=True)[1][: len(degrees)]
    ]
    anchors = np.zeros((len(points), len(variables.inputs.gain)))
    anchors[:, places] = signs * (zeros + np.exp(low + (high - low) * (points + 1) / 2))
    distances = variables.clipped(chosen)[places] * signs - zeros
    warped = (distances.map("log") - low) * (2 / (high - low)) - 1.0
    shares = chebyshev_features(warped, degrees) @ np.linalg.inv(
        chebyshev_features(points, degrees)
    )
    return {"anchors": constant(anchors), "shares": shares}
