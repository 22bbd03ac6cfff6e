"""One round's least squares: the mean rates, on the means of the terms."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from podstep.arrays import Array
from podstep_builder.fit.continuous.dissipation import Iterate, dissipative
from podstep_builder.fit.continuous.factors import evaluated
from podstep_builder.fit.continuous.intervals import Intervals
from podstep_builder.fit.continuous.paths import Means
from podstep_builder.fit.continuous.terms import Terms, outer

Structure = Literal["symmetric", "transport", "dissipative", "free"]
"""All but the last are dissipative. With "transport", what the parameters multiply is symmetric."""

PRIOR_DECAY = 2.0
"""The ridge draws a direction that no run excites towards this rate of decay."""


def design(terms: Terms, intervals: Intervals, means: Means) -> Array:
    """Return what the weights multiply: (runs, intervals, rows)."""
    coefficients, features, sources = (
        evaluated(x, intervals.ports()) for x in (terms.coefficients, terms.features, terms.sources)
    )
    parts = [outer(coefficients, means.states), outer(features, sources), means.nonlinear]
    return np.concatenate(parts, axis=2)


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations, with the rates as the last columns."""

    terms: Terms
    gram: Array
    rank: int

    @staticmethod
    def of(terms: Terms, intervals: Intervals, means: Means, noise: float) -> "Normal":
        rank, count = means.states.shape[2], terms.coefficients.width
        rows = np.concatenate([design(terms, intervals, means), means.rates], axis=2)
        rows *= intervals.weights
        rows = rows.reshape(intervals.count, -1)
        gram = rows.T @ rows
        # Noise on the state meets every operator, and should die away.
        met = intervals.weights * evaluated(terms.coefficients, intervals.ports())
        met = np.concatenate([met, -PRIOR_DECAY * met[..., :1]], axis=2).reshape(-1, count + 1)
        places = np.r_[: count * rank, -rank:0]
        gram[np.ix_(places, places)] += noise**2 * np.kron(met.T @ met, np.eye(rank))
        own = np.where(np.arange(len(gram)) < count * rank, 0.01, 1) * noise**2
        gram[np.diag_indices_from(gram)] += own + 1e-14 * np.diag(gram)
        return Normal(terms, gram, rank)

    def solved(self) -> Array:
        return _solve(self.gram[: -self.rank, : -self.rank], self.gram[: -self.rank, -self.rank :])

    def dissipative(
        self, structure: Structure, metric: Array, last: Iterate | None
    ) -> tuple[Array, Iterate]:
        """Return the weights, and where to go on from."""
        rank, count, gram = self.rank, self.terms.coefficients.width, self.gram
        bound, rest = np.r_[: count * rank, -rank:0], slice(count * rank, -rank)
        # The forcing is not constrained, and is eliminated.
        follows = _solve(gram[rest, rest], gram[rest, bound])
        reduced = gram[np.ix_(bound, bound)] - gram[bound, rest] @ follows
        skewed = np.append(np.full(count, structure == "dissipative"), False)
        skewed[[0, *self.terms.driven]] = structure != "symmetric"
        iterate = dissipative(reduced, reduced[:, -rank:], metric, skewed, last)
        blocks = iterate.blocks.reshape(-1, rank)
        weights = np.vstack([blocks[:-rank], follows[:, -rank:] - follows @ blocks])
        return weights @ np.linalg.inv(iterate.mass), iterate


def _solve(gram: Array, moments: Array) -> Array:
    solution: Array = cho_solve(cho_factor(gram, check_finite=False), moments, check_finite=False)
    return solution
