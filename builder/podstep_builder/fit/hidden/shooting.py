"""Train a nonlinear state-space model on short rollouts, from the best linear one.

Each stretch of a run has a start of its own among the unknowns (multiple shooting), and
Levenberg-Marquardt gets its derivatives by carrying sensitivities along the stretches.
"""

from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array
from podstep_builder.fit.hidden.marquardt import Equations, minimise
from podstep_builder.fit.hidden.modal import ModalFit
from podstep_builder.fit.hidden.nonlinear import NeuralStateSpace
from podstep_builder.fit.hidden.signals import Signals
from podstep_builder.fit.hidden.stretches import Stretches, cut, whole_runs

SETBACK = 2.0
"""A training that makes the loss of whole runs so many times worse is undone."""


@dataclass(frozen=True, eq=False)
class _Rollout:
    model: NeuralStateSpace
    starts: Array
    states: Array
    units: Array
    residuals: Array
    error: float
    """The sum of the squared residuals."""
    loss: float


def from_linear(fit: ModalFit, terms: int) -> NeuralStateSpace:
    """Return the model without units, and with so many features, that is nearest this one."""
    signals, timing, modes = fit.signals, fit.timing, fit.modes
    states, weights = modes.real(fit.z), signals.weights[:, 1:, None]
    mean = np.average(
        states, (0, 1), np.broadcast_to(signals.weights[..., None] ** 2, states.shape)
    )
    spread = (weights * (states - mean)[:, :-1]).reshape(-1, modes.order)
    sizes = np.linalg.norm(spread, axis=0) + 1e-300
    _, values, directions = np.linalg.svd(spread / sizes, full_matrices=False)
    whitening = (directions / sizes).T / (values + 1e-4)
    x, whole = (states - mean) @ whitening, whole_runs(signals, timing)
    given = np.concatenate([x[:, :-1], whole.drive.swapaxes(0, 1)], axis=2)
    design = (weights * given)[:, :, None] * whole.features[:, None, :terms, None]
    outputs = weights * whole.outputs.swapaxes(0, 1) - fit.residuals[:, 1:]
    target = np.concatenate([weights * np.diff(x, axis=1), outputs], axis=2)
    target = target.reshape(len(spread), -1)
    linear = np.linalg.lstsq(design.reshape(len(spread), -1), target, rcond=1e-7)[0]
    scales = np.linalg.norm(target, axis=0)
    scales[modes.order :] = np.linalg.norm(
        signals.weights[..., None] * signals.outputs, axis=(0, 1)
    )
    return NeuralStateSpace(
        inward=np.zeros((given.shape[2] + signals.parameters.shape[1], 0)),
        linear=linear.reshape(-1, given.shape[2], len(scales)),
        readout=np.zeros((len(timing.fed), len(scales))),
        scales=scales + 1e-6,
        starts=np.linalg.lstsq(modes.start_features(signals), x[:, 0], rcond=None)[0],
        timing=timing,
    )


def replay(model: NeuralStateSpace, signals: Signals) -> tuple[Array, Array]:
    """Return x (runs, times, order), and the weighted residuals of all times but the first."""
    run = _roll_out(model, model.starts, whole_runs(signals, model.timing), 0.0)
    return run.states.swapaxes(0, 1), run.residuals.swapaxes(0, 1)


def train(
    model: NeuralStateSpace,
    signals: Signals,
    length: int,
    samples: int,
    iterations: int,
    caution: float,
) -> tuple[NeuralStateSpace, int]:
    """Fit about `samples` steps, in stretches of `length`. Return the model and the iterations.

    The units' weights have a Gaussian prior, against which `caution` samples count as one.
    """
    whole = whole_runs(signals, model.timing)
    before = _roll_out(model, model.starts, whole, 0.0)
    stretches, starts = cut(whole, model, before.states, signals.lengths, length, samples)
    penalty = caution / np.count_nonzero(stretches.weights)

    def moved(point: _Rollout, step: Array) -> _Rollout:
        old = point.model
        sizes = np.cumsum([old.linear.size, old.readout.size, old.inward.size])
        parts = zip(
            (old.linear, old.readout, old.inward, point.starts), np.split(step, sizes), strict=True
        )
        linear, readout, inward, starts = (a + b.reshape(a.shape) for a, b in parts)
        new = replace(old, linear=linear, readout=readout, inward=inward)
        if not new.is_stable(signals.features) and old.is_stable(signals.features):
            raise np.linalg.LinAlgError("the step is too long")
        return _roll_out(new, starts, stretches, penalty)

    best, taken = minimise(
        _roll_out(model, starts, stretches, penalty),
        lambda point: _equations(point, stretches, penalty),
        moved,
        iterations,
        damping=1e-2,
    )
    trained = replace(best.model, starts=best.starts[: len(model.starts)])
    # Stretches can be fitted at the cost of whole runs.
    after = _roll_out(trained, trained.starts, whole, 0.0)
    return trained if after.error < SETBACK * before.error else model, taken


def _roll_out(model: NeuralStateSpace, starts: Array, data: Stretches, penalty: float) -> _Rollout:
    n, width, q = model.order, model.width, data.drive.shape[2]
    linear = np.tensordot(data.features[:, : len(model.linear)], model.linear, axes=1)
    pushes = (data.drive.swapaxes(0, 1) @ linear[:, n:]).swapaxes(0, 1)
    units = data.drive @ model.inward[n : n + q] + data.parameters @ model.inward[n + q :]
    states = np.concatenate([(data.starting @ starts)[None], pushes[..., :n]])
    keep, inward, readout = (
        linear[:, :n, :n] + np.eye(n),
        model.inward[:n],
        model.readout[:width, :n],
    )
    for x, following, active in zip(states, states[1:], units, strict=False):
        active += x @ inward
        following += np.tanh(active, out=active) @ readout + (x[:, None] @ keep)[:, 0]
    outputs = pushes[..., n:] + (states[:-1].swapaxes(0, 1) @ linear[:, :n, n:]).swapaxes(0, 1)
    outputs += np.concatenate([units, data.fed], axis=2) @ model.readout[:, n:]
    residuals = data.weights * (data.outputs - outputs)
    error = float(np.square(residuals).sum())
    # The likelihood, with the variance of the errors unknown. So the prior fades as the fit gains.
    loss = error * float(np.exp(penalty * _precisions(model) @ _weights(model) ** 2))
    return _Rollout(model, starts, states, units, residuals, error, loss)


def _weights(model: NeuralStateSpace) -> Array:
    return np.concatenate([model.outward.ravel(), model.inward.ravel()])


def _precisions(model: NeuralStateSpace) -> Array:
    readout = np.outer(np.arange(len(model.readout)) < model.width, model.scales**-2)
    return np.concatenate(
        [np.zeros(model.linear.size), readout.ravel(), np.ones(model.inward.size)]
    )


def _equations(point: _Rollout, data: Stretches, penalty: float) -> Equations:
    model, (steps, count, rank) = point.model, data.outputs.shape
    n, width, terms = model.order, model.width, len(model.linear)
    given = np.concatenate([point.states[:-1], data.drive], axis=2)
    products = (given[:, :, None] * data.features[:, :terms, None]).reshape(steps, count, -1)
    regressors = np.concatenate([products, point.units, data.fed], axis=2)
    seen = np.concatenate(
        [given, np.broadcast_to(data.parameters, (steps, *data.parameters.shape))], axis=2
    )
    by_units = (1 - point.units**2)[:, :, None] * model.readout[:width].T
    linear = np.tensordot(data.features[:, :terms], model.linear[:, :n], axes=1).swapaxes(1, 2)
    by_state = by_units @ model.inward[:n].T + linear + np.eye(n + rank, n)

    first, size = regressors.shape[2] * (n + rank), len(_weights(model))
    rows = np.arange(n + rank)[:, None]
    own = rows + (n + rank) * np.arange(regressors.shape[2])
    acts = (rows >= n) | (np.arange(regressors.shape[2]) < products.shape[2] + width)
    slopes = np.zeros((count, n + rank, size + n))
    slopes[:, :n, size:] = np.eye(n)
    # With free starts, added states would turn slow, and each would fit its stretch's own error.
    slopes[data.inner, n - model.added : n] = 0
    jacobian = np.empty((count, steps, rank, size + n))
    for k in range(steps):
        slopes = by_state[k] @ slopes[:, :n]
        slopes[:, rows, own] += regressors[k, :, None] * acts
        through = seen[k, :, None, :, None] * by_units[k, :, :, None]
        slopes[..., first:size] += through.reshape(count, n + rank, -1)
        np.multiply(slopes[:, n:], data.weights[k, :, None], out=jacobian[:, k])

    flat = jacobian.reshape(count, steps * rank, -1)
    pulls = (point.residuals.swapaxes(0, 1).reshape(count, 1, -1) @ flat)[:, 0]
    by_start, all_rows = flat[..., size:].swapaxes(1, 2) @ flat, flat.reshape(-1, size + n)
    starting, prior = data.starting, penalty * point.error * _precisions(model)
    cross = np.tensordot(starting, by_start[..., :size], (0, 0)).reshape(-1, size)
    pairs = np.tensordot(starting[:, :, None] * starting[:, None], by_start[..., size:], (0, 0))
    matrix = np.block(
        [
            [(all_rows.T @ all_rows)[:size, :size] + np.diag(prior), cross.T],
            [cross, pairs.swapaxes(1, 2).reshape(len(cross), -1)],
        ]
    )
    right = pulls[:, :size].sum(axis=0) - prior * _weights(model)
    # Damped by the size to expect of each unknown, since new units have no effect to go by.
    expected = np.r_[np.tile(model.scales, len(model.outward)), np.ones(len(matrix) - first)]
    return matrix, np.r_[right, (starting.T @ pulls[:, size:]).ravel()], expected**-2
