"""Terms for forcing that no input names: a clock where it is periodic, and else a schedule."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression
from podstep.program.parts import clock, scheduled
from podstep_builder.fit.discrete import frequencies as spectrum
from podstep_builder.fit.discrete.form import Form, Point, Term
from podstep_builder.fit.discrete.regression import LeastSquares, samples_of, solving_work
from podstep_builder.fit.features import term_counts
from podstep_builder.fit.task import Task
from podstep_builder.trajectories import project_runs

A_LINE = 0.2
"""An input with this share of its variance at one frequency is periodic. Random ones have less."""
MOST_PEAKS = 3
"""Of the residuals' spectrum. Each takes a search of some twenty solves."""
FEWEST_STEPS = 8
"""A peak must show two cycles, which shorter runs hardly can."""
SCHEDULE_ROUNDS = 4
"""Each is a whole solve. One leaves much of the forcing put down to the state."""
FEWEST_RUNS = 4
"""Fewer cannot tell what is forced from what is not: any of them fits a schedule."""


@dataclass(frozen=True)
class Clock(Term):
    """Sines and cosines of the first `count` frequencies."""

    frequencies: tuple[float, ...]
    count: int
    role = "drive"

    @staticmethod
    def of(found: list[float], count: int) -> "Clock":
        return Clock(tuple(spectrum.with_harmonics(found)), count)

    def signal(self, at: Point) -> Expression:
        return clock(np.array(self.frequencies[: self.count]))

    @classmethod
    def proposed(cls, task: Task, problem: LeastSquares) -> Iterable[Term]:
        if task.settings.periods is not None:
            return
        data, dt = project_runs(task.unheld or task.runs, task.basis), task.ensemble.dt
        ringing = spectrum.shared_frequencies(data, dt)
        if found := [f for f in ringing if not _in_inputs(f, data.inputs)]:
            yield cls.of(found, 1)
        samples, found = samples_of(problem.form, data), []
        # Many polynomials let the state mimic the force, and few blur its frequency.
        rich = min(problem.form.transition, term_counts(task.degrees)[:3][-1])

        def residuals(terms: int, *more: float) -> Array:
            form = replace(problem.form, transition=terms, forcing=terms)
            term = Clock((*found, *more), len(found) + len(more))
            clocked = LeastSquares(form, samples).with_term(term)
            return clocked.residuals(clocked.solve())

        def loss(frequency: float) -> float:
            return float(np.sum(residuals(rich, frequency) ** 2))

        while len(found) < MOST_PEAKS and data.horizon >= FEWEST_STEPS:
            peak = spectrum.lasting_peak(residuals(rich)) or spectrum.lasting_peak(residuals(1))
            if peak is None or _in_inputs(peak, data.inputs):
                return
            further = spectrum.refined_peak(loss, peak, found, data.horizon, dt)
            found.append(further)
            yield cls.of(found, len(found))

    def variants(self, task: Task) -> Iterable[Term]:
        # Two strides, since a square wave has no second harmonic.
        return [replace(self, count=min(k * self.count, len(self.frequencies))) for k in (2, 4)]

    def described(self, dt: float) -> tuple[str, dict[str, Any]]:
        periods = [float(f"{dt / frequency:.12g}") for frequency in self.frequencies[: self.count]]
        return f"a clock of period {max(periods):.6g}", {"periods": periods}


@dataclass(frozen=True)
class Schedule(Term):
    """The signals in time that the residuals of all runs share."""

    columns: int
    table: Array | None = field(default=None, compare=False)
    role = "drive"

    def signal(self, at: Point) -> Expression:
        return scheduled(np.ones((1, self.columns)) if self.table is None else self.table)

    @classmethod
    def proposed(cls, task: Task, problem: LeastSquares) -> Iterable[Term]:
        # Where an input has one course in all runs, a schedule would take over its effect.
        varied = task.data.inputs[..., task.input_scaling.gain > 0]
        sizes = np.linalg.svd((varied - varied.mean(axis=0)).T, compute_uv=False) ** 2
        apart = (sizes[:, 0] < sizes.sum(axis=1) / 2).all()
        return [cls(2)] if apart and len(task.runs) >= FEWEST_RUNS else []

    def variants(self, task: Task) -> Iterable[Term]:
        return [Schedule(self.columns + 2)]

    def added_to(self, problem: LeastSquares, task: Task, warm: Any) -> LeastSquares:
        def fitted(table: Array) -> LeastSquares:
            scaled = table / (np.abs(table).max(axis=0) + 1e-300)
            return problem.with_term(replace(self, columns=table.shape[1], table=scaled))

        # The first fit puts much of the forcing down to the state, so its residuals show only a
        # part. Each round offers more signals, and keeps those that the fit leans on most.
        offered = spectrum.time_modes(problem.residuals(problem.solve()), self.columns)
        for _ in range(SCHEDULE_ROUNDS):
            trial = fitted(offered)
            weights = trial.solve()
            missed = spectrum.time_modes(trial.residuals(weights), 2)
            weights[problem.form.rows :] = 0
            table = spectrum.time_modes(trial.residuals(weights), self.columns)
            offered = np.hstack([table, missed, offered[:, self.columns :][:, :2]])
        return fitted(table)

    def work(self, form: Form, task: Task) -> float:
        return (SCHEDULE_ROUNDS + 1) * solving_work(form, task.data)

    def described(self, dt: float) -> tuple[str, dict[str, Any]]:
        return "a schedule of forcing", {"schedule_columns": self.columns}


def _in_inputs(frequency: float, inputs: Array) -> bool:
    """Tell whether the runs' inputs share this frequency, or one that it is an overtone of."""
    moves, times = inputs - inputs.mean(axis=0), np.arange(len(inputs))
    bases = frequency / np.arange(1, np.clip(frequency * len(times) / 2, 2, 6))
    waves = np.exp(2j * np.pi * np.outer(bases, times)) / len(times)
    power = 2 * np.abs(waves @ moves.mean(axis=1)) ** 2
    return bool((power > A_LINE * (moves**2).mean(axis=(0, 1)) + 1e-300).any())
