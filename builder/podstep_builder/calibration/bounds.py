"""The states and the starts that training covered, outside which a replay is flagged."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array
from podstep.stepper import Stepper
from podstep.surrogate import Description, Surrogate
from podstep.variables import Input, Parameter, ranges_of
from podstep_builder.calibration.coverage.parameters import TOLERATED
from podstep_builder.calibration.coverage.probing import Steps, is_affine, steps_of
from podstep_builder.calibration.superposition import superposed
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.result import Fit
from podstep_builder.trajectories import side_by_side

WIDEST_MARGIN = 0.5
"""Around the fitted runs, on each side, as a share of the entry's own span."""
MARGIN = 0.2
"""Likewise around all the states that runs within the trained ranges are found to reach."""
NONLINEAR_MARGIN = 0.2
"""The most for a nonlinear model, as a share of the widest span. So far out, fresh runs of small
nonlinear systems err by several times the stated worst, and one in a hundred gets there."""
NONLINEAR = 10.0
"""Times the error. A model that departs less from a linear one cannot be far wrong in that part."""
LEAST_MARGIN = 1e-3
"""As a share of the widest span, since a small coefficient may stray far and do no harm."""
SAMPLED_RUNS = 64
MOST_SAMPLED_STEPS, RESTARTED_STEPS = 5000, 200
START_MARGIN = 2.0
"""How many times further off than any known start, or than the model's error, a start may be."""


@dataclass(frozen=True, eq=False)
class Covered:
    """The states of the fitted runs."""

    extremes: Array
    """(2, n): the least and the greatest, true or replayed."""
    departures: Array
    """(states, n): each replayed state less the start that the model learned for its run."""
    steps: Steps


def covered_states(ensemble: Ensemble, fit: Fit) -> Covered:
    """Replay the fitted runs."""
    runs, stepper = [ensemble.runs[i] for i in fit.fitted], fit.stepper
    true = side_by_side([fit.basis.project(run) for run in runs])
    parameters = np.array([run.parameters for run in runs])
    inputs = side_by_side([run.inputs for run in runs]).swapaxes(0, 1)
    with np.errstate(all="ignore"):
        start = stepper.start(parameters, true[0] if fit.needs_initial else None)
        states = stepper.rollout(start, parameters, inputs)
    lengths = np.array([len(run.inputs) for run in runs])
    real = np.arange(len(true)) < lengths[:, None]
    steps = steps_of(states, parameters, inputs, lengths)
    # The runs of a steady sweep never leave their start, and differ from the reference instead.
    origins = 0.0 if ensemble.steady else stepper.start(parameters)[:, None]
    departures, states = (states - origins)[real], states[real]
    # A replay that has diverged is not something that training covered.
    most = 2 * np.abs(true).max(initial=0)
    sane = (np.abs(states[:, : stepper.rank]) <= most).all(axis=1)
    steps = steps[(np.abs(steps.states[:, : stepper.rank]) <= most).all(axis=1)]
    states = np.vstack([stepper.start(parameters, true[0]), states[sane]])
    low, high = states.min(axis=0), states.max(axis=0)
    # Saved times may show a fast transient that falls between the steps.
    saved = np.vstack([fit.basis.project(run.saved) for run in runs])
    low[: stepper.rank] = np.minimum(low[: stepper.rank], saved.min(axis=0))
    high[: stepper.rank] = np.maximum(high[: stepper.rank], saved.max(axis=0))
    return Covered(np.stack([low, high]), departures[sane], steps)


def state_bounds(covered: Covered, description: Description, stepper: Stepper) -> Array:
    """Return (2, n): a wide box around the fitted runs, cut back where no run in range goes.

    Heating makes a plate hotter than any sampled run, but never colder than its surroundings.
    """
    # A steady state follows from the parameters, which are checked. Its last modes peak anywhere.
    if not description.horizon:
        return _widened(covered.extremes, 0.0, WIDEST_MARGIN)
    with np.errstate(all="ignore"):
        known = np.vstack([covered.extremes, superposed(description, stepper, covered.steps)])
    widest = _widened(np.stack([known.min(axis=0), known.max(axis=0)]), WIDEST_MARGIN)
    # Replays cannot show where runs go whose starts are the user's to choose.
    if description.needs_initial or description.horizon > MOST_SAMPLED_STEPS:
        return widest
    states = np.vstack([known, sampled_states(description, stepper, widest)])
    reached = _widened(np.stack([states.min(axis=0), states.max(axis=0)]), MARGIN)
    bounds: Array = np.clip(reached, *widest)
    return bounds


def narrowed_bounds(surrogate: Surrogate, covered: Covered, error: float) -> Array:
    """Return the state's bounds, drawn in if the model is nonlinear in it beside this `error`."""
    stepper, bounds = surrogate.stepper, surrogate.state_bounds.copy()
    held = np.zeros(len(surrogate.description.inputs), bool)
    if not is_affine(stepper, covered.steps, held, NONLINEAR * error):
        low, high = covered.extremes[:, : stepper.rank]
        margin = NONLINEAR_MARGIN * (high - low).max()
        bounds[:, : stepper.rank] = bounds[:, : stepper.rank].clip(low - margin, high + margin)
    return bounds


def sampled_states(description: Description, stepper: Stepper, bounds: Array) -> Array:
    """Return (states, n) from replays towards the ends of the ranges, clipped to the bounds."""
    rng, steps = np.random.default_rng(0), min(description.horizon, MOST_SAMPLED_STEPS)

    def extreme(variables: Sequence[Parameter | Input], *shape: int) -> Array:
        low, high = ranges_of(variables)
        values: Array = low + (high - low) * rng.beta(0.2, 0.2, (*shape, len(low)))
        return values

    parameters = extreme(description.parameters, SAMPLED_RUNS)
    # From inputs that change at every step to those that never do.
    holds = np.geomspace(1, 8 * (steps + 1), SAMPLED_RUNS)
    pieces = (np.arange(steps + 1) / holds[:, None]).astype(int)
    levels = extreme(description.inputs, SAMPLED_RUNS, steps + 1)
    inputs = np.take_along_axis(levels, pieces[..., None], axis=1)
    with np.errstate(all="ignore"):
        states = stepper.rollout(stepper.start(parameters), parameters, inputs)
    finite: Array = np.clip(states[np.isfinite(states).all(axis=-1)], *bounds)
    return finite


def start_slacks(
    ensemble: Ensemble, fit: Fit, steps: Steps, error: float
) -> tuple[float | None, float]:
    """Return how far a start may lie from the learned one, and how far from the basis.

    The first is None where any distance will do: inputs that vary show a model many states at the
    same parameters. Without them it has seen one run for each, and is accurate only along it. Nor
    will any do if a snapshot leaves too much of the state unknown. `error` is the model's largest
    relative one.
    """
    basis, stepper, runs = fit.basis, fit.stepper, [ensemble.runs[i] for i in fit.fitted]
    coefficients = [basis.project(run) for run in runs]
    size = np.median([np.linalg.norm(block) / np.sqrt(len(block)) for block in coefficients])
    least = max(error, 1e-6) * float(size)

    def distances(run: ReducedRun, near: Array) -> Array:
        rows = len(near)
        inside = (run.coordinates[:rows] - basis.reference - near @ basis.modes.T) / basis.scales
        scales = [basis.scales[part].max(initial=0) or 1.0 for part in ensemble.parts]
        outside = run.leftover[:rows] / np.square(scales)
        norms: Array = np.sqrt(np.square(inside).sum(axis=1) + outside.sum(axis=1))
        return norms

    learned = (stepper.start(run.parameters)[None, : basis.rank] for run in runs)
    missed = max(distances(*pair)[0] for pair in zip(runs, learned, strict=True))
    slack = START_MARGIN * max(float(missed), least)
    driven = np.ptp(np.vstack([run.inputs for run in runs]), axis=0).any()
    if not (fit.needs_initial or (driven and fit.follows_initial)):
        return slack, slack
    lost = max(distances(*pair).max() for pair in zip(runs, coefficients, strict=True))
    # Where the runs began in unknown states, the stated error includes that of guessing them.
    guessed = not fit.needs_initial and _restart_miss(stepper, steps) > TOLERATED * least
    return slack if guessed else None, START_MARGIN * max(float(lost), least)


def _restart_miss(stepper: Stepper, steps: Steps) -> float:
    """Return how far runs stray, under held inputs, if they go on from their coefficients alone."""
    if stepper.state_size == stepper.rank or not len(steps.runs):
        return 0.0
    some = steps.thinned(SAMPLED_RUNS)
    held = np.repeat(some.inputs[:, None], min(steps.numbers.max() + 2, RESTARTED_STEPS), axis=1)
    starts = some.states, stepper.start(some.parameters, some.states[:, : stepper.rank])
    with np.errstate(all="ignore"):
        whole, guessed = (stepper.rollout(start, some.parameters, held) for start in starts)
        return float(np.linalg.norm((guessed - whole)[..., : stepper.rank], axis=-1).mean())


def _widened(extremes: Array, share: float, least: float = LEAST_MARGIN) -> Array:
    span = extremes[1] - extremes[0]
    margin = share * span + least * (span.max(initial=0) or 1.0)
    return np.stack([extremes[0] - margin, extremes[1] + margin])
