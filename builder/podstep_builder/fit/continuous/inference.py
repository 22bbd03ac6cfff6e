"""Operator inference without derivatives: regress on means over intervals, and find those anew.

Peherstorfer and Willcox, Data-driven operator inference for nonintrusive projection-based model
reduction (2016). Over an interval, the change of the state is linear in the weights, given the
means of the terms. The means come from the last round's model, integrated from each snapshot. At
the fixed point the model is fitted through its integrator, yet each round is a convex problem.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from podstep.arrays import Array
from podstep_builder.fit.continuous.anderson import Anderson
from podstep_builder.fit.continuous.dissipation import Iterate, dissipative, work_of
from podstep_builder.fit.continuous.factors import evaluated
from podstep_builder.fit.continuous.intervals import Intervals
from podstep_builder.fit.continuous.paths import Means, Paths
from podstep_builder.fit.continuous.terms import Equations, Terms, outer

Structure = Literal["symmetric", "transport", "dissipative", "free"]
"""All but the last are dissipative. With "transport", what the parameters multiply is symmetric."""

MEMORY = 6
SETTLING = 3
PATIENCE = 2
"""Rounds in a row that may gain less than `GAIN`."""
GAIN = 0.95
MOST_SUBSTEPS = 16
INTEGRATOR_SHARE = 0.3
"""Of the model's own error in a step, the most that an integrator may add."""
SLOWEST = 0.3
"""A wrong rate does harm for as long as its mode lasts, but is counted for three steps at most."""
PRIOR_DECAY = 2.0
"""The ridge draws a direction that no run excites towards this rate of decay."""
LEAST_NOISE = 1e-7
"""As a ridge, float32's rounding keeps out large weights that cancel."""


@dataclass(frozen=True, eq=False)
class Inferred:
    equations: Equations
    error: float
    """Of one interval, from a true snapshot."""
    substeps: int
    """How many the paths needed."""
    means: Means
    residuals: Array
    """The rates that the equations lack."""
    work: float = 0.0


def infer(
    terms: Terms,
    intervals: Intervals,
    structure: Structure,
    ridge: float,
    enough: float,
    rounds: int,
    most: float = np.inf,
) -> Inferred:
    """Fit the weights. The ridge acts as noise on the state, of `ridge` times the model's error."""
    rank, means = intervals.first.shape[2], Means.guessed(terms, intervals)
    metric, iterate, best = np.eye(rank), None, None
    error, substeps, idle, work = 0.03 * intervals.norm(intervals.last - intervals.first), 1, 0, 0.0
    mixing, weights, mass = Anderson(MEMORY), np.zeros(0), np.eye(rank)
    for done in range(rounds):
        problem = _Problem.of(terms, intervals, means, max(ridge * error, LEAST_NOISE))
        if structure == "free":
            solved, gram = problem.solved(), problem.gram[:-rank, :-rank]
            weights = mixing.mixed(weights, solved, gram) if done else solved
        else:
            weights, mass, iterate = problem.dissipative(structure, metric, iterate)
        paths = Paths(Equations.of(terms, weights), intervals)
        means, misses = paths.means(substeps)
        error = intervals.norm(misses)
        work += round_work(terms, intervals, structure, substeps)
        if not np.isfinite(error):
            break
        idle = 0 if not best or error < GAIN * best.error else idle + 1
        if not best or error < best.error:
            residuals = means.rates - design(terms, intervals, means) @ weights
            best = Inferred(paths.equations, error, substeps, means, residuals)
        if substeps < MOST_SUBSTEPS and _too_coarse(paths, substeps, max(error, enough)):
            substeps, idle = 2 * substeps, 0
        if idle >= PATIENCE or work > most or (error < 0.01 * enough and not idle):
            break
        if iterate and done < SETTLING:
            generator = mass @ paths.generators.mean(axis=0).T
            metric = np.linalg.inv(generator @ generator.T + SLOWEST**2 * mass @ mass)
            iterate, idle = replace(iterate, multipliers=0 * iterate.multipliers), 0
    if not best:
        raise np.linalg.LinAlgError("the first guess of the equations diverges")
    return Inferred(**vars(best) | {"work": work})


def round_work(terms: Terms, intervals: Intervals, structure: Structure, substeps: int) -> float:
    """Return the work of one round, in the unit of `Limits.work`."""
    runs, _, rank = intervals.first.shape
    rows, blocks = terms.rows(rank), terms.coefficients.width + 1
    work = 2e8 + intervals.count * rows * (rows + 4 * rank + 300) + rows**3
    if structure != "free":
        work += work_of(blocks, rank)
    signals = terms.driven.size * rank + terms.nonlinear.width
    stage = 2 * rank * (signals + 4 * rank + 300) + 300 * signals
    stages = 6 * substeps if signals else 2
    return float(work + intervals.count * stages * stage + runs * rank**2 * (60 * rank + 5000))


def design(terms: Terms, intervals: Intervals, means: Means) -> Array:
    """Return what the weights multiply: (runs, intervals, rows)."""
    coefficients, features, sources = (
        evaluated(x, intervals.ports()) for x in (terms.coefficients, terms.features, terms.sources)
    )
    parts = [outer(coefficients, means.states), outer(features, sources), means.nonlinear]
    return np.concatenate(parts, axis=2)


def _too_coarse(paths: Paths, substeps: int, error: float) -> bool:
    """Tell whether the fit would absorb a noticeable error of its own integrator."""
    if paths.exact:
        return False
    few = Paths(paths.equations, paths.intervals.thinned(200))
    return (
        few.intervals.norm(few.ends(substeps) - few.ends(2 * substeps)) > INTEGRATOR_SHARE * error
    )


@dataclass(frozen=True, eq=False)
class _Problem:
    """The normal equations, with the rates as the last columns."""

    terms: Terms
    gram: Array
    rank: int

    @staticmethod
    def of(terms: Terms, intervals: Intervals, means: Means, noise: float) -> "_Problem":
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
        return _Problem(terms, gram, rank)

    def solved(self) -> Array:
        return _solve(self.gram[: -self.rank, : -self.rank], self.gram[: -self.rank, -self.rank :])

    def dissipative(
        self, structure: Structure, metric: Array, last: Iterate | None
    ) -> tuple[Array, Array, Iterate]:
        """Return the weights, the whole mass matrix, and where to go on from."""
        rank, count, gram = self.rank, self.terms.coefficients.width, self.gram
        bound, rest = np.r_[: count * rank, -rank:0], slice(count * rank, -rank)
        # The forcing is not constrained, and is eliminated.
        follows = _solve(gram[rest, rest], gram[rest, bound])
        reduced = gram[np.ix_(bound, bound)] - gram[bound, rest] @ follows
        skewed = np.append(np.full(count, structure == "dissipative"), False)
        skewed[[0, *self.terms.driven]] = structure != "symmetric"
        iterate = dissipative(reduced, reduced[:, -rank:], metric, skewed, last)
        mass, blocks = np.eye(rank) - iterate.blocks[-1], iterate.blocks.reshape(-1, rank)
        weights = np.vstack([blocks[:-rank], follows[:, -rank:] - follows @ blocks])
        return weights @ np.linalg.inv(mass), mass, iterate


def _solve(gram: Array, moments: Array) -> Array:
    solution: Array = cho_solve(cho_factor(gram, check_finite=False), moments, check_finite=False)
    return solution
