"""Training on the loss that counts, the error of whole rollouts, by the discrete adjoint method."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from podstep.arrays import Array
from podstep.program import Expression, Program, port, program_of
from podstep.program.operations import Add, Affine, Multiply, Operation, Take
from podstep.program.tangent import tangent
from podstep_builder.fit.discrete.regression import LeastSquares
from podstep_builder.trajectories import Trajectories


def adjoint(step: Program) -> Program:
    """Return the program of `pull @ J.T`, for the step's Jacobian J: its tangent, transposed."""
    forward = tangent(step, ["state"])
    last = forward.results["d_next_state"]
    pulls = {last: port("pull", last.width)}
    for x in reversed([x for x in forward.operations if "d_state" in x.ports]):
        for k, operand in enumerate(x.operands):
            if "d_state" in operand.ports:
                pull = _transposed(x, k, pulls[x].computed())
                pulls[operand] = pulls[operand] + pull if operand in pulls else pull
    return program_of(pulled=pulls[port("d_state", last.width).operation])


def _transposed(x: Operation, k: int, pull: Expression) -> Expression:
    """Return the pull on operand k of an operation that is linear in it."""
    width = x.operands[k].width
    match x:
        case Affine() if k:
            turned = np.arange(width * x.width).reshape(width, x.width).T.ravel()
            return pull @ Expression.of(x.operands[k + 1])[turned]
        case Affine() | Add():
            return pull
        case Multiply():
            return pull * Expression.of(x.operands[1 - k])
        case Take():
            first = sum(operand.width for operand in x.operands[:k])
            return pull @ (1.0 * np.equal.outer(x.indices - first, np.arange(width)))
    raise ValueError(f"{x} cannot be transposed")


def rollout_loss(
    problem: LeastSquares, linear: Array, start: Array, data: Trajectories
) -> tuple[float, Array]:
    """Return the weighted squared error of rollouts, and its gradient in the linear weights."""
    form, samples, r = problem.form, problem.samples, problem.form.rank
    stepper, weights = form.stepper(linear), samples.weights
    states = stepper.rollout(start, data.parameters, data.inputs.swapaxes(0, 1)).swapaxes(0, 1)
    errors = weights * (states[1:, :, :r] - data.coefficients[1:])
    pulls = np.pad(2 * weights * errors, ((0, 0), (0, 0), (0, form.state_size - r)))
    visited = replace(samples, ports={**samples.ports, "state": states[:-1]})
    back = adjoint(stepper.step_program)
    kept = back.frontier(lambda x: "pull" not in x.ports)
    known = Program.of({str(k): x for k, x in enumerate(kept)}).update({}, visited.ports)
    rest, timed = back.after(known), [x for x in kept if not x.hoisted]
    values = dict(known)
    for k in range(len(pulls) - 1, 0, -1):
        values.update((x, known[x][k]) for x in timed)
        pulls[k - 1] += rest.update(values, {"pull": pulls[k]})[back.results["pulled"]]
    signals = [visited.values(x) for x in form.signals()]
    return float(np.vdot(errors, errors)), problem.correlate(pulls @ form.spread.T, signals)


def train_on_rollouts(
    problem: LeastSquares,
    linear: Array,
    factor: Array,
    start: Array,
    data: Trajectories,
    iterations: int,
) -> Array:
    """Minimise the rollout loss over the linear weights by L-BFGS.

    The weights are whitened by `factor`, that of the one-step normal equations. That removes the
    collinearity of the regressors, and leaves only the dynamics for L-BFGS to learn.
    """
    first = rollout_loss(problem, linear, start, data)[0]
    if not 0 < first < 1:
        return linear
    unit = 0.1 * first**0.5  # L-BFGS's first step has a length of 1, and must not diverge.

    def moved(white: Array) -> Array:
        white = unit * white.reshape(linear.shape)
        step: Array = solve_triangular(factor, white, lower=True, trans="T", check_finite=False)
        return linear + step

    def objective(white: Array) -> tuple[float, Array]:
        trial = moved(white)
        loss, gradient = rollout_loss(problem, trial, start, data)
        if not np.isfinite(loss + gradient).all():
            return 50.0, np.zeros_like(white)
        loss += float(np.sum(problem.penalty * (trial - problem.centre) ** 2))
        gradient += 2 * problem.penalty * (trial - problem.centre)
        gradient = solve_triangular(factor, gradient, lower=True, check_finite=False)
        return float(np.log(loss)), (unit / loss) * gradient.ravel()

    options = {"maxfun": iterations, "maxcor": 20, "ftol": 1e-5}
    white = np.zeros(linear.size)
    return moved(minimize(objective, white, jac=True, method="L-BFGS-B", options=options).x)
