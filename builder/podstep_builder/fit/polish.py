"""Finish with the loss that counts: the error of whole rollouts."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from podstep.arrays import Array
from podstep_builder.fit.dynamics import Dynamics, Samples, correlate, rollout_work
from podstep_builder.fit.effort import Budget
from podstep_builder.fit.regression import LeastSquares


def rollout_loss(dynamics: Dynamics, samples: Samples) -> tuple[float, Array]:
    """Return the weighted squared error of rollouts, and its gradient in the linear weights."""
    form, r = dynamics.form, dynamics.form.rank
    states, active = dynamics.rollout(samples.states[0], samples)
    errors = states[1:, :, :r] - (samples.states[..., :r] + samples.changes)
    errors *= samples.weights[..., None]
    adjoints = np.zeros_like(states[1:])
    adjoints[..., :r] = 2 * errors * samples.weights[..., None]
    spread = form.wiring[2]
    back = np.ascontiguousarray(dynamics.matrices(samples.features)[0].transpose(0, 2, 1))
    outward, inward = (dynamics.readout @ spread).T, dynamics.hidden[: form.state_size].T
    slopes = 1 - active**2
    for k in range(len(adjoints) - 1, 0, -1):
        adjoints[k - 1] += (adjoints[k][:, None] @ back)[:, 0]
        if slopes.size:
            adjoints[k - 1] += ((adjoints[k] @ outward) * slopes[k]) @ inward
    pull = adjoints @ spread.T if form.memory else adjoints
    linear = correlate(form, replace(samples, states=states[:-1]), pull)
    readout = np.tensordot(active, pull, axes=([0, 1], [0, 1]))
    return float(np.vdot(errors, errors)), np.vstack([linear, readout])


def polish_work(dynamics: Dynamics, samples: Samples) -> float:
    """Return the work of one iteration."""
    rows, rank = dynamics.linear.shape
    return 3 * rollout_work(dynamics, samples) + float(rows * rank * (4 * rows + 1e4))


def polish(
    dynamics: Dynamics,
    problem: LeastSquares,
    factor: Array,
    iterations: int,
    budget: Budget,
) -> Dynamics:
    """Minimise the rollout loss over the linear weights by L-BFGS.

    The weights are whitened by `factor`, that of the one-step normal equations. That removes the
    collinearity of the regressors, and leaves only the dynamics for L-BFGS to learn.
    """
    width = dynamics.hidden.shape[1]
    penalty, centre = problem.penalty(width)[:, None], problem.centre(width)
    with np.errstate(all="ignore"):
        first = rollout_loss(dynamics, problem.samples)[0]
    if not 0 < first < 1:
        return dynamics
    unit = 0.1 * first**0.5

    def moved(white: Array) -> Dynamics:
        white = unit * white.reshape(dynamics.linear.shape)
        step = solve_triangular(factor, white, lower=True, trans="T", check_finite=False)
        return replace(dynamics, linear=dynamics.linear + step)

    def objective(white: Array) -> tuple[float, Array]:
        trial = moved(white)
        budget.spend(polish_work(dynamics, problem.samples))
        with np.errstate(all="ignore"):
            loss, gradient = rollout_loss(trial, problem.samples)
        if not (np.isfinite(loss) and np.isfinite(gradient).all()):
            return 50.0, np.zeros_like(white)
        loss += float(np.sum(penalty * (trial.linear - centre) ** 2))
        gradient += 2 * penalty * (trial.linear - centre)
        gradient = solve_triangular(factor, gradient, lower=True, check_finite=False)
        return float(np.log(loss)), (unit / loss) * gradient.ravel()

    result = minimize(
        objective,
        np.zeros(dynamics.linear.size),
        jac=True,
        method="L-BFGS-B",
        options={"maxiter": iterations, "maxfun": 2 * iterations, "maxcor": 20, "ftol": 1e-5},
    )
    return moved(result.x)
