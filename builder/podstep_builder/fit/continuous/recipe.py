"""Equations in continuous time as candidates of the search."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from podstep.stepper import Stepper
from podstep_builder.basis.pod import pod, refined
from podstep_builder.fit.candidates import Candidate, Trained
from podstep_builder.fit.continuous.factors import Variables, written
from podstep_builder.fit.continuous.inference import Inferred, Structure, infer, round_work
from podstep_builder.fit.continuous.intervals import Intervals, intervals_of
from podstep_builder.fit.continuous.products import products
from podstep_builder.fit.continuous.selection import revised
from podstep_builder.fit.continuous.stability import bounded, growth_rate, steps_are_stable
from podstep_builder.fit.continuous.stepping import cheapest_method
from podstep_builder.fit.continuous.survey import RIDGE, fitted_floor, surveyed
from podstep_builder.fit.continuous.terms import Factors, Terms
from podstep_builder.fit.features import term_counts
from podstep_builder.fit.rank import usable_rank
from podstep_builder.fit.task import Task

FIRST_ROWS = 400
"""The first recipe takes as many modes as keep it to this many weights for each."""
MORE_MODES = 1.4
MOST_SHARE = 2.0
"""Of the task's modes. What they leave out still acts on them, so more may be needed."""
FIRST_PRODUCTS = 300
PRODUCT_RIDGE = 0.03
SAMPLES_PER_ROW = 6
FEWEST_SAMPLES = 2500
ROUNDS = 4, 20
"""The fewest that are worth doing, and the most."""
WORK_SHARE = 0.2
"""Of all the effort's work, the most for one fit."""
OTHER_KINDS = ("periods", "memory", "width", "hidden_states", "dead_times", "feedthrough")
"""Study keys that ask for what these equations do not have."""
CLOSED = 4.0
"""Equations that err in a step by no more than this many floors lack modes rather than terms."""


@dataclass(frozen=True)
class Continuous:
    """The settings of one candidate."""

    factors: Factors | None = None
    """None leaves them, the structure and the share to a survey."""
    structure: Structure = "free"
    share: float = 1.0
    """Of the task's modes."""
    ridge: float = RIDGE
    polynomials: int = 0
    """Of the parameters, beside the factors."""
    degree: int = 1
    """In the state."""
    products: int = 0

    def work(self, task: Task) -> float:
        if self.factors is None:
            return WORK_SHARE * task.limits.work / 4
        task = task.truncated(self._rank(task))
        terms, intervals = self._posed(task)
        return min(
            WORK_SHARE * task.limits.work, 10 * round_work(terms, intervals, self.structure, 2)
        )

    def train(self, task: Task, warm: Trained | None) -> Trained:
        if self.factors is None:
            recipe, work = (warm.weights.recipe, 0.0) if warm else _first(task)
            trained = recipe.train(task, None)
            return replace(trained, work=trained.work + work)
        task = _in_modes(task, self._rank(task))
        terms, intervals = self._posed(task)
        most = WORK_SHARE * task.limits.work
        inferred = infer(terms, intervals, self.structure, self.ridge, task.enough, ROUNDS[1], most)
        stable = inferred.equations
        if self.structure == "free":
            harmless = 10 * max(inferred.error, task.enough) / task.data.horizon
            growth = growth_rate(stable, 256 if task.final else 48)
            stable = bounded(stable, growth, harmless, task.data.coefficients)
        shipped = replace(inferred, equations=stable or inferred.equations)
        method, program, work = cheapest_method(shipped, intervals, task)
        sound = bool(stable) and (not terms.driven.size or steps_are_stable(program, terms))
        description, choices = self._described(terms, task)
        return Trained(
            basis=task.basis,
            stepper=Stepper(task.parameter_scaling, task.input_scaling, task.ramped, program),
            stable=sound,
            work=inferred.work + work,
            description=description,
            choices=choices | {"integrator": vars(method)},
            weights=_Found(self, inferred, intervals, fitted_floor(task)),
        )

    def neighbours(self, task: Task, trained: Trained) -> Iterator["Continuous"]:
        found: _Found = trained.weights
        for recipe in found.recipe._changed(task, found, trained.stable):
            if recipe != found.recipe and recipe._affordable(task):
                yield recipe

    def _changed(self, task: Task, found: "_Found", stable: bool) -> Iterator["Continuous"]:
        closed = found.inferred.error <= CLOSED * found.floor
        larger = replace(self, share=min(MORE_MODES * self.share, MOST_SHARE if closed else 1))
        grows = self._rank(task) < larger._rank(task)
        if not stable and not self.products:
            yield replace(self, structure="dissipative")
        if closed and grows:
            yield larger
        factors = revised(found.inferred, found.intervals, found.floor, plain=False)[0]
        if not closed:
            yield from self._nonlinear(task, found) if self.products else ()
        yield replace(self, factors=factors)
        if self.factors and self.factors.state and not self.products:
            yield from (replace(self, structure=s) for s in _LOOSER[self.structure])
        yield from self._nonlinear(task, found)
        if grows:
            yield larger
        yield from (replace(self, ridge=self.ridge * factor) for factor in (5, 1 / 5))
        if self.structure == "free":
            counts = [count - 1 for count in term_counts(task.degrees)[2:]]
            more = [count for count in counts if self.polynomials < count < len(task.runs) - 1]
            yield from (replace(self, polynomials=count) for count in more[:1])

    def _nonlinear(self, task: Task, found: "_Found") -> Iterator["Continuous"]:
        if task.settings.width == 0 or task.settings.products is False:
            return
        if not self.products:
            first = replace(self, structure="free", ridge=PRODUCT_RIDGE, products=FIRST_PRODUCTS)
            yield from (replace(first, degree=degree) for degree in (2, 3))
            return
        yield replace(self, degree=3)
        if found.inferred.equations.terms.nonlinear.width >= self.products:
            yield replace(self, products=2 * self.products)

    def _rank(self, task: Task) -> int:
        if task.settings.rank:
            return task.basis.rank
        most = min(task.limits.rank, usable_rank(task.basis))
        return max(1, min(round(self.share * task.basis.rank), max(most, task.basis.rank)))

    def _terms(self, task: Task) -> Terms:
        variables = Variables(task.parameter_scaling, task.input_scaling)
        nonlinear = products(task.data.coefficients, self.degree, self.products)
        degrees = task.degrees[1 : 1 + self.polynomials]
        return Terms(variables, self.factors or Factors(), degrees, nonlinear)

    def _posed(self, task: Task) -> tuple[Terms, Intervals]:
        terms = self._terms(task)
        wanted = max(FEWEST_SAMPLES, SAMPLES_PER_ROW * terms.rows(task.basis.rank))
        return terms, intervals_of(task, min(wanted, 2 * task.limits.samples))

    def _affordable(self, task: Task) -> bool:
        rank = self._rank(task)
        terms, intervals = self._posed(task.truncated(rank))
        each = round_work(terms, intervals, self.structure, 1) * max(1, rank / task.basis.rank) ** 3
        return (
            terms.rows(rank) <= task.limits.rows
            and ROUNDS[0] * each <= WORK_SHARE * task.limits.work
        )

    def _described(self, terms: Terms, task: Task) -> tuple[str, dict[str, Any]]:
        names = [variable.name for variable in (*task.ensemble.parameters, *task.ensemble.inputs)]
        factors = [written(factor, names) for factor in terms.factors.state]
        kind = {1: "linear", 2: "quadratic", 3: "cubic"}[self.degree]
        description = f"{kind} equations in continuous time"
        if factors:
            description += f", with the state multiplied by {', '.join(factors)}"
        return description, {
            "stepper": "equations",
            "continuous": True,
            "factors": factors,
            "structure": self.structure,
            "degree": self.degree,
            "products": terms.nonlinear.width,
        }


_LOOSER: dict[Structure, tuple[Structure, ...]] = {
    "symmetric": ("transport", "free"),
    "transport": ("free", "dissipative"),
    "dissipative": ("free",),
    "free": ("dissipative",),
}


@dataclass(frozen=True, eq=False)
class _Found:
    recipe: Continuous
    inferred: Inferred
    intervals: Intervals
    floor: float


def equations(task: Task, found: Sequence[Candidate]) -> Iterator[Continuous]:
    """The family."""
    settings = task.settings
    if settings.continuous is not False and not any(getattr(settings, key) for key in OTHER_KINDS):
        yield Continuous()


def _first(task: Task) -> tuple[Continuous, float]:
    survey = surveyed(task)
    modes = FIRST_ROWS / (2 + len(survey.factors.state))
    # A whole number of enlargements leads to the task's own modes.
    fewer = np.ceil(np.log(max(task.basis.rank / min(modes, 48), 1)) / np.log(MORE_MODES))
    return Continuous(survey.factors, survey.structure, MORE_MODES**-fewer), survey.work


def _in_modes(task: Task, rank: int) -> Task:
    if rank <= task.basis.rank:
        return task.truncated(rank)
    runs = [run.saved for run in task.runs]
    return replace(task, basis=refined(pod(task.ensemble, runs), runs, rank))
