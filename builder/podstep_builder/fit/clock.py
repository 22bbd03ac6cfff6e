"""Find forcing that the data do not name: its frequencies, or else its course in time.

Frequencies are in cycles for each step.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import minimize_scalar

from podstep.arrays import Array
from podstep_builder.fit.dynamics import Form, samples_of
from podstep_builder.fit.regression import LeastSquares, Prior
from podstep_builder.trajectories import Trajectories

MOST_FREQUENCIES = 16


def shared_frequencies(data: Trajectories, dt: float) -> list[float]:
    """Return the frequencies that ring on, undamped and the same, in most runs. Strongest first."""
    runs = np.argsort(-data.steps, kind="stable")[:64]
    runs = runs[np.linspace(0, len(runs) - 1, 7).astype(int)]
    steps = int(data.steps[runs].min())
    # Windows of several lengths disagree as much as the estimate is uncertain, even on one run.
    found = [
        _undamped(data.coefficients[: data.steps[run] + 1, run, :8], 0.45 + 0.04 * k)
        for k, run in enumerate(runs)
    ]
    shared: list[float] = []
    for frequency in np.concatenate(sorted(found, key=len, reverse=True)):
        nearest = np.array([f[np.argmin(np.abs(f - frequency))] for f in found if len(f)])
        agreeing = nearest[np.abs(nearest - frequency) * steps < 0.01]
        if len(agreeing) >= 5 and all(abs(frequency - f) * steps > 0.05 for f in shared):
            centre = float(np.median(agreeing))
            doubt = 4 * float(np.median(np.abs(agreeing - centre))) + 1e-6 * centre
            shared.append(_as_harmonic(centre, shared, steps) or rounded(centre, doubt, dt))
    return shared[:MOST_FREQUENCIES]


def residual_frequency(form: Form, data: Trajectories, prior: Prior, dt: float) -> float | None:
    """Return the further frequency that best explains what a linear stepper of this form misses.

    This also works where inputs or noise hide the forcing in the runs themselves. Return None if
    the strongest oscillation does not last, as forcing would.
    """

    def residuals(form: Form) -> Array:
        problem = LeastSquares(form, samples_of(form, data).from_step(form.memory), prior)
        return problem.residuals(problem.solve())

    def loss(frequency: float) -> float:
        clocked = replace(form, frequencies=np.append(form.frequencies, frequency))
        return float(np.sum(residuals(clocked) ** 2))

    missed, length = _time_modes(residuals(form), 8), 8 * data.horizon
    power = (np.abs(np.fft.rfft(missed, length, axis=0)) ** 2).sum(axis=1)
    # Less than two cycles in the whole run is a trend, and so is the flank of such a peak.
    index = 14 + int(np.argmax(power[14:]))
    if power[index] <= power[index - 1]:
        return None
    peak = index / length
    turned = missed * np.exp(2j * np.pi * peak * np.arange(len(missed)))[:, None]
    thirds = np.array([part.mean(axis=0) for part in np.array_split(turned, 3)])
    if np.linalg.norm(thirds.mean(axis=0)) < 0.85 * np.linalg.norm(thirds) / np.sqrt(3):
        return None
    bounds = peak - 3 / length, min(peak + 3 / length, 0.5)
    best = minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-6 / length, "maxiter": 20})
    nudge = 0.05 / length
    rise = (loss(best.x + nudge) + loss(best.x - nudge)) / 2 - best.fun
    doubt = min(nudge * np.sqrt(0.02 * best.fun / max(rise, 1e-300)) + 1e-6 * best.x, 0.5 / length)
    known = form.frequencies.tolist()
    return _as_harmonic(best.x, known, data.horizon) or rounded(best.x, doubt, dt)


def with_harmonics(frequencies: list[float]) -> list[float]:
    """Append the multiples of the lowest frequency, which a force of any shape is made of."""
    lowest = min(frequencies)
    multiples = lowest * np.arange(2, MOST_FREQUENCIES + 1)
    new = [m for m in multiples if m <= 0.5 and not np.isclose(m, frequencies).any()]
    return [*frequencies, *new][: max(MOST_FREQUENCIES, len(frequencies))]


def residual_course(problem: LeastSquares, columns: int) -> Array:
    """Return more columns for a schedule: the signals in time that all runs' residuals share."""
    signals = _time_modes(problem.residuals(problem.solve()), columns)
    signals = np.pad(signals, ((problem.form.memory, 0), (0, 0)), mode="edge")
    course: Array = signals / (np.abs(signals).max(axis=0) + 1e-300)
    return course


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
        if multiple > 1 and abs(multiple * base - frequency) * steps < 0.01:
            return multiple * base
    return None


def _undamped(series: Array, window_share: float) -> Array:
    """Return the frequencies of a series' undamped poles, strongest first, by ESPRIT."""
    changes = np.diff(series[-4000:], axis=0)
    window = min(int(window_share * len(changes)), int(300 * window_share))
    if window < 4:
        return np.zeros(0)
    hankel = sliding_window_view(changes, window, axis=0)
    hankel = hankel[:: 1 + len(hankel) // 150].reshape(-1, window)
    _, sizes, right = np.linalg.svd(np.linalg.qr(hankel, mode="r"))
    floor = max(1e-8 * sizes[0], 3 * sizes[3 * len(sizes) // 4] if window > 24 else 0)
    signal = right[: min(np.count_nonzero(sizes > floor), window - 1)].T
    poles, vectors = np.linalg.eig(np.linalg.lstsq(signal[:-1], signal[1:], rcond=None)[0])
    strength = np.linalg.norm(hankel @ signal @ np.linalg.pinv(vectors), axis=0)
    frequencies = np.angle(poles) / (2 * np.pi)
    kept = (np.abs(np.abs(poles) - 1) * len(changes) < 0.05) & (frequencies * len(changes) > 0.5)
    kept &= strength > 1e-5 * sizes[0]
    return np.asarray(frequencies[kept][np.argsort(-(strength / (frequencies + 1e-9))[kept])])


def _time_modes(values: Array, count: int) -> Array:
    """Return the leading signals in time of (steps, runs, rank), each times its size."""
    flat = values[:, :64].reshape(len(values), -1)
    sketch = flat @ np.random.default_rng(0).normal(size=(flat.shape[1], count + 16))
    span = np.linalg.qr(flat @ (flat.T @ np.linalg.qr(sketch)[0]))[0]
    left, sizes, _ = np.linalg.svd(span.T @ flat, full_matrices=False)
    modes: Array = (span @ left * sizes)[:, :count]
    return modes
