"""The continuous system that a discrete one samples, by the logarithm of its matrix."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from podstep.arrays import Array, Mask
from podstep_builder.exports.linear.system import LinearSystem

SETTLED = 1e-5
"""A mode that keeps less than this share of itself over a step settles within the step."""


def in_continuous_time(system: LinearSystem, ramped: Mask) -> LinearSystem:
    """Return the system whose inputs, held or `ramped` over each step, give the same samples.

    A mode that changes sign at each step, or is gone after one, has no real logarithm. Such modes
    give way to a lag that settles within a step. `sampling_error` tells if that matters.
    """
    n, m = system.B.shape
    t, q, k = linalg.schur(
        system.A, sort=lambda x, y: np.hypot(x, y) > SETTLED and (y != 0 or x > 0)
    )
    coupling = np.zeros((k, n - k))
    if 0 < k < n:
        coupling = linalg.solve_sylvester(t[:k, :k], -t[k:, k:], -t[:k, k:])
    # The drift is one more input, which is always 1.
    driven = q.T @ np.column_stack([system.B, system.drift, system.start])
    slow, fast = driven[:k] - coupling @ driven[k:], driven[k:]
    a = np.real(linalg.logm(t[:k, :k])) if k else np.zeros((0, 0))
    _, held, rise = _flows(a)
    b = np.linalg.solve(held, slow[:, :-1])
    # A ramp's discrete state is the continuous one less `rise @ b @ u`.
    b[:, :m][:, ramped] = np.linalg.solve(held, b[:, :m][:, ramped])
    c, d = system.C @ q[:, :k], system.D.copy()
    d[:, ramped] -= c @ rise @ b[:, :m][:, ramped]
    gains = system.C @ (q[:, :k] @ coupling + q[:, k:])
    gains = gains @ np.linalg.solve(np.eye(n - k) - t[k:, k:], fast[:, :-1])
    d[:, ramped] += gains[:, :m][:, ramped]
    lagged = np.flatnonzero(~ramped & gains[:, :m].any(axis=0))
    lag = -2 * np.log(SETTLED) * np.eye(m)[lagged]
    return LinearSystem(
        A=linalg.block_diag(a, -lag[:, lagged]) / system.dt,
        B=np.vstack([b[:, :m], lag]) / system.dt,
        C=np.hstack([c, gains[:, lagged]]),
        D=d,
        drift=np.append(b[:, m], np.zeros(len(lagged))) / system.dt,
        offset=system.offset + gains[:, m],
        dt=0.0,
        start=np.append(slow[:, -1], np.zeros(len(lagged))),
    )


def sampled(system: LinearSystem, dt: float, ramped: Mask) -> LinearSystem:
    """Return the discrete system of a continuous one, for held inputs and `ramped` ones."""
    a, held, rise = _flows(system.A * dt)
    shift = dt * rise @ system.B * ramped
    b = dt * held @ system.B + a @ shift - shift
    drift = dt * held @ system.drift
    return replace(system, A=a, B=b, D=system.D + system.C @ shift, drift=drift, dt=dt)


def sampling_error(exact: LinearSystem, other: LinearSystem, spans: Array, steps: int) -> float:
    """Return the relative difference of two discrete systems' answers to steps of these sizes."""

    def responses(system: LinearSystem) -> Array:
        x, found = np.zeros_like(system.B), []
        for _ in range(steps + 1):
            found.append((system.C @ x + system.D) * spans)
            x = system.A @ x + system.B
        return np.array(found)

    true = responses(exact)
    return float(np.linalg.norm(responses(other) - true) / (np.linalg.norm(true) or 1.0))


def _flows(a: Array) -> list[Array]:
    """Return the exponential and the first two phi functions (Van Loan, 1978)."""
    n = len(a)
    whole = np.eye(3 * n, k=n)
    whole[:n, :n] = a
    return np.hsplit(linalg.expm(whole)[:n], [n, 2 * n]) if n else [a] * 3
