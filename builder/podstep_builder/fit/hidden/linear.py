"""The family of linear models with hidden states."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from podstep import PodstepError
from podstep.arrays import Indices
from podstep.program import Program
from podstep.stepper import Stepper
from podstep_builder.fit.candidates import Candidate, Trained
from podstep_builder.fit.features import term_counts
from podstep_builder.fit.hidden.identify import ORDERS, SIGHTS, Identification
from podstep_builder.fit.hidden.modal import ModalFit
from podstep_builder.fit.hidden.programs import modal_program, timed
from podstep_builder.fit.hidden.residuals import white_noise
from podstep_builder.fit.hidden.signals import MOST_RUNS, Signals, signals_of
from podstep_builder.fit.hidden.timing import Timing, find_timing
from podstep_builder.fit.task import Task

FEW_PROBES = 6
"""Without inputs, more coefficients than this are taken to show the state as well as any could."""
FEWEST_STEPS = 12
SHARES = (0.02, 0.08, 0.25)
"""Of the work, for one fit of up to each order in `SIGHTS`."""

UNKNOWN_START = (
    "One snapshot may not tell the hidden state, and the stated error includes what that costs. "
    "A start from `history=` avoids it."
)

_FITS = WeakKeyDictionary[Task, dict["HiddenLinear", ModalFit]]()
_TIMINGS = WeakKeyDictionary[Task, Timing]()


@dataclass(frozen=True)
class HiddenLinear:
    """The model of the best order within a range, with so many features of the parameters."""

    lowest: int
    highest: int
    terms: int
    timed: bool = True
    """False leaves out dead time and feed-through, which feedback or noise can mimic."""

    def work(self, task: Task) -> float:
        return task.limits.work * SHARES[int(np.searchsorted(SIGHTS, self.highest))]

    def fit(self, task: Task) -> tuple[ModalFit, float]:
        """Return the fit, and the work that it took. Other families go on from it."""
        known = _FITS.setdefault(task, {})
        if self in known:
            return known[self], 0.0
        signals, timing = signals_of(task, self.terms), timing_of(task)
        if not self.timed:
            none = np.zeros_like(timing.delays)
            timing = find_timing(
                signals, may_start_apart=task.given_initial, delays=none, feedthrough=False
            )
        steps = Identification(task.enough, self.work(task), task.settings.dead_times is None)
        known[self] = steps.linear_model(signals, timing, self.lowest, self.highest)
        return known[self], steps.work

    def train(self, task: Task, warm: Trained | None) -> Trained:
        fit, work = self.fit(task)
        program, order = modal_program(fit, task.data.size), fit.modes.order
        description = f"a linear system of {states(order)}"
        choices = {"stepper": "linear", "hidden_states": order}
        trained = hidden_trained(task, program, work, description, choices)
        return replace(
            with_timing(trained, task, fit.timing, fit.signals),
            weights=fit,
            noise=white_noise(fit.residuals),
        )

    def wider(self, order: int) -> Iterator["HiddenLinear"]:
        """Yield the ranges above, if the best order came near the top of this one."""
        if self.lowest < self.highest < 2 * order:
            for sight in (sight for sight in SIGHTS if sight > self.highest):
                yield replace(self, lowest=order + 1, highest=sight)

    def neighbours(self, task: Task, trained: Trained) -> Iterator["HiddenLinear"]:
        fit, free = trained.weights, task.settings.hidden_states is None
        order = fit.modes.order
        counts = [c for c in term_counts(task.degrees) if c <= 0.8 * min(len(task.runs), MOST_RUNS)]
        for terms in [count for count in counts if count > self.terms][:2]:
            yield replace(self, terms=terms)
        if free:
            yield from self.wider(order)
            lower, higher = [x for x in ORDERS if x < order], [x for x in ORDERS if x > order]
            for other in (*higher[:1], *lower[-1:]):
                yield replace(self, lowest=other, highest=other)
        for terms in [count for count in counts if count < self.terms][-1:]:
            yield replace(self, terms=terms)
        if fit.timing.matters and not (task.settings.dead_times or task.settings.feedthrough):
            yield replace(self, timed=False)


def hidden_linear(task: Task, found: Sequence[Candidate]) -> Iterator[HiddenLinear]:
    """Yield a small model, or the one that the study asks for."""
    settings = task.settings
    if settings.hidden_states or (
        settings.hidden_states is None
        and settings.memory is None
        and not settings.continuous
        and task.data.horizon >= FEWEST_STEPS
        and (task.driven or task.basis.rank <= FEW_PROBES)
    ):
        yield first_linear(task)


def more_states(task: Task, found: Sequence[Candidate]) -> Iterator[HiddenLinear]:
    """Yield the next range of orders if the leader calls for it, before a network is tried."""
    for leader in found[:1]:
        if isinstance(leader.recipe, HiddenLinear):
            order = max(fold.weights.modes.order for fold in leader.folds)
            yield from islice(leader.recipe.wider(order), 1)


def first_linear(task: Task) -> HiddenLinear:
    order, runs = task.settings.hidden_states, min(len(task.runs), MOST_RUNS)
    terms = max(c for c in term_counts(task.degrees)[:3] if c <= max(1, 0.6 * runs))
    return HiddenLinear(order or 1, order or SIGHTS[0], terms)


def timing_of(task: Task) -> Timing:
    """Return what the ARX model and the study say of the inputs."""
    if task not in _TIMINGS:
        _TIMINGS[task] = find_timing(
            signals_of(task, len(task.degrees)),
            may_start_apart=task.given_initial,
            delays=_given_delays(task),
            feedthrough=task.settings.feedthrough,
        )
    return _TIMINGS[task]


def states(order: int) -> str:
    return f"{order} hidden state{'s' * (order > 1)}"


def hidden_trained(
    task: Task, program: Program, work: float, description: str, choices: dict[str, Any]
) -> Trained:
    """Return a stable model whose step does not read the coefficients."""
    stepper = Stepper(task.parameter_scaling, task.input_scaling, task.ramped, program)
    own_starts = timing_of(task).own_starts
    trained = Trained(task.basis, stepper, True, work, description, choices)
    return replace(trained, knows_start=not own_starts, notes=(UNKNOWN_START,) * own_starts)


def with_timing(inner: Trained, task: Task, timing: Timing, signals: Signals) -> Trained:
    """Put the dead times and the feed-through around a stepper, and into its description."""
    ensemble, unit = task.ensemble, f" {task.ensemble.layout.time_unit}".rstrip()
    names, times = [variable.name for variable in ensemble.inputs], ensemble.dt * timing.delays
    found = [
        f"a dead time of {t:.4g}{unit} in {x!r}" for x, t in zip(names, times, strict=True) if t
    ]
    found += [f"direct feed-through from {names[i]!r}" for i in timing.fed]
    choices = {
        "dead_times": [float(f"{time:.12g}") for time in times if times.any()],
        "feedthrough": [names[i] for i in timing.fed],
    }
    return replace(
        inner,
        stepper=timed(inner.stepper, timing, signals, task.data.size),
        description=inner.description + ", with " * bool(found) + " and ".join(found),
        choices={**inner.choices, **choices},
    )


def _given_delays(task: Task) -> Indices | None:
    given, ensemble = task.settings.dead_times, task.ensemble
    if given is None:
        return None
    names = [variable.name for variable in ensemble.inputs]
    longest = ensemble.dt * task.data.horizon
    for name, time in given.items():
        if name not in names:
            raise PodstepError(
                f"`dead_times` names {name!r}, but the inputs are {names}. Correct the name."
            )
        if time >= longest:
            raise PodstepError(
                f"`dead_times` gives {name!r} {time:g}, but the runs to fit last only {longest:g}. "
                "Give it in the unit of time, or train on longer runs."
            )
    # Rounded down, since a hidden state can stand for the rest of a step.
    return np.array(
        [int(given.get(name, 0) / ensemble.dt + 1e-6) for name in names], dtype=np.int64
    )
