"""Solve a step that reads its own change, by a fixed number of iterations of the heavy ball.

Polyak, Some methods of speeding up the convergence of iteration methods (1964). Only bounded terms
read the change, so a step that has not converged is inexact, and cannot make a rollout diverge.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, call, constant, program_of
from podstep_builder.fit.discrete.regression import LeastSquares, Samples

MOST_ITERATIONS = 48
TRIAL_STEPS = 300
"""The solvers are compared on about so many steps of the runs."""
NUDGE = 1e-7
"""Of the finite differences for the equation's Jacobian."""
SAFETY = 1.5
"""The safer solver allows for eigenvalues this many times the largest that was seen."""


@dataclass(frozen=True)
class HeavyBall:
    """From x = 0, `count` times: `x += stride * (change(x) - x) + momentum * (x - last x)`."""

    stride: float
    momentum: float
    count: int = MOST_ITERATIONS

    def __call__(self, change: Expression) -> Expression:
        """Return the fixed point of an expression of the port "change"."""
        return list(self.iterates(change))[-1]

    def iterates(self, change: Expression) -> Iterator[Expression]:
        equation, guess = program_of(change=change), constant(np.zeros(change.width))
        last, keeps = guess, 1 - self.stride + self.momentum
        for _ in range(self.count):
            image = call(equation, change=guess)["change"]
            following = keeps * guess + self.stride * image - self.momentum * last
            guess, last = following.computed(), guess
            yield guess


def heavy_ball(problem: LeastSquares, share: float, most: float) -> HeavyBall:
    """Return the one of fewest iterations that adds at most a share to the error of a step.

    Raise `LinAlgError` if none brings that error below `most`.
    """
    change = problem.form.change(problem.solve())
    samples = problem.samples.thinned(TRIAL_STEPS, np.random.default_rng(0))
    misses: dict[HeavyBall, Array] = {}
    for solver in _solvers(change, samples):
        guesses = program_of(**{str(k): x for k, x in enumerate(solver.iterates(change), 1)})
        for count, guess in guesses(**samples.ports).items():
            misses[replace(solver, count=int(count))] = samples.weights * (guess - samples.changes)
    longest = (solver for solver in misses if solver.count == MOST_ITERATIONS)
    best = min(longest, key=lambda x: float(np.nan_to_num(np.linalg.norm(misses[x]), nan=np.inf)))
    if not (error := np.linalg.norm(misses[best])) < most:
        raise np.linalg.LinAlgError("the implicit step does not converge")
    allowed = share * error
    near = (x for x in misses if np.linalg.norm(misses[x] - misses[best]) <= allowed)
    return min(near, key=lambda solver: solver.count, default=best)


def _solvers(change: Expression, samples: Samples) -> Iterator[HeavyBall]:
    """Yield the best for the spectrum of a linear equation, and a safer one for sharp bends."""
    rank = change.width
    nudged = samples.changes + NUDGE * np.eye(rank + 1, rank)[:, None, None]
    images = program_of(x=change)(**samples.ports, change=nudged)["x"]
    slopes = np.eye(rank) - np.moveaxis(images[:-1] - images[-1], 0, -2) / NUDGE
    values = np.abs(np.linalg.eigvals(slopes))
    low = np.sqrt(np.median(values.min(axis=-1)))
    for high in np.sqrt(values.max() * np.array([1, SAFETY])):
        yield HeavyBall(float(4 / (high + low) ** 2), float(((high - low) / (high + low)) ** 2))
