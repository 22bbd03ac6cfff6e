"""When each input acts: at once (direct feed-through), in the next step, or after a dead time.

Both are read from a long ARX model, in which the lags before an input acts explain nothing.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from podstep.arrays import Array, Indices
from podstep_builder.fit.features import regress
from podstep_builder.fit.hidden.signals import Signals

LONGEST_DELAY = 120
MOST_COLUMNS = 600
MOST_ROWS = 20_000
PAST_OUTPUTS = 24
"""How many earlier values of the leading coefficients stand in for the state."""
LEADING = 6
"""How many coefficients those are."""
ALIKE = 0.3
"""Runs begin alike if their starts span less than this share of the coefficients' deviation."""
SIGNIFICANT = 20.0
"""The F statistic above which a lag matters. Among hundreds of idle lags, chance reaches 12."""
SHARE_OF_PEAK = 0.02
"""Misfit is not noise, and inflates every statistic. So a lag must also rival the strongest."""
BEYOND_NOISE = 3.0
"""An error this many times that of one step is not put down to noise."""
EXACT = 1e-6
"""The relative error of one step below which the normal equations resolve nothing."""


@dataclass(frozen=True, eq=False)
class Timing:
    """`coefficients = response to the delayed inputs + inputs[fed] @ direct(parameters)`."""

    delays: Indices
    """(inputs,): the dead time of each, in steps."""
    before: Array
    """(inputs,): their scaled values before the runs began."""
    fed: Indices
    direct: Array
    """(features, fed, rank)"""
    own_starts: bool
    """Whether each run begins in a state of its own. Its inputs then began as they go on."""
    miss: float
    """The ARX model's relative error in one step: about the noise, if the system is linear."""

    @property
    def matters(self) -> bool:
        return bool(self.delays.any() or len(self.fed))

    def delayed(self, inputs: Array) -> Array:
        """Return scaled inputs (..., times, inputs) as they arrive."""
        rows = np.arange(inputs.shape[-2])[:, None] - self.delays
        late = inputs[..., np.maximum(rows, 0), np.arange(len(self.delays))]
        return late if self.own_starts else np.where(rows < 0, self.before, late)

    def fed_through(self, inputs: Array, features: Array) -> Array:
        """Return the part (runs, times, rank) of the coefficients that follows inputs at once."""
        direct = np.tensordot(features[:, : len(self.direct)], self.direct, axes=1)
        part: Array = inputs[..., self.fed] @ direct
        return part


@dataclass(frozen=True, eq=False)
class _Lags:
    """An ARX model. Lag 0 is the input at the time of the snapshot that is predicted."""

    direct: Array
    """(features, inputs, rank): the weights of lag 0."""
    matter: Array
    """(inputs, lags): whether dropping a lag, after those before it, spoils the fit."""
    miss: float
    """The relative error of one step."""


def find_timing(
    signals: Signals,
    *,
    may_start_apart: bool,
    delays: Indices | None = None,
    feedthrough: bool | None = None,
) -> Timing:
    """Return the delays and the feed-through that the runs show, but for what is given."""
    m, lags = signals.inputs.shape[2], _arx(signals)
    direct = lags.matter[:, 0] if feedthrough is None else np.full(m, feedthrough)
    # The rise of a ramped input already brings its next value into the step.
    fed = np.setdiff1d(np.flatnonzero(direct), signals.ramped)
    before = signals.inputs[:, 0].mean(axis=0)
    timing = Timing(np.zeros(m, int), before, fed, lags.direct[:, fed], False, lags.miss)
    at_once = timing.fed_through(signals.inputs, signals.features)
    rest = replace(signals, outputs=signals.outputs - at_once)
    if delays is None:
        matter = (_arx(rest) if len(fed) else lags).matter
        # A ramp is felt as soon as it begins, a step before the value that it leads to.
        ramps = np.isin(np.arange(m), signals.ramped)
        delays = np.where(ramps, matter.argmax(axis=1), matter[:, 1:].argmax(axis=1))
    unexplained = regress(signals.features, signals.degrees, rest.outputs[:, 0], lags.miss).miss
    own = may_start_apart and unexplained > BEYOND_NOISE * lags.miss
    return replace(timing, delays=delays, own_starts=bool(own))


def _arx(signals: Signals) -> _Lags:
    runs, times, m = signals.inputs.shape
    seen = signals.outputs[..., :LEADING]
    columns = min(MOST_COLUMNS, signals.samples // 2)
    order = max(1, min(PAST_OUTPUTS // seen.shape[2], columns // (4 * (seen.shape[2] + m))))
    room = (columns - order * seen.shape[2]) // max(m, 1)
    count = max(2, min(LONGEST_DELAY + order, room, 9 * times // 10))
    times = min(times, max(MOST_ROWS // runs, 4 * count))

    def past(values: Array, lags: int) -> Array:
        padded = np.pad(values[:, :times], ((0, 0), (lags - 1, 0), (0, 0)), mode="edge")
        windows: Array = sliding_window_view(padded, lags, axis=1)[..., ::-1]
        return windows.reshape(runs, times, values.shape[2] * lags)

    # What the inputs were before the runs is unknown, but likely the same in all. So it drops out
    # of the differences between the runs, if these begin alike and there are enough of them.
    alike = runs > 2 and np.ptp(seen[:, 0], axis=0).max() < ALIKE * seen.std(axis=(0, 1)).max()
    inputs = past(signals.inputs, count)
    if alike:
        inputs = inputs * np.tile(np.arange(times)[:, None] >= np.arange(count), m)
    outputs = past(seen, order + 1).reshape(runs, times, -1, order + 1)[..., 1:]
    states = outputs.reshape(runs, times, -1)
    # The latest values have weights that vary with the parameters, to the first order.
    latest = np.concatenate([inputs[..., ::count], inputs[..., 1::count], states[..., ::order]], 2)
    linear = signals.features[:, signals.degrees.sum(axis=1) <= 1]
    slopes = [latest * feature[:, None, None] for feature in linear.T[1:]]
    table = np.concatenate([inputs, states, *slopes, signals.outputs[:, :times]], axis=2)
    weights = signals.ignoring(1 if alike else order).weights[:, :times, None]
    early, shares = slice(count if alike else 0), weights**2 + 1e-300
    table -= (shares * table).sum(axis=(0, 1)) / shares.sum()
    table[:, early] -= (shares * table)[:, early].sum(axis=0) / shares[:, early].sum(axis=0)
    rows = (weights * table).reshape(runs * times, -1)
    rank = signals.outputs.shape[2]
    design, target = rows[:, :-rank], rows[:, -rank:]
    gram = design.T @ design
    gram += np.diag(1e-13 * np.diag(gram) + 1e-16 * gram.max() + 1e-100)
    inverse = cho_solve(cho_factor(gram), np.eye(len(gram)))
    solution = cho_solve(cho_factor(gram), design.T @ target)
    losses = np.square(target - design @ solution).sum(axis=0)
    spare = max(np.count_nonzero(weights) - len(gram), 1)
    matter = np.zeros((m, count), bool)
    for i in range(m):
        own = slice(i * count, (i + 1) * count)
        gains = solve_triangular(np.linalg.cholesky(inverse[own, own]), solution[own], lower=True)
        statistic = spare * np.square(gains).sum(axis=1) / (losses.sum() + EXACT**2)
        # A lag that halves the loss matters, however much more another does.
        matter[i] = statistic > max(SIGNIFICANT, min(SHARE_OF_PEAK * statistic.max(), spare))
    miss = float(np.sqrt(losses.sum() * np.count_nonzero(weights) / spare))
    varying = solution[m * count + states.shape[2] :].reshape(len(slopes), latest.shape[2], rank)
    direct = np.concatenate([solution[None, : m * count : count], varying[:, :m]])
    return _Lags(direct, matter, miss)
