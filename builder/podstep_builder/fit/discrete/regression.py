"""Operator inference: ridge least squares for all that enters the step linearly.

Peherstorfer and Willcox, Data-driven operator inference for nonintrusive projection-based model
reduction (2016). A regressor is a polynomial of a run's parameters times a signal, so sums over
time come first, and the regressors are never formed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky

from podstep.arrays import Array
from podstep.program import Expression, program_of
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.discrete.form import Form, Term
from podstep_builder.trajectories import Trajectories

DEGREE_DECAY = 4.0
"""Each degree in the parameters multiplies the squared ridge by this, as smooth functions allow."""
FAST_SHARE = 0.4
"""Fast steps are few and hard to fit, so they get this share of draws more, and less weight."""


@dataclass(frozen=True, eq=False)
class Samples:
    """The steps of some runs, with axes (steps, runs, ...)."""

    ports: Mapping[str, Array]
    changes: Array
    weights: Array
    """(steps, runs, 1): zero for padding. Their squares sum to about 1."""

    def values(self, signal: Expression) -> Array:
        values = program_of(signal=signal)(**self.ports, change=self.changes)["signal"]
        return np.broadcast_to(values, (*self.weights.shape[:2], signal.width))

    def thinned(self, count: int, rng: np.random.Generator) -> "Samples":
        """Draw about `count` steps. Where there are few, some are drawn again."""
        (steps, runs, _), alive = self.changes.shape, self.weights[..., 0] > 0
        each = max(2, min(-(-count // runs), max(steps, 1000 // runs), 8 * steps))
        speed = np.linalg.norm(self.changes, axis=2) * alive
        density = alive / alive.sum(axis=0).clip(1)
        density += FAST_SHARE * speed / (speed.sum(axis=0) + 1e-300) + 1e-300
        density /= density.sum(axis=0)
        marks = (np.arange(each)[:, None] + rng.random(runs)) / each
        pairs = zip(density.cumsum(axis=0).T, marks.T, strict=True)
        drawn = np.column_stack([np.searchsorted(*pair) for pair in pairs]).clip(max=steps - 1)
        at = drawn, np.arange(runs)
        ports = {
            name: x if name == "parameters" else np.broadcast_to(x, (steps, runs, x.shape[2]))[at]
            for name, x in self.ports.items()
        }
        weights = self.weights[at] / np.sqrt(each * density[at])[..., None]
        return Samples(ports, self.changes[at], weights)


def samples_of(form: Form, data: Trajectories) -> Samples:
    """Return every step of the runs. Those whose memory is not yet known have no weight."""
    inputs, changes = form.input_scaling(data.inputs), np.diff(data.coefficients, axis=0)
    steps = np.arange(data.horizon, dtype=np.float64)[:, None, None]
    state = np.pad(data.coefficients[:-1], ((0, 0), (0, 0), (0, form.state_size - form.rank)))
    ports = {"state": state, "inputs": inputs[:-1], "next_inputs": inputs[1:], "step": steps}
    ports["parameters"] = form.parameter_scaling(data.parameters)
    known = (steps >= form.memory) & (steps < data.steps[:, None])
    weights = known * (data.weights / np.sqrt(data.steps * len(data.steps)))[:, None]
    samples = Samples(ports, changes, weights)
    for _ in range(form.memory):
        state[1:] = form.advanced(state, samples.values(form.inputs), changes)[:-1]
    return samples


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The loss `|weights * (change - predicted)|^2 + sum(penalty * (linear - centre)^2)`."""

    form: Form
    samples: Samples
    noise: float = 1e-4
    """The ridge, as the size of noise on the states that would regularise the fit as much.

    It makes the directions that no run excites decay.
    """
    smoothing: float = 0.03
    """A further ridge on all terms, as a multiple of the noise. It evens them over parameters."""

    def with_term(self, term: Term) -> "LeastSquares":
        return replace(self, form=replace(self.form, terms=(*self.form.terms, term)))

    @cached_property
    def features(self) -> Array:
        degrees = self.form.degrees[: max(self.form.shapes)[0]]
        return chebyshev_features(self.samples.ports["parameters"], degrees)

    @cached_property
    def signals(self) -> list[Array]:
        """Those of each term, weighted."""
        return [self.samples.weights * self.samples.values(x) for x in self.form.signals()]

    def correlate(self, values: Array, signals: Sequence[Array] | None = None) -> Array:
        """Return `regressors.T @ values`."""
        parts = []
        for (count, width), x in zip(self.form.shapes, signals or self.signals, strict=True):
            rows = np.tensordot(self.features[:, :count].T, _over_time(x, values), axes=1)
            parts.append(rows.reshape(count * width, values.shape[2]))
        return np.vstack(parts)

    @cached_property
    def penalty(self) -> Array:
        """(rows, 1)"""
        decay, parts = DEGREE_DECAY ** self.form.degrees.sum(axis=1), []
        for term, (count, width) in zip(self.form.terms, self.form.shapes, strict=True):
            smoothing = self.smoothing * self.noise * (term.role != "bounded")
            parts.append(
                np.repeat(decay[:count], width) * (term.ridge(self.noise) ** 2 + smoothing**2)
            )
        return np.concatenate(parts)[:, None]

    @property
    def centre(self) -> Array:
        """The weights that the penalty draws towards: a state that is forgotten at once."""
        return -np.eye(self.form.rows, self.form.rank)

    @cached_property
    def factor(self) -> Array:
        """The lower Cholesky factor of the normal equations, a sum of Kronecker products."""
        shapes, gram = self.form.shapes, np.diag(self.penalty[:, 0])
        edges = np.cumsum([0, *(count * width for count, width in shapes)])
        for i, j in zip(*np.triu_indices(len(shapes)), strict=True):
            block = gram[edges[i] : edges[i + 1], edges[j] : edges[j + 1]]
            for first in range(0, len(self.features), 128):
                runs = slice(first, first + 128)
                left, right = (self.features[runs, : shapes[k][0]] for k in (i, j))
                sums = _over_time(self.signals[i][:, runs], self.signals[j][:, runs])
                total = np.tensordot(left[:, :, None] * right[:, None], sums, axes=(0, 0))
                block += total.transpose(0, 2, 1, 3).reshape(block.shape)
        return factorise(gram)

    @cached_property
    def moments(self) -> Array:
        """The right-hand side of those equations."""
        changes = self.samples.weights * self.samples.changes
        return self.correlate(changes) + self.penalty * self.centre

    def solve(self) -> Array:
        linear: Array = cho_solve((self.factor, True), self.moments, check_finite=False)
        return linear

    def residuals(self, linear: Array) -> Array:
        """Return the weighted changes, less what these weights explain."""
        residuals = self.samples.weights * self.samples.changes
        for x, table in zip(self.signals, self.form.tables(linear), strict=True):
            matrices = np.tensordot(self.features[:, : len(table)], table, axes=1)
            residuals -= (x.transpose(1, 0, 2) @ matrices).transpose(1, 0, 2)
        return residuals


def solving_work(form: Form, data: Trajectories) -> float:
    """Return the work of summing the normal equations over these runs, and of solving them."""
    (steps, runs, _), signals = data.coefficients.shape, sum(width for _, width in form.shapes)
    solve = form.rows**2 * (form.rows / 2 + 2 * runs + 800)
    return float(solve + 4 * steps * runs * signals * (signals + 100))


def _over_time(left: Array, right: Array) -> Array:
    """Return each run's `left.T @ right`."""
    sums: Array = left.transpose(1, 2, 0) @ right.transpose(1, 0, 2)
    return sums


def factorise(matrix: Array) -> Array:
    """Return the lower Cholesky factor, with the least ridge that outweighs the rounding.

    Only the upper triangle is read.
    """
    diagonal = np.abs(np.diag(matrix)) + 1e-300
    for jitter in 10.0 ** np.arange(-14, 4):
        shifted = np.array(matrix.T, order="F")
        shifted[np.diag_indices(len(matrix))] += jitter * diagonal
        try:
            factor: Array = cholesky(shifted, lower=True, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            continue
        return factor
    raise np.linalg.LinAlgError("the normal equations are not positive definite")
