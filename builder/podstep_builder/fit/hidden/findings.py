"""What the hidden-state families find of a task's timing, and how they describe a model."""

from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from podstep import PodstepError
from podstep.arrays import Indices
from podstep.program import Program
from podstep.stepper import Stepper
from podstep_builder.fit.candidates import Trained
from podstep_builder.fit.hidden.programs import timed
from podstep_builder.fit.hidden.signals import Signals, signals_of
from podstep_builder.fit.hidden.timing import Timing, find_timing
from podstep_builder.fit.task import Task

UNKNOWN_START = (
    "One snapshot may not tell the hidden state, and the stated error includes what that costs. "
    "A start from `history=` avoids it."
)

_TIMINGS = WeakKeyDictionary[Task, Timing]()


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
