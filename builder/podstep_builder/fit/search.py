"""The search: a hill climb from each family's first recipes, with most work for those that lead."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, field

import numpy as np

from podstep_builder.fit.candidates import Candidate, Family, Recipe, Score
from podstep_builder.fit.rule import Rule
from podstep_builder.fit.scoring import score, scoring_work
from podstep_builder.fit.task import Task
from podstep_builder.progress import Progress

PROGRESS = 0.9
"""A climb moves on only for a tenth less error. Smaller gains are mostly luck on the held runs."""
FIRST_LOOK = 0.1
"""The share of the work that the leading climb gets, before the next one begins."""


@dataclass(eq=False)
class Climb:
    head: Candidate
    untried: Iterator[Recipe]
    spent: float


@dataclass(eq=False)
class Search:
    """Work is counted and not timed, so that a build repeats exactly."""

    folds: Sequence[Task]
    rule: Rule
    progress: Progress
    found: list[Candidate] = field(default_factory=list)
    spent: float = 0.0
    _tried: set[Recipe] = field(default_factory=set)

    @property
    def best(self) -> Candidate:
        return self.rule.ranked(self.found)[0]

    def run(self, families: Iterable[Family], total: float) -> None:
        """Climb until the tolerance is met, nothing helps, or the `total` work is spent.

        Each climb gets work in inverse proportion to its error. Once the tolerance is met, those
        that cost no more for a step get one more look.
        """
        task, rule, climbs = self.folds[0], self.rule, list[Climb]()
        limit = self.spent + total
        firsts: Iterator[Recipe] = (
            r for family in families for r in family(task, rule.ranked(self.found))
        )
        while True:
            best = self.best if self.found else None
            if best and rule.met(best):
                limit, firsts = min(limit, self.spent + FIRST_LOOK * total), iter(())
                climbs = [c for c in climbs if c.head.score.cost <= best.score.cost]
            least = min(map(rule.excess, self.found), default=1.0)
            claims = {c: c.spent * rule.excess(c.head) / least for c in climbs}
            climb = min(climbs, key=claims.__getitem__, default=None)
            before, room = self.spent, limit - self.spent if best and rule.allows(best) else np.inf
            if (not climb or claims[climb] > FIRST_LOOK * total) and (first := next(firsts, None)):
                if head := self.evaluate(first, None, room):
                    climbs.append(Climb(head, self._neighbours(head), self.spent - before))
            elif not climb or claims[climb] > total or self.spent >= limit:
                return
            elif recipe := next(climb.untried, None):
                trial = self.evaluate(recipe, climb.head, limit - self.spent)
                climb.spent += self.spent - before
                if trial and rule.excess(trial) < PROGRESS * rule.excess(climb.head):
                    dearer = best and rule.met(best) and trial.score.cost > best.score.cost
                    if not dearer:
                        climb.head, climb.untried = trial, self._neighbours(trial)
            else:
                climbs.remove(climb)

    def evaluate(
        self, recipe: Recipe, after: Candidate | None = None, room: float = np.inf
    ) -> Candidate | None:
        """Train and score a recipe on each fold, unless it was tried, is too dear, or fails."""
        if recipe in self._tried or (work := sum(map(recipe.work, self.folds))) > room:
            return None
        self._tried.add(recipe)
        try:
            warm = after.folds if after else [None] * len(self.folds)
            trained = tuple(map(recipe.train, self.folds, warm))
        except np.linalg.LinAlgError:
            self.spent += work
            return None
        scores = [astuple(score(task, x)) for task, x in zip(self.folds, trained, strict=True)]
        error, floor, gap, _ = np.mean(scores, axis=0).tolist()
        cost = max(each[-1] for each in scores)
        self.spent += sum(x.work for x in trained) + sum(scoring_work(t, cost) for t in self.folds)
        self.progress("Fitting", min(99, int(80 * self.spent / self.folds[0].limits.work)), 100)
        self.found.append(Candidate(recipe, trained, Score(error, floor, gap, cost)))
        return self.found[-1]

    def _neighbours(self, head: Candidate) -> Iterator[Recipe]:
        if not self.rule.at_floor(head):
            yield from head.recipe.neighbours(self.folds[0], head.folds[0])
