"""The stepper of last resort: interpolate the runs between their parameters, time by time.

It forgets its state and reads the next one off a schedule. That needs no dynamics to be
identified, so it works with few runs and with any roughness in time, but it cannot respond to a
new initial state and has nothing to say past the horizon.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program import port, program_of
from podstep.program.parts import chebyshev_features, scheduled, tabulated
from podstep.stepper import Stepper
from podstep_builder.fit.candidates import Trained
from podstep_builder.fit.features import regress
from podstep_builder.fit.task import Task
from podstep_builder.trajectories import Trajectories

MOST_STRETCHES = 8


@dataclass(frozen=True)
class Interpolation:
    flipped: tuple[int, ...] = ()
    """The parameters that are on the other scale than the task's."""

    def work(self, task: Task) -> float:
        return 0.0

    def train(self, task: Task, warm: Trained | None) -> Trained:
        scaling, data, degrees = task.scaling(self.flipped), task.data, task.degrees
        features = chebyshev_features(scaling(data.parameters), degrees)
        schedule, table = _tables(features, degrees, data, task.enough)
        polynomials = chebyshev_features(
            port("parameters", degrees.shape[1]), degrees[: len(table)]
        )
        program = program_of(
            learned_start=task.learned_start(scaling),
            initial_state=port("coefficients", data.rank),
            next_state=tabulated(scheduled(schedule), polynomials, data.size * table),
        )
        stepper = Stepper(scaling, task.input_scaling, task.ramped, program)
        choices = {"stepper": "interpolation", "forcing_terms": len(table)}
        return Trained(task.basis, stepper, True, 0.0, "an interpolation of the runs", choices)

    def neighbours(self, task: Task, trained: Trained) -> list["Interpolation"]:
        return []


def _tables(
    features: Array, degrees: Indices, data: Trajectories, enough: float
) -> tuple[Array, Array]:
    """Return a schedule and its weights, compressed in time until they miss by `enough`."""
    ends = np.quantile(data.steps, np.linspace(0, 1, MOST_STRETCHES), method="nearest")
    stretches = []
    for first, last in pairwise([0, *np.unique(ends)]):
        alive = data.steps >= last
        values = data.coefficients[first + 1 : last + 1, alive].transpose(1, 0, 2)
        allowed = enough * np.sqrt(last - first)
        fit = regress(features[alive], degrees, values.reshape(len(values), -1), allowed)
        stretches.append(np.tensordot(fit.operator, values, axes=1).transpose(1, 0, 2))
    terms = max(stretch.shape[1] for stretch in stretches)
    table = np.concatenate(
        [np.pad(part, ((0, 0), (0, terms - part.shape[1]), (0, 0))) for part in stretches]
    )
    left, sizes, right = np.linalg.svd(table.reshape(len(table), -1), full_matrices=False)
    tail = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(table))
    columns = max(1, int(np.count_nonzero(tail > enough / data.weights.max())))
    weights = right[:columns].reshape(columns, terms, data.rank).transpose(1, 0, 2)
    return left[:, :columns] * sizes[:columns], weights
