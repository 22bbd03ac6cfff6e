"""Keep the eigenvalues of the linear part inside the unit circle, for all parameters in range.

The network's output is bounded, so with a stable linear part no rollout can diverge, from any
start and for any bounded inputs.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from podstep.arrays import Array, Indices
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.dynamics import Dynamics, Form
from podstep_builder.fit.effort import Budget
from podstep_builder.fit.regression import factorise

Complex = NDArray[np.complex128]
MOST_CONSTRAINTS = 200


def allowed_growth(horizon: int) -> float:
    """Return how far past 1 a radius may be: what grows by a tenth in 100 horizons.

    A conserved quantity has an eigenvalue of exactly 1, which no fit reproduces exactly.
    """
    return 1e-3 / horizon


def probe_features(form: Form, count: int) -> Array:
    """Return the features of points all over the range, crowded on its faces and corners."""
    varied = form.degrees[: form.transition_terms].max(axis=0) > 0
    if not varied.any():
        count = 1
    count = max(1, min(count, count * 24**2 // form.state_size**2 + 8))
    # An additive recurrence spreads points evenly in any dimension, and needs no seed.
    ratio = 2.0
    for _ in range(32):
        ratio = (1 + ratio) ** (1 / (len(varied) + 1))
    uniform = (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, len(varied) + 1))) % 1
    points = np.clip(1.05 * np.cos(np.pi * uniform), -1, 1) * varied
    points[1 : 1 + count // 8] = np.sign(points[1 : 1 + count // 8])
    return chebyshev_features(np.unique(points, axis=0), form.degrees[: form.transition_terms])


def radii(dynamics: Dynamics, probes: Array) -> Array:
    """Return the spectral radius of the linear part at each probe."""
    largest: Array = np.abs(np.linalg.eigvals(_transitions(dynamics, probes))).max(axis=1)
    return largest


def stabilise(
    dynamics: Dynamics, factor: Array, probes: Array, horizon: int, budget: Budget
) -> tuple[Dynamics, bool]:
    """Move the eigenvalues inside the circle, by the change of weights that costs the least loss.

    `factor` is the Cholesky factor of the loss's Hessian. Each round linearises the moduli at
    the worst probes and solves the quadratic program by its dual. Also tell whether it worked.
    """
    slack = allowed_growth(horizon)
    each = 600 * dynamics.form.state_size**2.5 + 2e5
    for attempt in range(4):
        budget.spend(each * len(probes))
        excess = radii(dynamics, probes) - 1
        if excess.max() <= slack or attempt == 3:
            break
        worst = probes[np.argsort(-excess)[: min(32, np.count_nonzero(excess > -10 * slack))]]
        for _ in range(10):
            over, rows, columns = _outer_moduli(dynamics, worst, 1 - 10 * slack)
            budget.spend(3 * each * len(worst) + 3 * len(over) * len(factor) ** 2)
            if over.max(initial=0) <= slack / 4:
                break
            step = _least_change(factor, rows, columns, over + 0.2 * np.maximum(over, 0))
            if not np.isfinite(step).all():
                return dynamics, False
            dynamics = replace(dynamics, linear=dynamics.linear + step)
    return dynamics, bool(excess.max() <= slack)


def _outer_moduli(
    dynamics: Dynamics, probes: Array, above: float
) -> tuple[Array, Complex, Complex]:
    """Return by how much the moduli `above` a bound exceed 1, and their gradients.

    The k-th gradient, in the linear weights, is `real(outer(rows[k], columns[k]))`.
    """
    values, right = np.linalg.eig(_transitions(dynamics, probes))
    probe, index = np.nonzero((np.abs(values) > above) & (values.imag >= 0))
    order = np.argsort(-np.abs(values[probe, index]))[:MOST_CONSTRAINTS]
    probe, index = probe[order], index[order]
    chosen = values[probe, index]
    left = _left_vectors(right[probe], index) * (np.conj(chosen) / np.abs(chosen))[:, None]
    rows = np.zeros((len(chosen), len(dynamics.linear)), complex)
    terms = probes[probe, :, None] * left[:, None, :]
    rows[:, : dynamics.form.transition_rows] = terms.reshape(-1, dynamics.form.transition_rows)
    return np.abs(chosen) - 1, rows, right[probe, :, index] @ dynamics.form.wiring[2].T


def _left_vectors(right: Complex, index: Indices) -> Complex:
    """Return row `index` of each inverse. The shift guards against a defective matrix."""
    identity = np.eye(right.shape[1])
    shifted = right.transpose(0, 2, 1) + 1e-13 * identity
    return np.asarray(np.linalg.solve(shifted, identity[index][..., None])[..., 0], complex)


def _least_change(factor: Array, rows: Complex, columns: Complex, drop: Array) -> Array:
    """Return the smallest step, in the norm of `factor`, that lowers each modulus by its `drop`."""
    both = np.vstack([rows.real, rows.imag]).T
    real, imaginary = np.hsplit(solve_triangular(factor, both, lower=True, check_finite=False), 2)
    white = real + 1j * imaginary
    same, mirrored = white.T @ white, white.T @ white.conj()
    gram = (same * (columns @ columns.T) + mirrored * (columns @ columns.conj().T)).real / 2
    norms = np.sqrt(np.diag(gram)) + 1e-300
    root = factorise(gram / np.outer(norms, norms) + 1e-8 * np.eye(len(gram)))
    target = solve_triangular(root, drop / norms, lower=True, check_finite=False)
    try:
        multipliers = nnls(root.T, target, maxiter=50 * len(root))[0] / norms
    except (RuntimeError, ValueError):
        return np.full((len(factor), columns.shape[1]), np.nan)
    direction = -((white * multipliers) @ columns).real
    step: Array = solve_triangular(factor, direction, lower=True, trans="T", check_finite=False)
    return step


def _transitions(dynamics: Dynamics, probes: Array) -> Array:
    keep, _, spread = dynamics.form.wiring
    return keep + np.tensordot(probes, dynamics.transition @ spread, axes=1)
