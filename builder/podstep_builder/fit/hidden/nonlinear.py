"""A nonlinear state-space model, trained on short rollouts from the best linear one.

    units = tanh([x, drive, 1, parameters] @ inward)
    [change of x, next outputs] = [[x, drive, 1] * features, units, next fed inputs] @ outward

Each stretch of a run has a start of its own among the unknowns (multiple shooting), and
Levenberg-Marquardt gets its derivatives by carrying sensitivities along the stretches.
"""

from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array, Indices
from podstep_builder.fit.hidden.marquardt import Equations, minimise
from podstep_builder.fit.hidden.modal import ModalFit
from podstep_builder.fit.hidden.signals import Signals
from podstep_builder.fit.hidden.timing import Timing


@dataclass(frozen=True, eq=False)
class NeuralStateSpace:
    """The weights. The hidden state x has about the unit covariance."""

    inward: Array
    linear: Array
    """(features, order + drive + 1, order + rank): the first rows of `outward`."""
    readout: Array
    """(units + fed inputs, order + rank): the others. A fed input moves only the outputs."""
    scales: Array
    """(order + rank,): the size to expect of each column of `outward`."""
    starts: Array
    """(features or runs, order), as in `Modes`."""
    timing: Timing

    @property
    def order(self) -> int:
        return int(self.starts.shape[1])

    @property
    def width(self) -> int:
        return int(self.inward.shape[1])

    @property
    def outward(self) -> Array:
        return np.vstack([*self.linear, self.readout])

    def is_stable(self, features: Array) -> bool:
        """The units are bounded, and so is x if the linear part is stable."""
        n = self.order
        steps = np.tensordot(features[:, : len(self.linear)], self.linear[:, :n, :n], axes=1)
        return bool(np.abs(np.linalg.eigvals(np.eye(n) + steps)).max() < 1)

    def widened(self, width: int, rng: np.random.Generator) -> "NeuralStateSpace":
        """Add units that as yet have no effect."""
        added = rng.normal(size=(len(self.inward), width - self.width)) / len(self.inward) ** 0.5
        readout = np.insert(self.readout, [self.width] * added.shape[1], 0.0, axis=0)
        return replace(self, inward=np.hstack([self.inward, added]), readout=readout)

    def fed_by(self, fed: Indices) -> "NeuralStateSpace":
        """Let these inputs, among which are those that already do, act at once."""
        timing, kept = self.timing, np.isin(fed, self.timing.fed)
        direct = np.zeros((len(timing.direct), len(fed), timing.direct.shape[2]))
        added = np.zeros((len(fed), self.readout.shape[1]))
        direct[:, kept], added[kept] = timing.direct, self.readout[self.width :]
        readout = np.vstack([self.readout[: self.width], added])
        return replace(self, readout=readout, timing=replace(timing, fed=fed, direct=direct))

    def deepened(self, order: int, rng: np.random.Generator) -> "NeuralStateSpace":
        """Add states that as yet have no effect. Each remembers a mixture from one step before."""
        places, n = [self.order] * (order - self.order), self.order
        linear = np.insert(np.insert(self.linear, places, 0.0, axis=1), places, 0.0, axis=2)
        mixtures = rng.normal(size=(linear.shape[1], len(places))) / linear.shape[1] ** 0.5
        mixtures[n:order], mixtures[-1] = -np.eye(len(places)), 0
        linear[0, :, n:order] = mixtures
        return NeuralStateSpace(
            np.insert(self.inward, places, 0.0, axis=0),
            linear,
            np.insert(self.readout, places, 0.0, axis=1),
            np.insert(self.scales, places, 1.0),
            np.insert(self.starts, places, 0.0, axis=1),
            self.timing,
        )


@dataclass(frozen=True, eq=False)
class Stretches:
    """Parts of runs, side by side in arrays with the axes (steps, stretches, ...)."""

    drive: Array
    """With the constant."""
    fed: Array
    outputs: Array
    weights: Array
    parameters: Array
    """(stretches, parameters), scaled."""
    features: Array
    starting: Array
    """(stretches, starts): how each one's first state is made of the unknown starts."""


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
    x, whole = (states - mean) @ whitening, _whole_runs(signals, timing)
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
    run = _roll_out(model, model.starts, _whole_runs(signals, model.timing), 0.0)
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
    stretches, starts = _cut(model, signals, length, samples)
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
    return replace(best.model, starts=best.starts[: len(model.starts)]), taken


def _whole_runs(signals: Signals, timing: Timing) -> Stretches:
    drive, features = signals.drive(timing.delayed(signals.inputs)), signals.features
    drive = np.concatenate([drive, np.ones((*drive.shape[:2], 1))], axis=2)
    outputs = signals.outputs - timing.fed_through(signals.inputs, features)
    later = signals.inputs[..., timing.fed], outputs, signals.weights[..., None]
    fed, outputs, weights = (x[:, 1:].swapaxes(0, 1) for x in later)
    starting = np.eye(len(features)) if timing.own_starts else features
    by_step: Array = drive[:, :-1].swapaxes(0, 1)
    return Stretches(by_step, fed, outputs, weights, signals.parameters, features, starting)


def _cut(
    model: NeuralStateSpace, signals: Signals, length: int, samples: int
) -> tuple[Stretches, Array]:
    """Return stretches from all over the runs, and the starts that a replay gives them."""
    whole = _whole_runs(signals, model.timing)
    steps = len(whole.drive)
    length = -(-steps // -(-steps // length))
    places = [
        (run, k) for run, end in enumerate(signals.lengths) for k in range(0, end - 1, length)
    ]
    kept = np.sort(np.random.default_rng(0).permutation(len(places))[: max(1, samples // length)])
    runs, firsts = np.array(places)[kept].T
    rows = firsts + np.arange(length)[:, None]
    series = whole.drive, whole.fed, whole.outputs, whole.weights
    drive, fed, outputs, weights = (x[np.minimum(rows, steps - 1), runs] for x in series)
    inner = firsts > 0
    starting = np.hstack([whole.starting[runs] * ~inner[:, None], np.eye(len(runs))[:, inner]])
    states = _roll_out(model, model.starts, whole, 0.0).states[firsts[inner], runs[inner]]
    weights = weights * (rows < steps)[..., None]
    fixed = whole.parameters[runs], whole.features[runs], starting
    return Stretches(drive, fed, outputs, weights, *fixed), np.vstack([model.starts, states])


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
