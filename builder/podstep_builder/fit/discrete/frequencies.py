"""Find the frequencies of forcing that the data do not name, in cycles for each step."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize_scalar

from podstep.arrays import Array
from podstep_builder.trajectories import Trajectories

MOST_FREQUENCIES = 16
SAME_PHASE = 0.01
"""Two frequencies are one if they drift apart by less than this share of a cycle in a run."""
PADDING = 8
"""Of a spectrum, so that its peak is near enough for a local search."""
LEADING = 8
"""Only so many coefficients, or signals in time, are searched, which bounds the work."""
ESTIMATES, QUORUM = 7, 5
"""Of so many estimates, each from a run and a window of its own, so many must find a frequency."""
DEVIATIONS = 4
"""A frequency is uncertain by this many times the median deviation of its estimates."""
LEAST_DOUBT = 1e-6
"""And in any case by this share of itself, so that estimates that agree can still be rounded."""
FEWEST_CYCLES = 2
"""A peak of fewer cycles in the whole run is a trend."""
COHERENCE = 0.85
"""The least size of a wave's mean over the thirds of a run, as a share of its size in each.

Forcing keeps its amplitude and phase, and gives 1. A transient in one third alone gives 0.58.
"""
NEAR_PEAK = 3
"""The local search looks so many bins of the padded spectrum to either side."""
AS_GOOD = 0.02
"""A frequency whose loss is within this share of the least fits as well, and may be rounded to."""
MOST_DECAY = 0.05
"""A pole is undamped if its amplitude changes by less than this share over the series."""
FAINTEST = 1e-5
"""A pole that is weaker, beside the largest singular value, is passed over."""


def shared_frequencies(data: Trajectories, dt: float) -> list[float]:
    """Return the frequencies that ring on, undamped and the same, in most runs. Strongest first."""
    runs = np.argsort(-data.steps, kind="stable")[:64]
    runs = runs[np.linspace(0, len(runs) - 1, ESTIMATES).astype(int)]
    steps = int(data.steps[runs].min())
    # Windows of several lengths disagree as much as the estimate is uncertain, even on one run.
    found = [
        _undamped(data.coefficients[: data.steps[run] + 1, run, :LEADING], 0.45 + 0.04 * k)
        for k, run in enumerate(runs)
    ]
    shared: list[float] = []
    for frequency in np.concatenate(sorted(found, key=len, reverse=True)):
        nearest = np.array([f[np.argmin(np.abs(f - frequency))] for f in found if len(f)])
        agreeing = nearest[np.abs(nearest - frequency) * steps < SAME_PHASE]
        new = all(abs(frequency - f) * steps > 5 * SAME_PHASE for f in shared)
        if new and len(agreeing) >= QUORUM:
            centre = float(np.median(agreeing))
            doubt = DEVIATIONS * float(np.median(np.abs(agreeing - centre))) + LEAST_DOUBT * centre
            shared.append(_as_harmonic(centre, shared, steps) or rounded(centre, doubt, dt))
    return shared[:MOST_FREQUENCIES]


def lasting_peak(residuals: Array) -> float | None:
    """Return the strongest frequency of a fit's residuals, if it lasts as forcing would.

    This also works where inputs or noise hide the forcing in the runs themselves.
    """
    missed = time_modes(residuals, LEADING)
    length, lowest = PADDING * len(missed), FEWEST_CYCLES * PADDING - 2
    power = (np.abs(np.fft.rfft(missed, length, axis=0)) ** 2).sum(axis=1)
    index = lowest + int(np.argmax(power[lowest:]))
    peak = index / length
    turned = missed * np.exp(2j * np.pi * peak * np.arange(len(missed)))[:, None]
    thirds = np.array([part.mean(axis=0) for part in np.array_split(turned, 3)])
    lasting = np.linalg.norm(thirds.mean(axis=0)) >= COHERENCE * np.linalg.norm(thirds) / np.sqrt(3)
    # Where the power still rises towards lower frequencies, this is only the flank of a trend.
    return peak if lasting and power[index] > power[index - 1] else None


def refined_peak(
    loss: Callable[[float], float], peak: float, known: list[float], steps: int, dt: float
) -> float:
    """Return the frequency near a peak at which a fit with a clock has the least loss."""
    length = PADDING * steps
    bounds = peak - NEAR_PEAK / length, min(peak + NEAR_PEAK / length, 0.5)
    best = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-6 / length, "maxiter": 20})
    # A parabola through three losses tells how far the frequency can move and fit as well.
    nudge = 0.05 / length
    rise = (loss(best.x + nudge) + loss(best.x - nudge)) / 2 - best.fun
    leeway = nudge * np.sqrt(AS_GOOD * best.fun / max(rise, 1e-300))
    doubt = min(leeway + LEAST_DOUBT * best.x, 0.5 / length)
    return _as_harmonic(best.x, known, steps) or rounded(best.x, doubt, dt)


def with_harmonics(frequencies: list[float]) -> list[float]:
    """Append the multiples of the lowest frequency, which a force of any shape is made of."""
    lowest = min(frequencies)
    multiples = lowest * np.arange(2, MOST_FREQUENCIES + 1)
    new = [m for m in multiples if m <= 0.5 and not np.isclose(m, frequencies).any()]
    return [*frequencies, *new][: max(MOST_FREQUENCIES, len(frequencies))]


def rounded(frequency: float, doubt: float, dt: float) -> float:
    """Return the frequency within `doubt` that a person would most likely have typed.

    No fit finds a period well enough to stay in phase for millions of steps. But it was given as
    a short decimal: a period in steps or in time, a frequency, or an angular frequency.
    """
    for digits in range(1, 6):
        for unit, power in ((1, -1), (1 / dt, -1), (1 / dt, 1), (2 * np.pi / dt, 1)):
            typed = float(f"{(frequency * unit) ** power:.{digits}g}")
            if abs(typed**power / unit - frequency) <= doubt:
                return float(typed**power / unit)
    return frequency


def _as_harmonic(frequency: float, known: list[float], steps: int) -> float | None:
    for base in known:
        multiple = round(frequency / base)
        if multiple > 1 and abs(multiple * base - frequency) * steps < SAME_PHASE:
            return multiple * base
    return None


def _undamped(series: Array, window_share: float) -> Array:
    """Return the frequencies of a series' undamped poles, strongest first, by ESPRIT.

    Roy and Kailath, Estimation of signal parameters via rotational invariance techniques (1989).
    """
    changes = np.diff(series[-4000:], axis=0)
    window = min(int(window_share * len(changes)), int(300 * window_share))
    if window < 4:
        return np.zeros(0)
    hankel = sliding_window_view(changes, window, axis=0)
    hankel = hankel[:: 1 + len(hankel) // 150].reshape(-1, window)
    _, sizes, right = np.linalg.svd(np.linalg.qr(hankel, mode="r"))
    # The signal is what stands above rounding, and above the noise if a long window shows any.
    floor = max(1e-8 * sizes[0], 3 * sizes[3 * len(sizes) // 4] if window > 24 else 0)
    signal = right[: min(np.count_nonzero(sizes > floor), window - 1)].T
    poles, vectors = np.linalg.eig(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    strength = np.linalg.norm(hankel @ signal @ np.linalg.pinv(vectors), axis=0)
    frequencies = np.angle(poles) / (2 * np.pi)
    kept = np.abs(np.abs(poles) - 1) * len(changes) < MOST_DECAY
    kept &= (frequencies * len(changes) > 0.5) & (strength > FAINTEST * sizes[0])
    # Differencing has scaled each amplitude by about its frequency.
    return np.asarray(frequencies[kept][np.argsort(-(strength / (frequencies + 1e-9))[kept])])


def time_modes(values: Array, count: int) -> Array:
    """Return the leading signals in time of (steps, runs, rank), each times its size.

    It is a randomised SVD with one power iteration, of the first 64 runs.
    """
    flat = values[:, :64].reshape(len(values), -1)
    sketch = flat @ np.random.default_rng(0).normal(size=(flat.shape[1], count + 16))
    span = np.linalg.qr(flat @ (flat.T @ np.linalg.qr(sketch)[0]))[0]
    left, sizes, _ = np.linalg.svd(span.T @ flat, full_matrices=False)
    modes: Array = (span @ left * sizes)[:, :count]
    return modes
