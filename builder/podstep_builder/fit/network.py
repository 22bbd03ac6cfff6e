"""Train the hidden layer by Levenberg-Marquardt, with the linear weights projected out.

With one hidden layer the Gauss-Newton matrix is `(V V^T) * (G^T G)`, where G holds each unit's
slope times each input. Its cost does not grow with the rank, which makes second-order steps
affordable, and they reach errors that gradient methods do not.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from podstep.arrays import Array, Indices
from podstep_builder.fit.dynamics import Dynamics, Form, Samples, correlate
from podstep_builder.fit.effort import Budget
from podstep_builder.fit.regression import NETWORK_SHARE, LeastSquares, factorise

MOST_STATE_INPUTS = 24
"""Of the coefficients, and of each remembered change, the network sees only the leading ones."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The best linear weights for one hidden layer."""

    dynamics: Dynamics
    loss: float
    factor: Array
    """The lower Cholesky factor of the normal equations of all the linear weights."""
    active: Array
    residuals: Array


def noisy_samples(samples: Samples, count: int, noise: float, rng: np.random.Generator) -> Samples:
    """Draw about `count` steps, each twice: with noise added to its state, and subtracted.

    The next state stays clean, so the stepper learns to return to the trajectory. In a pair the
    noise cancels to first order, which leaves a pure penalty on the Jacobian.
    """
    steps, runs, rank = samples.changes.shape
    each = max(2, min(-(-count // runs), 8 * steps))
    # Fast steps are few and hard to fit, so they are drawn more often, and weighted less for it.
    alive = samples.weights > 0
    speed = np.linalg.norm(samples.changes, axis=2) * alive
    density = alive / np.maximum(alive.sum(axis=0), 1) + 0.4 * speed / (speed.sum(axis=0) + 1e-300)
    density = (density + 1e-300) / (density + 1e-300).sum(axis=0)
    marks = (np.arange(each)[:, None] + rng.random(runs)) / each
    pairs = zip(density.cumsum(axis=0).T, marks.T, strict=True)
    drawn = np.column_stack([np.searchsorted(*pair) for pair in pairs]).clip(max=steps - 1)
    at = np.vstack([drawn, drawn]), np.arange(runs)
    twice = samples.mapped(lambda v: v[at], samples.weights[at] / np.sqrt(2 * each * density[at]))
    shift = noise * rng.normal(size=(each, *samples.states.shape[1:]))
    shift = np.concatenate([shift, -shift])
    return replace(twice, states=twice.states + shift, changes=twice.changes - shift[..., :rank])


def random_units(problem: LeastSquares, width: int, rng: np.random.Generator) -> Array:
    """Return hidden weights for units whose bends lie among the samples."""
    inputs = problem.samples.network_inputs()[problem.samples.weights > 0]
    spread, seen = inputs.std(axis=0), _seen_inputs(problem.form)
    # Halfway to whitening: the small coefficients get a say, but not as much as the large ones.
    gain = (spread[seen] > 1e-12) / np.sqrt(np.maximum(spread[seen], 1e-2))
    hidden = np.zeros((len(spread), width))
    hidden[seen] = rng.normal(size=(len(seen), width)) * gain[:, None]
    hidden *= 0.6 / np.maximum((inputs @ hidden).std(axis=0), 1e-3)
    through = inputs[rng.integers(len(inputs), size=width)]
    constant = problem.form.state_size + problem.form.drive_size - 1
    hidden[constant] = -np.einsum("hi,ih->h", through, hidden)
    return hidden


def train_hidden(problem: LeastSquares, hidden: Array, iterations: int, budget: Budget) -> Solution:
    """Improve the hidden layer for at most `iterations` steps."""
    inputs, seen = problem.samples.network_inputs(), _seen_inputs(problem.form)
    unknowns, rows = len(seen) * hidden.shape[1], problem.form.linear_rows
    samples = problem.samples.weights.size
    best, damping = _solve_readout(problem, hidden, inputs), 1.0
    for _ in range(iterations):
        budget.spend(unknowns * (samples * (unknowns + 400) + rows * (rows + unknowns)))
        matrix, gradient = _gauss_newton(problem, best, inputs[..., seen], seen)
        before, damped = best.loss, damping
        for _ in range(8):
            budget.spend(unknowns**3 / 2 + 400 * rows**2 + 150 * samples * inputs.shape[2] * 10)
            shifted = matrix + damping * best.loss * np.eye(unknowns)
            step = cho_solve((factorise(shifted), True), gradient, check_finite=False)
            hidden = best.dynamics.hidden.copy()
            hidden[seen] += step.reshape(-1, len(seen)).T
            trial = _solve_readout(problem, hidden, inputs)
            if trial.loss < best.loss:
                gain = (best.loss - trial.loss) / (step @ (2 * gradient - matrix @ step))
                best, damping = trial, damping * max(1 / 4, 1 - (2 * min(gain, 1) - 1) ** 3)
                break
            damping *= 4
        # While the damping still falls, a small gain only means that the step was short.
        if best.loss == before or (best.loss > 0.998 * before and damping > damped / 2):
            break
    return best


def _solve_readout(problem: LeastSquares, hidden: Array, inputs: Array) -> Solution:
    """Solve for all the linear weights, by bordering the factor that A and B already have."""
    form, width = problem.form, hidden.shape[1]
    active = np.tanh(_flat(inputs) @ hidden).reshape(*inputs.shape[:2], width)
    weighted = problem.weigh(active)
    penalty, centre = problem.penalty(width), problem.centre(width)
    mixed = _forward(problem.factor, correlate(form, problem.weighted, weighted))
    corner = _flat(weighted).T @ _flat(weighted)
    corner += np.diag(penalty[form.linear_rows :] + 1e-13 * np.diag(corner))
    factor = np.zeros((len(penalty), len(penalty)), order="F")
    factor[: len(mixed), : len(mixed)] = problem.factor
    factor[len(mixed) :] = np.hstack([mixed.T, factorise(corner - mixed.T @ mixed)])
    moments = np.vstack([problem.moments, _flat(weighted).T @ _flat(problem.weighted.changes)])
    dynamics = Dynamics(form, cho_solve((factor, True), moments, check_finite=False), hidden)
    residuals = _flat(problem.residuals(dynamics)) - _flat(weighted) @ dynamics.readout
    loss = np.vdot(residuals, residuals) + penalty @ ((dynamics.linear - centre) ** 2).sum(axis=1)
    loss += _hidden_ridge(problem) * np.vdot(hidden, hidden)
    return Solution(dynamics, float(loss), factor, active, residuals)


def _gauss_newton(
    problem: LeastSquares, at: Solution, inputs: Array, seen: Indices
) -> tuple[Array, Array]:
    """Return the matrix and right-hand side for a step of the hidden weights, unit by unit."""
    slopes = np.einsum("tbh,tbi->tbhi", problem.weigh(1 - at.active**2), inputs, order="C")
    slopes = slopes.reshape(*inputs.shape[:2], -1)
    flat, readout = _flat(slopes), np.repeat(at.dynamics.readout, len(seen), axis=0)
    others = np.hstack([_flat(problem.weigh(at.active)), at.residuals]).T @ flat
    with_units, with_residuals = np.vsplit(others, [at.active.shape[2]])
    mixed = np.vstack([correlate(problem.form, problem.weighted, slopes), with_units])
    mixed = _forward(at.factor, mixed)
    matrix = (flat.T @ flat - mixed.T @ mixed) * (readout @ readout.T)
    ridge = _hidden_ridge(problem)
    gradient = np.einsum("ji,ij->i", with_residuals, readout)
    gradient -= ridge * at.dynamics.hidden[seen].T.ravel()
    return matrix + ridge * np.eye(len(matrix)), gradient


def _seen_inputs(form: Form) -> Indices:
    leading = np.arange(form.rank) < MOST_STATE_INPUTS // (1 + form.memory)
    remembered = np.tile(np.append(leading, np.ones(form.signals, bool)), form.memory)
    others = np.ones(form.drive_size + form.degrees.shape[1], bool)
    return np.flatnonzero(np.concatenate([leading, remembered, others]))


def _hidden_ridge(problem: LeastSquares) -> float:
    return (NETWORK_SHARE * problem.prior.noise) ** 2


def _forward(factor: Array, values: Array) -> Array:
    solved: Array = solve_triangular(factor, values, lower=True, check_finite=False)
    return solved


def _flat(values: Array) -> Array:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])
