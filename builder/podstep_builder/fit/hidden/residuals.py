"""What a model leaves unexplained: noise, or something that a better model could explain."""

import numpy as np

from podstep.arrays import Array

WHITE = 1.1
"""Residuals with a correlation time below this are noise."""


def correlation_time(residuals: Array) -> float:
    """Return the sum of the autocorrelations of (runs, times, rank), out to their first zero.

    So many samples tell as much as one would if they were independent.
    """
    times = residuals.shape[1]
    power = np.square(np.abs(np.fft.rfft(residuals, 2 * times, axis=1))).sum(axis=(0, 2))
    correlations = np.fft.irfft(power)[:times]
    correlations /= correlations[0] or 1
    positive = correlations[: np.argmax(correlations <= 0) or times]
    # A ringing near the Nyquist frequency turns negative at once, but is no noise.
    ringing = 1 + 2 * np.square(correlations[1:9]).sum()
    return float(max(2 * positive.sum() - 1, ringing))


def white_noise(residuals: Array) -> float:
    """Return the norm of weighted residuals if they are white, and else zero."""
    return float(np.linalg.norm(residuals)) if correlation_time(residuals) < WHITE else 0.0
