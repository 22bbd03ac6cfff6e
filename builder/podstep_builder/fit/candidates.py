"""How any kind of stepper enters the search: a family proposes recipes, and a recipe trains."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from podstep.stepper import Stepper
from podstep_builder.basis.pod import Basis
from podstep_builder.fit.task import Task


@dataclass(frozen=True)
class Score:
    """Mean relative errors of the rollouts of held-out runs, and the price of a step."""

    error: float
    floor: float
    """The error of the projection, which no stepper can beat."""
    gap: float
    """The distance from the projection: the stepper's own share."""
    cost: int
    """Multiply-adds."""


@dataclass(frozen=True, eq=False)
class Trained:
    """A recipe, trained on one task."""

    basis: Basis
    """The task's, or its leading modes."""
    stepper: Stepper
    """Its state begins with the coefficients in `basis`, not divided by `Trajectories.size`."""
    stable: bool
    """Whether no rollout was found that could grow without bound."""
    work: float
    """What the training took, in the unit of `Limits.work`."""
    description: str
    """What was found, as a phrase for an engineer: "a linear step with a delay of 8 steps"."""
    choices: Mapping[str, Any]
    """The same as JSON values, with the kind of stepper under "stepper"."""
    weights: Any = None
    """Whatever its family needs to go on from it."""
    notes: tuple[str, ...] = ()
    """What it assumes of the system, which the user should confirm."""
    noise: float = 0.0
    """The relative error on the fitted runs if that is white noise, which no stepper can lessen."""
    knows_start: bool = False
    """Whether the first snapshots differ only by noise or feed-through, so none is needed."""
    score: Score | None = None
    """On the task's held runs. The search adds it, for `neighbours` to read."""


class Recipe(Protocol):
    """The settings of one candidate. Its methods change nothing, since threads share it.

    The search never tries two equal recipes, so make it a frozen dataclass of plain values.
    """

    def work(self, task: Task) -> float:
        """Return about the most that `train` will take."""

    def train(self, task: Task, warm: Trained | None) -> Trained:
        """Fit the weights, or raise `LinAlgError`.

        `warm` is None for a first recipe. For a neighbour it is what that was the neighbour of.
        On the final task, or one of fewer modes, it is this recipe, trained in another basis.
        """

    def neighbours(self, task: Task, trained: Trained) -> Iterable["Recipe"]:
        """Yield the recipes to try next, likeliest first. They are drawn only as needed."""


@dataclass(frozen=True, eq=False)
class Candidate:
    """A recipe, trained on each fold and scored."""

    recipe: Recipe
    folds: tuple[Trained, ...]
    score: Score


Family = Callable[[Task, Sequence[Candidate]], Iterable[Recipe]]
"""Yields first recipes, given the first fold and all candidates so far, the best first.

It yields none where it does not apply, or where `task.settings` forbid it.
"""
