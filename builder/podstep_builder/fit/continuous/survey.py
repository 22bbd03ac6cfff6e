"""A quick look in a few modes: which factors the equations have, and which structure."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from podstep_builder.fit.continuous.carrying import carried
from podstep_builder.fit.continuous.factors import Variables
from podstep_builder.fit.continuous.inference import Inferred, Plan, infer
from podstep_builder.fit.continuous.intervals import intervals_of
from podstep_builder.fit.continuous.outline import CLOSED, MORE_MODES, Fitted, Outline
from podstep_builder.fit.continuous.regression import Structure
from podstep_builder.fit.continuous.selection import MODES, Scope, revised
from podstep_builder.fit.continuous.stability import growth_rate
from podstep_builder.fit.continuous.terms import Factors, Terms
from podstep_builder.fit.task import Task

SAMPLES = 1500
ROUNDS = 5, 2
"""For free equations, and for each structure after them."""
PASSES = 3
"""How often the plain factors may be revised in a row. Unusual ones get twice as many tries."""
CONFIRMED = 0.6
"""Unusual factors are kept if a fit with them leaves at most this share of the error."""
BORNE_OUT = 4.0
"""A structure may err this many times as much as free equations do on the very runs they fit."""
HOPELESS = 30.0
"""Equations that err by this many floors lack a main term."""
SMALL_ERROR = 1e-3
"""Below this error a structure is tried even on equations that are `HOPELESS`."""
FIRST_ROWS = 400
"""The first fit has about so many weights for each mode, or a third where inputs multiply."""


def surveyed(whole: Task) -> tuple[Fitted, float]:
    """Begin with each parameter as it is, and revise the factors until they stand.

    Return the fit with the strictest structure that the runs bear out, and the work.
    """
    task, work = whole.truncated(MODES), 0.0
    intervals = intervals_of(task, SAMPLES)

    def fitted(outline: Outline, last: Fitted | None) -> Fitted:
        nonlocal work
        terms, rounds = outline.terms(task), ROUNDS[outline.structure != "free"]
        same = np.eye(task.basis.rank)
        guess = carried(last.inferred, same, 1, terms, intervals) if last else None
        plan = Plan(outline.structure, outline.ridge, task.enough / 10, rounds)
        inferred = infer(terms, intervals, plan, guess)
        work += inferred.work
        return Fitted(outline, task, intervals, inferred)

    def suggested(inferred: Inferred, floor: float, scope: Scope) -> Outline:
        nonlocal work
        factors, spent = revised(inferred, intervals, floor, scope)
        work += spent
        return Outline(factors)

    def settled(last: Fitted) -> Fitted:
        for _ in range(PASSES):
            if (outline := suggested(last.inferred, last.floor, "plain")) == last.outline:
                break
            last = fitted(outline, last)
        return last

    def unusual(last: Fitted) -> Iterator[Fitted]:
        # A fit that lacks an input's main term bends its paths to do without, and hides the lack.
        if last.inferred.error > HOPELESS * last.floor:
            unfitted = Inferred.nothing(last.inferred.equations.terms, intervals)
            if (outline := suggested(unfitted, last.floor, "inputs")) != last.outline:
                yield fitted(outline, None)
        # Near the floor a further factor would imitate the missing modes. An exponent cannot.
        scopes: list[tuple[float, Scope]] = [(0, "exponents"), (last.floor, "any")]
        for floor, scope in scopes[: 1 + (last.inferred.error > CLOSED * last.floor)]:
            if (outline := suggested(last.inferred, floor, scope)) != last.outline:
                yield fitted(outline, last)

    plain = Variables(task.parameter_scaling, task.input_scaling).plain_parameters
    designs = len(np.unique(intervals.parameters, axis=0))
    free = settled(fitted(Outline(Factors(tuple(plain[: designs - 1]))), None))
    for _ in range(2 * PASSES):
        if (error := free.inferred.error) <= task.enough:
            break
        trials = (x for x in unusual(free) if x.inferred.error < CONFIRMED * error)
        if not (trial := next(trials, None)):
            break
        free = settled(trial)
    allowed = max(BORNE_OUT * free.inferred.error, free.floor)
    best = free
    for structure in _structures(free):
        trial = fitted(replace(free.outline, structure=structure), free)
        if trial.inferred.error <= allowed or (structure == "dissipative" and _grows(free)):
            best = trial
            break
    share = _first_share(free.inferred.equations.terms, whole.basis.rank)
    outline = replace(best.outline, share=share, width=whole.settings.width or 0)
    return replace(best, outline=outline), work


def _structures(free: Fitted) -> list[Structure]:
    """Return those that are worth a trial after these free equations, the strictest first."""
    task, error = free.task, free.inferred.error
    if error <= max(HOPELESS * free.floor, SMALL_ERROR):
        if free.outline.factors.state and error > task.enough / 10:
            return ["symmetric", "transport", "dissipative"]
        if _grows(free):
            return ["dissipative"]
    return []


def _grows(free: Fitted) -> bool:
    return growth_rate(free.inferred.equations, 48) * free.task.data.horizon > free.task.enough


def _first_share(terms: Terms, rank: int) -> float:
    """Return the share of the task's modes for the first fit after the survey."""
    modes = FIRST_ROWS / (1 + terms.coefficients.width) / (3 if terms.driven.size else 1)
    # A whole number of enlargements then leads to the task's own modes.
    enlargements = np.ceil(np.log(max(rank / max(modes, MODES), 1)) / np.log(MORE_MODES))
    return float(MORE_MODES**-enlargements)
