"""Choose between learned dynamics and interpolation, and fit the winner to all the runs."""

from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep_builder.fit.dynamics import Dynamics, Form
from podstep_builder.fit.search import Candidate, Search
from podstep_builder.fit.structure import best_interpolation, best_state_map
from podstep_builder.fit.training import Model, Trainer
from podstep_builder.study.settings import FitSettings


def choose(
    search: Search, final: Trainer, form: Form, settings: FitSettings, may_interpolate: bool
) -> tuple[Candidate, Model]:
    """Return the winner on the folds, and its model on all the fitted runs.

    Learned dynamics can be driven, restarted and run on. Interpolation cannot, so it wins only
    where they miss the aim clearly and it does better.
    """
    fallback = best_interpolation(search, form) if may_interpolate else None
    # Of two runs at different parameters a fold keeps one, and so can judge nothing.
    blind = form.degrees.any() and all(len(judge.data.steps) == 1 for judge in search.trainers)
    if fallback and blind:
        return fallback, final.train(fallback.recipe)
    best = best_state_map(search, form, settings)
    model = _refit(best, search.trainers[0], final)
    if fallback is None:
        return best, model
    # The folds vouch for the recipe. The replay vouches for the refit, which no fold has seen.
    replay = final.score(model)
    allowed = 2 * max(search.aim, replay.floor)
    beaten = max(best.score.error, replay.error) > max(allowed, 1.5 * fallback.score.error)
    # Where neither predicts well, at least reproduce the runs that were given.
    forgetful = replay.error > 10 * allowed and best.score.error > 0.7 * fallback.score.error
    return (fallback, final.train(fallback.recipe)) if beaten or forgetful else (best, model)


def _refit(candidate: Candidate, judge: Trainer, final: Trainer) -> Model:
    """Train the recipe on all the fitted runs, and check its stability more finely."""
    recipe = candidate.recipe
    hidden = _turned(candidate.models[0].dynamics, judge, final) if recipe.width else None
    best = final.train(recipe, hidden, final=True)
    gap = final.score(best).gap
    # A rollout can be sensitive where the one-step loss is not, so a refit may turn out worse.
    for factor in (3, 1 / 3, 10):
        if gap <= 2 * candidate.score.gap and best.stable >= recipe.stabilised:
            break
        prior = replace(recipe.prior, noise=factor * recipe.prior.noise)
        other = final.train(replace(recipe, prior=prior), hidden, final=True)
        other_gap = final.score(other).gap
        if other_gap < gap * 3.0 ** (other.stable - best.stable):
            best, gap = other, other_gap
    return best


def _turned(dynamics: Dynamics, source: Trainer, target: Trainer) -> Array:
    """Express a hidden layer that reads one trainer's coefficients in those of another."""
    overlap = target.basis.modes.T @ (source.basis.modes / source.basis.scales[:, None] ** 2)
    overlap *= target.data.size / source.data.size
    form, hidden, r = dynamics.form, dynamics.hidden, dynamics.form.rank
    stride = r + form.signals
    parts: list[Array] = [overlap @ hidden[:r]]
    for first in range(r, form.state_size, stride):
        parts += [overlap @ hidden[first : first + r], hidden[first + r : first + stride]]
    return np.vstack([*parts, hidden[form.state_size :]])
