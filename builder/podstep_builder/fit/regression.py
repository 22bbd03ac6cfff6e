"""Ridge least squares for all that enters the stepper linearly."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky

from podstep.arrays import Array
from podstep_builder.fit.dynamics import Dynamics, Form, Samples, correlate, per_run

DEGREE_DECAY = 4.0
"""Each degree in the parameters multiplies a term's ridge by this."""
NETWORK_SHARE = 0.02
"""The network's ridge, as a share of the noise. Noise on the samples does the real work there."""
ROUNDING = 3e-7
"""The error of a float32 tanh. As a ridge, it keeps V free of large weights that cancel."""


@dataclass(frozen=True)
class Prior:
    """What the fit believes where the data say little. Sizes are relative to the coefficients."""

    noise: float = 1e-5
    """Acts as noise of this size on the states: directions that no run excites then decay."""
    smoothing: float = 0.03
    """A further ridge on A and B, as a multiple of the noise. It evens them over the parameters."""


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The loss `|weights * (change - predicted)|^2 + sum(penalty * (linear - centre)^2)`."""

    form: Form
    samples: Samples
    prior: Prior

    def weigh(self, values: Array) -> Array:
        return values * self.samples.weights[..., None]

    @cached_property
    def weighted(self) -> Samples:
        return self.samples.mapped(self.weigh, self.samples.weights)

    @cached_property
    def gram(self) -> Array:
        """Of the regressors of A and B: over the runs, a sum of Kronecker products."""
        form, samples = self.form, self.weighted

        def block(left: Array, rows: int, right: Array, columns: int) -> Array:
            total = np.zeros((rows, columns, left.shape[2], right.shape[2]))
            for first in range(0, len(samples.features), 128):
                runs = slice(first, first + 128)
                signals = left[:, runs].transpose(1, 2, 0) @ right[:, runs].transpose(1, 0, 2)
                terms = samples.features[runs, :rows, None] * samples.features[runs, None, :columns]
                total += np.tensordot(terms, signals, axes=(0, 0))
            return total.transpose(0, 2, 1, 3).reshape(rows * left.shape[2], -1)

        free, forced = (samples.states, form.transition_terms), (samples.drive, form.forcing_terms)
        mixed = block(*free, *forced)
        return np.block([[block(*free, *free), mixed], [mixed.T, block(*forced, *forced)]])

    @property
    def work(self) -> float:
        """Of setting up and solving the equations."""
        steps, runs, n = self.samples.states.shape
        rows = self.form.linear_rows
        signals = n + self.form.drive_size
        return float(rows**2 * (rows / 2 + 2 * runs + 800) + 20 * steps * runs * signals * (n + 30))

    def penalty(self, width: int) -> Array:
        """Return the ridge of each row of the linear weights, with a network of this width."""
        form, prior = self.form, self.prior
        decay = DEGREE_DECAY ** form.degrees.sum(axis=1)
        free, forced = prior.noise**2 * decay, (prior.smoothing * prior.noise) ** 2 * decay
        return np.concatenate(
            [
                np.repeat((free + forced)[: form.transition_terms], form.state_size),
                np.repeat(forced[: form.forcing_terms], form.drive_size),
                np.full(width, (NETWORK_SHARE * prior.noise) ** 2 + ROUNDING**2),
            ]
        )

    def centre(self, width: int) -> Array:
        """Return the weights that the penalty draws towards: a state that is forgotten at once."""
        return -np.eye(self.form.linear_rows + width, self.form.rank)

    @cached_property
    def factor(self) -> Array:
        """The lower Cholesky factor of the normal equations of A and B."""
        return factorise(self.gram + np.diag(self.penalty(0)))

    @cached_property
    def moments(self) -> Array:
        """The right-hand side of those equations."""
        data = correlate(self.form, self.weighted, self.weighted.changes)
        return data + self.penalty(0)[:, None] * self.centre(0)

    def solve(self) -> Dynamics:
        """Return the best stepper without a network."""
        linear = cho_solve((self.factor, True), self.moments, check_finite=False)
        inputs = self.form.state_size + self.form.drive_size + self.samples.scaled.shape[1]
        return Dynamics(self.form, linear, np.zeros((inputs, 0)))

    def residuals(self, dynamics: Dynamics) -> Array:
        """Return the weighted changes less what A and B explain."""
        samples = self.weighted
        residuals = samples.changes.copy()
        for signals, table in (
            (samples.states, dynamics.transition),
            (samples.drive, dynamics.forcing),
        ):
            matrices = np.tensordot(samples.features[:, : len(table)], table, axes=1)
            residuals -= per_run(signals, matrices)
        return residuals


def factorise(matrix: Array) -> Array:
    """Return the lower Cholesky factor, with the least ridge that outweighs the rounding."""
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
