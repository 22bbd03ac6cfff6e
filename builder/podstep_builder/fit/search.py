"""A local search over recipes, from cheap to dear, that stops as soon as the aim is met."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from podstep_builder.fit.dynamics import Form
from podstep_builder.fit.effort import Budget, Limits
from podstep_builder.fit.features import term_counts
from podstep_builder.fit.regression import Prior
from podstep_builder.fit.training import Model, Recipe, Score, Trainer

NOISES = (3e-8, 3e-2)
UNSTABLE_HANDICAP = 10.0
"""A stepper that may diverge in long runs must be this many times as accurate to be chosen."""

Move = Callable[[Recipe], Recipe | None]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A recipe, trained on each fold."""

    recipe: Recipe
    models: tuple[Model, ...]
    score: Score

    @property
    def badness(self) -> float:
        stable = all(model.stable for model in self.models)
        return self.score.gap * (1 if stable else UNSTABLE_HANDICAP)


@dataclass(frozen=True, eq=False)
class Search:
    trainers: Sequence[Trainer]
    aim: float
    """The error to get below, or zero to get as near the floor as counts."""
    near_floor: float
    """A gap of this share of the floor leaves nothing worth gaining."""
    limits: Limits
    budget: Budget
    widths: tuple[int, ...]

    def evaluate(self, recipe: Recipe, after: Candidate | None = None) -> Candidate:
        """Train and score a recipe, taking up the hidden layers of `after`."""
        models = tuple(
            trainer.train(recipe, after.models[k].dynamics.hidden if after else None)
            for k, trainer in enumerate(self.trainers)
        )
        scores = [t.score(model) for t, model in zip(self.trainers, models, strict=True)]
        means = np.mean([(score.error, score.floor, score.gap) for score in scores], axis=0)
        return Candidate(recipe, models, Score(*means.tolist()))

    def is_met(self, candidate: Candidate) -> bool:
        score = candidate.score
        at_floor = score.gap <= max(self.near_floor * score.floor, 3e-7)
        return all(m.stable for m in candidate.models) and (score.error <= self.aim or at_floor)

    def linear(self, form: Form, share: float) -> Candidate:
        """Return the best stepper of this kind without a network, within a share of the budget."""
        recipe = Recipe(replace(form, transition_terms=1, forcing_terms=1), Prior(noise=1e-4))
        best = latest = self._climb(self.evaluate(recipe), self._noise_moves(10), share)
        failures = 0
        while failures < 2 and not self.is_met(best) and self.budget.allows(share):
            richer = self._terms(1, 1)(latest.recipe) or self._terms(0, 1)(latest.recipe)
            if richer is None:
                break
            latest = self._climb(self.evaluate(richer), self._noise_moves(10), share)
            improved = latest.badness < 0.9 * best.badness or self.is_met(latest)
            best, failures = (latest, 0) if improved else (best, failures + 1)
        moves = [self._terms(0, 1), self._terms(-1, 0), _smoother, *self._noise_moves(3)]
        if self.is_met(best):
            # These moves leave the cost of a step as it is, so any gain from them is free.
            return replace(self, aim=0)._climb(best, [*moves, self._terms(1, 1)], share)
        return self._climb(best, moves, share)

    def network(self, linear: Candidate, share: float) -> Candidate:
        """Return the best stepper with a network, within a share of the budget.

        It starts narrow and heavily regularised, and each change takes up the weights so far.
        """
        form, counts = linear.recipe.form, term_counts(linear.recipe.form.degrees)
        terms = max(c for c in counts[:3] if c <= max(1, len(self.trainers[0].data.steps) / 3))
        form = replace(
            form,
            transition_terms=min(terms, max(1, self.limits.rows // 2 // form.state_size)),
            forcing_terms=max(terms, form.forcing_terms if len(form.frequencies) else 1),
        )
        noise = float(np.clip(0.02 * linear.score.gap, 3e-5, 3e-3))
        first = self.evaluate(Recipe(form, Prior(noise), self.widths[0]))
        quieter, louder = self._noise_moves(3)
        # Noise can hide what more units would gain, and too few units what less noise would.
        bolder = _both(quieter, self._wider)
        likely = [quieter, self._terms(1, 1), bolder, _again, self._wider]
        others = [self._terms(-1, 0), self._terms(0, 1), louder, _smoother, self._terms(0, -1)]
        return self._climb(first, [*likely, *others], share)

    def polished(self, candidate: Candidate) -> Candidate:
        """Return the candidate after training on whole rollouts, if that helps."""
        if self.is_met(candidate):
            return candidate
        trial = self.evaluate(replace(candidate.recipe, polished=True), candidate)
        return trial if trial.badness < 0.95 * candidate.badness else candidate

    def _climb(self, best: Candidate, moves: Sequence[Move], share: float) -> Candidate:
        """Repeat each move while it helps, and go round until none does."""
        turn = failures = 0
        tried = {_settings(best.recipe)}
        while failures < len(moves) and not self.is_met(best) and self.budget.allows(share):
            recipe = moves[turn % len(moves)](best.recipe)
            # A linear fit has no weights to take up, so trying it again would give the same.
            if recipe is not None and (recipe.width or _settings(recipe) not in tried):
                tried.add(_settings(recipe))
                trial = self.evaluate(recipe, best if recipe.width else None)
                if trial.badness < _bar(best.recipe, recipe) * best.badness or self.is_met(trial):
                    best, failures = trial, 0
                    continue
            turn, failures = turn + 1, failures + 1
        return best

    def _noise_moves(self, factor: float) -> list[Move]:
        def scaled(factor: float) -> Move:
            def move(recipe: Recipe) -> Recipe | None:
                prior = replace(recipe.prior, noise=recipe.prior.noise * factor)
                return replace(recipe, prior=prior) if NOISES[0] < prior.noise < NOISES[1] else None

            return move

        return [scaled(1 / factor), scaled(factor)]

    def _terms(self, transition: int, forcing: int) -> Move:
        """Return the move by so many degrees in the terms of A and of B."""

        def move(recipe: Recipe) -> Recipe | None:
            form, counts = recipe.form, term_counts(recipe.form.degrees)
            steps = np.searchsorted(counts, [form.transition_terms, form.forcing_terms])
            first, second = steps[0] + transition, steps[1] + forcing
            if min(first, second) < 0 or max(first, second) >= len(counts):
                return None
            form = replace(form, transition_terms=counts[first], forcing_terms=counts[second])
            return replace(recipe, form=form) if form.linear_rows <= self.limits.rows else None

        return move

    def _wider(self, recipe: Recipe) -> Recipe | None:
        wider = [width for width in self.widths if width > recipe.width]
        return replace(recipe, width=wider[0]) if wider else None


def _bar(before: Recipe, after: Recipe) -> float:
    """Return the share of its error that a change must get below to be kept."""
    # More units cost time, and less noise costs robustness: both must earn it.
    if after.width > before.width or after.prior.noise < before.prior.noise:
        return 0.8
    # Beside a network, spare terms overfit, and the gain may only show once the last is gone.
    if after.width and after.form.linear_rows < before.form.linear_rows:
        return 1.1
    return 0.9


def _again(recipe: Recipe) -> Recipe:
    return recipe


def _both(first: Move, second: Move) -> Move:
    def move(recipe: Recipe) -> Recipe | None:
        moved = first(recipe)
        return moved and second(moved)

    return move


def _smoother(recipe: Recipe) -> Recipe | None:
    prior = replace(recipe.prior, smoothing=10 * recipe.prior.smoothing)
    matters = max(recipe.form.transition_terms, recipe.form.forcing_terms) > 1
    return replace(recipe, prior=prior) if matters and prior.smoothing < 1e3 else None


def _settings(recipe: Recipe) -> tuple[float, ...]:
    sizes = np.round(np.log([recipe.prior.noise, recipe.prior.smoothing]), 3)
    return recipe.form.transition_terms, recipe.form.forcing_terms, *sizes
