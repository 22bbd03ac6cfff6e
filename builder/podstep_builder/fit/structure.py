"""Decide what kind of stepper the runs call for: a clock, memory, a network or a schedule."""

from dataclasses import replace

import numpy as np

from podstep.stepper import Scaling
from podstep_builder.fit import clock
from podstep_builder.fit.dynamics import Form
from podstep_builder.fit.features import graded_degrees, highest_degrees, term_counts
from podstep_builder.fit.regression import Prior
from podstep_builder.fit.scaling import may_be_logarithmic, parameter_scaling
from podstep_builder.fit.search import Candidate, Search
from podstep_builder.fit.training import Recipe
from podstep_builder.study.settings import FitSettings

LINEAR_SHARE = 0.35
"""Of the budget, for all the steppers without a network."""
NETWORK_SHARES = (0.85, 1.1)
"""Where the networks of the likeliest kind must stop, and those of the next."""
MEMORY_HANDICAP = 4.0
"""Memory doubles the state, and a schedule ends with the horizon: each must earn that."""
SCHEDULE_HANDICAP = 8.0


def best_state_map(search: Search, form: Form, settings: FitSettings) -> Candidate:
    """Return the best stepper that advances its state by learned dynamics."""
    kinds = _linear_kinds(search, form, settings)
    if search.is_met(kinds[-1]) and not (_is_scheduled(kinds[-1]) or settings.width):
        return kinds[-1]
    kinds.sort(key=_handicapped)
    found = [] if settings.width else list(kinds)
    for kind, share in zip(kinds if search.widths else (), NETWORK_SHARES, strict=False):
        found.append(search.network(kind, share))
        # Only a wide miss casts doubt on the kind itself.
        if search.is_met(found[-1]) or found[-1].score.gap < 10 * found[-1].score.floor:
            break
    best = min(found, key=lambda c: (not search.is_met(c) or _is_scheduled(c), _handicapped(c)))
    if not search.is_met(best) and not settings.width:
        # Some systems do grow without bound.
        free = search.evaluate(replace(kinds[0].recipe, stabilised=False))
        best = min(best, free, key=_handicapped)
    return search.polished(best)


def _linear_kinds(search: Search, form: Form, settings: FitSettings) -> list[Candidate]:
    """Return the best linear stepper of each kind that helps, up to the first to meet the aim."""
    form = _by_importance(search, replace(form, memory=settings.memory or 0))
    kinds = [_with_clock(search, _best_scales(search, search.linear(form, 0.12)), settings)]
    shortest = min(int(trainer.data.steps.min()) for trainer in search.trainers)
    for memory in (1, 2)[: shortest // 4] if settings.memory is None else ():
        last = kinds[-1]
        if search.is_met(last) or not search.budget.allows(LINEAR_SHARE):
            break
        deeper = search.linear(replace(last.recipe.form, memory=memory), 0.2 + 0.05 * memory)
        if deeper.badness > 0.7 * last.badness and not search.is_met(deeper):
            break
        clocked = len(last.recipe.form.frequencies) > 0
        kinds.append(deeper if clocked else _with_clock(search, deeper, settings))
    if not search.is_met(kinds[-1]):
        kinds += _with_schedule(search, min(kinds, key=_handicapped))
    return kinds


def best_interpolation(search: Search, form: Form) -> Candidate:
    """Return the better interpolation, with wide-ranging parameters on either scale."""
    forms = [form, *(replace(form, parameter_scaling=s) for s in _other_scalings(search, form))]
    recipes = [Recipe(form, Prior(), interpolating=True) for form in forms]
    return min(map(search.evaluate, recipes), key=lambda c: round(np.log(c.badness + 1e-12), 1))


def _is_scheduled(candidate: Candidate) -> bool:
    return bool(candidate.recipe.form.schedule.size)


def _handicapped(candidate: Candidate) -> float:
    handicap = MEMORY_HANDICAP**candidate.recipe.form.memory
    return candidate.badness * handicap * (SCHEDULE_HANDICAP if _is_scheduled(candidate) else 1)


def _by_importance(search: Search, form: Form) -> Form:
    """Order the features so that those of the parameters that matter least come last."""
    if np.count_nonzero(form.degrees.any(axis=0)) < 3:
        return form
    terms = term_counts(form.degrees)[1]
    first_order = replace(form, transition_terms=terms, forcing_terms=terms)
    problem = search.trainers[0].problem(Recipe(first_order, Prior(1e-2)))
    dynamics, samples = problem.solve(), problem.weighted
    effects = np.zeros(form.degrees.shape[1])
    for term in range(1, terms):
        effect = samples.states @ dynamics.transition[term] + samples.drive @ dynamics.forcing[term]
        effects[form.degrees[term].argmax()] = np.linalg.norm(effect)
    costs = 1 + np.log(effects.max() / (effects + 1e-4 * effects.max() + 1e-300) + 1e-300) / np.log(
        6
    )
    highest = highest_degrees(problem.samples.scaled)
    return replace(form, degrees=graded_degrees(highest, np.maximum(costs, 1), len(form.degrees)))


def _other_scalings(search: Search, form: Form) -> list[Scaling]:
    """Return the scalings with one, or all, of the undecided parameters on its other scale."""
    ensemble = search.trainers[0].ensemble
    free = may_be_logarithmic(ensemble)
    flips = [*np.eye(len(free), dtype=bool)[free][:3], *([free] if free.sum() > 1 else [])]
    return [
        parameter_scaling(ensemble, form.parameter_scaling.logarithmic ^ flip) for flip in flips
    ]


def _best_scales(search: Search, best: Candidate) -> Candidate:
    for scaling in _other_scalings(search, best.recipe.form):
        if search.is_met(best):
            break
        form = replace(best.recipe.form, parameter_scaling=scaling)
        trial = search.evaluate(replace(best.recipe, form=form))
        best = trial if trial.badness < 0.6 * best.badness else best
    return best


def _with_clock(search: Search, plain: Candidate, settings: FitSettings) -> Candidate:
    """Return the stepper with a periodic clock, if the runs show that they are forced."""
    trainer, form = search.trainers[0], plain.recipe.form
    dt, data = trainer.ensemble.dt, trainer.data
    if settings.periods is not None:
        given = [dt / period for period in settings.periods]
        return _with_frequencies(search, form, given, len(given)) if given else plain
    if shared := clock.shared_frequencies(data, dt):
        clocked = _with_frequencies(search, form, shared, 1)
        # A state map can mimic the ringing, but only a clock stays in phase. Where the runs start
        # differently, though, it may be a free vibration, which must follow the initial state.
        same_start = not trainer.starts_differ
        if same_start and (search.is_met(clocked) or clocked.badness < 1.5 * plain.badness):
            return clocked
        if clocked.badness < 0.5 * plain.badness and not search.is_met(plain):
            return clocked
    best = plain
    while not search.is_met(best) and data.horizon >= 8 and search.budget.allows(LINEAR_SHARE):
        known = best.recipe.form
        terms = min(known.transition_terms, term_counts(known.degrees)[:3][-1])
        small = replace(known, rank=data.rank, transition_terms=terms, forcing_terms=terms)
        found = clock.residual_frequency(small, data, Prior(1e-4), dt)
        if found is None:
            break
        search.budget.spend(20 * trainer.problem(Recipe(small, Prior())).work)
        richer = replace(known, frequencies=np.append(known.frequencies, found))
        trial = search.evaluate(replace(best.recipe, form=richer))
        if trial.badness > (0.8 if len(known.frequencies) else 0.6) * best.badness:
            break
        best = min(trial, search.linear(richer, LINEAR_SHARE), key=lambda c: c.badness)
    return best


def _with_frequencies(search: Search, form: Form, found: list[float], fewest: int) -> Candidate:
    """Return the stepper with as many of the frequencies, and their harmonics, as pay."""
    frequencies, count = np.array(clock.with_harmonics(found)), fewest
    best = search.linear(replace(form, frequencies=frequencies[:count]), 0.25)
    while count < len(frequencies) and not search.is_met(best):
        count *= 2
        richer = replace(best.recipe.form, frequencies=frequencies[:count])
        if richer.linear_rows > search.limits.rows:
            break
        trial = search.evaluate(replace(best.recipe, form=richer))
        if trial.badness < 0.4 * best.badness:
            best = min(trial, search.linear(richer, LINEAR_SHARE), key=lambda c: c.badness)
    return best


def _with_schedule(search: Search, plain: Candidate) -> list[Candidate]:
    """Return the stepper with a schedule for forcing that is not periodic, if there is any."""
    trainer, recipe = search.trainers[0], plain.recipe
    # A few runs cannot tell what is forced from what is not: any of them fits a schedule.
    if len(trainer.data.steps) < 4:
        return []
    best, schedule = plain, np.zeros((trainer.data.horizon, 0))
    for _ in range(3):
        schedule = np.hstack([schedule, clock.residual_course(trainer.problem(recipe), 2)])
        recipe = replace(recipe, form=replace(recipe.form, schedule=schedule))
        trial = search.evaluate(recipe)
        best = trial if trial.badness < 0.7 * best.badness else best
    if best.badness > 0.4 * plain.badness:
        return []
    return [min(best, search.linear(best.recipe.form, 0.45), key=lambda c: c.badness)]
