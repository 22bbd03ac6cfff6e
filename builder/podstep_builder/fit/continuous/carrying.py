"""Begin a fit where an earlier one ended, though its terms, its modes and its runs were others."""

from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.program import call, concatenate, port, program_of
from podstep_builder.fit.continuous.dissipation import Iterate
from podstep_builder.fit.continuous.factors import evaluated
from podstep_builder.fit.continuous.inference import Guess, Inferred
from podstep_builder.fit.continuous.intervals import Intervals
from podstep_builder.fit.continuous.paths import Means, Paths
from podstep_builder.fit.continuous.terms import Terms


def carried(old: Inferred, turn: Array, scale: float, terms: Terms, intervals: Intervals) -> Guess:
    """Return the guess that an earlier fit gives, whose state is `scale * state @ turn`."""
    # Modes that it did not have are taken to be as fast as its fastest.
    fastest = np.linalg.norm(old.guess.generator, 2)
    generator = turn @ old.guess.generator @ turn.T - fastest * (np.eye(len(turn)) - turn @ turn.T)
    iterate = old.guess.iterate
    if iterate:
        known = dict(zip(old.equations.terms.factors.state, iterate.blocks[1:], strict=False))
        blocks = [known.get(factor, 0 * iterate.mass) for factor in terms.factors.state]
        turned = turn @ np.array([iterate.blocks[0], *blocks, iterate.blocks[-1]]) @ turn.T
        iterate = Iterate(turned, 0 * turned)
    means = _means(old, scale * turn, turn.T / scale, terms, intervals)
    if not all(np.isfinite(x).all() for x in vars(means).values()):
        means = Means.guessed(terms, intervals)
    return Guess(means, old.error, generator, old.guess.substeps, iterate)


def _means(old: Inferred, there: Array, back: Array, terms: Terms, intervals: Intervals) -> Means:
    """Return the means of the new terms along the old paths, and guesses in the other modes."""
    equations = old.equations
    seen = replace(intervals, first=intervals.first @ there, last=intervals.last @ there)
    # The new terms ride along with no weights.
    riding = call(program_of(x=terms.nonlinear), state=port("state", len(back)) @ back)["x"]
    both = replace(equations.terms, nonlinear=concatenate([equations.terms.nonlinear, riding]))
    readout = np.pad(equations.readout, ((0, riding.width), (0, 0)))
    paths = Paths(replace(equations, terms=both, readout=readout), seen)
    found, guessed = paths.means(old.guess.substeps)[0], Means.guessed(terms, intervals)
    states = guessed.states + (found.states - guessed.states @ there) @ back
    rates = guessed.rates + (found.rates - guessed.rates @ there) @ back
    whole, part = (
        evaluated(terms.nonlinear, {**intervals.ports(), "state": x})
        for x in (states, found.states @ back)
    )
    return Means(states, found.nonlinear[..., len(equations.readout) :] + whole - part, rates)
