"""The two updates of a square-root extended Kalman filter (EKF).

The array form is that of Kaminski, Bryson and Schmidt, IEEE Trans. Autom. Control 16(6), 1971.

The covariance is held as `R.T @ R`, with R upper triangular, and changed only by orthogonal
transformations. So it cannot lose its symmetry or turn negative, and R needs half the digits.
"""

import numpy as np

from podstep.arrays import Array

FAR = 0.03
"""A shift of a scaled parameter, whose range is 2, after which the old derivatives are stale."""


def triangle(*blocks: Array) -> Array:
    """Return the square factor R for the sum of `block.T @ block`."""
    size = blocks[0].shape[1]
    return np.asarray(np.linalg.qr(np.vstack([*blocks, np.zeros((size, size))]), mode="r"))


def absorb(factor: Array, matrix: Array, noise: Array, misses: Array) -> tuple[Array, Array, Array]:
    """Take in readings that are `misses` above the expected ones, with independent errors.

    `matrix` (readings, unknowns) is their derivative, and `noise` their standard deviations.
    Returns the shift of the estimate, the new factor, and the standard deviation of each miss.
    """
    count, seen = len(misses), factor @ matrix.T
    array = np.zeros((count + len(factor),) * 2)
    array[:count, :count] = np.diag(noise)
    array[count:, :count], array[count:, count:] = seen, factor
    rotated = np.asarray(np.linalg.qr(array, mode="r"))
    whitened = np.linalg.solve(rotated[:count, :count].T, misses)
    expected = np.linalg.norm(array[:, :count], axis=0)
    return whitened @ rotated[:count, count:], rotated[count:, count:], expected


def relinearized(factor: Array, shift: Array, count: int) -> Array:
    """Return the factor after a shift whose last `count` entries are scaled parameters.

    What the filter has learned rests on derivatives at the old parameters. So a shift that moves
    them far is itself held in doubt, or else the filter would grow sure of a wrong value. The
    doubt vanishes as they settle, and without unknown parameters the filter is the plain one.
    """
    of_parameters = np.arange(len(shift)) >= len(shift) - count
    share = min(1.0, np.abs(shift[of_parameters]).max(initial=0) / FAR)
    # Apart, since what is stale is how the state follows the parameters.
    parts = np.stack([~of_parameters, of_parameters]) * shift
    return triangle(factor, share * parts) if share else factor


def confine(shift: Array, factor: Array, values: Array, ranges: Array) -> tuple[Array, bool]:
    """Keep the last unknowns, now at `values`, within `ranges` (2, values) as they shift.

    Returns the likeliest shift that stops each in turn at its end, and whether any had to stop.
    """
    stopped = False
    for i, column in enumerate(range(len(shift) - len(values), len(shift))):
        wanted, own = values[i] + shift[column], factor[:, column]
        excess = wanted - np.clip(wanted, *ranges[:, i])
        if excess and own.any():
            shift, stopped = shift - own @ factor * (excess / (own @ own)), True
    return shift, stopped
