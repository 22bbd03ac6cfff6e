"""A quick look in a few modes: which factors the equations have, and which structure."""

from dataclasses import dataclass, replace

import numpy as np

from podstep.program import constant
from podstep_builder.fit.continuous.factors import Variables
from podstep_builder.fit.continuous.inference import Inferred, Structure, infer
from podstep_builder.fit.continuous.intervals import intervals_of
from podstep_builder.fit.continuous.selection import MODES, revised
from podstep_builder.fit.continuous.stability import growth_rate
from podstep_builder.fit.continuous.terms import Factors, Terms
from podstep_builder.fit.scoring import floor_of
from podstep_builder.fit.task import Task

SAMPLES = 2000
ROUNDS = 4
PASSES = 3
RIDGE = 1e-3
BORNE_OUT = 4.0
"""A structure may err this many times as much as free equations do on the very runs they fit."""


@dataclass(frozen=True)
class Survey:
    factors: Factors
    structure: Structure
    """The strictest that the runs bear out."""
    work: float


def surveyed(task: Task) -> Survey:
    """Begin with each parameter as it is, and revise the factors until they stand."""
    task = task.truncated(MODES)
    intervals, floor = intervals_of(task, SAMPLES), fitted_floor(task)
    variables = Variables(task.parameter_scaling, task.input_scaling)
    designs = len(np.unique(intervals.parameters, axis=0))
    factors, work = Factors(tuple(variables.plain_parameters[: designs - 1])), 0.0

    def fitted(structure: Structure) -> Inferred:
        nonlocal work
        terms = Terms(variables, factors, task.degrees[:0], constant([]))
        inferred = infer(terms, intervals, structure, RIDGE, task.enough, ROUNDS)
        work += inferred.work
        return inferred

    free = fitted("free")
    for _ in range(PASSES):
        better, spent = revised(free, intervals, floor, plain=True)
        work += spent
        if better == factors:
            break
        factors = better
        free = fitted("free")
    structures: list[Structure] = ["symmetric", "transport", "dissipative"]
    if not factors.state:
        structures = ["dissipative"] * (growth_rate(free.equations, 1) > 0)
    allowed = BORNE_OUT * max(free.error, floor / BORNE_OUT)
    structure: Structure = next((s for s in structures if fitted(s).error <= allowed), "free")
    return Survey(factors, structure, work)


def fitted_floor(task: Task) -> float:
    """Return the error of projecting the runs that are fitted."""
    return floor_of(replace(task, held=task.runs[:: 1 + len(task.runs) // 16]))
