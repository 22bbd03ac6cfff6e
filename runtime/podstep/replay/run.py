"""A whole run, or a batch of them, computed in one call."""

import math
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.replay.arguments import (
    Values,
    batch_size,
    check_size,
    levels_numbered,
    rows_of,
    signals_of,
    step_count,
)
from podstep.replay.initial import carried_watch, given_start, unfollowed
from podstep.replay.loaded import Loaded
from podstep.replay.outputs import Outputs
from podstep.replay.timed import timetable
from podstep.replay.times import ON_A_STEP
from podstep.replay.trust import Status, state_doubts, time_doubt, voice
from podstep.space.fields import Choice, choose, reconstruct

_FINE = Status(0)


class Run:
    """The result of `Model.rollout`. For a batch, all but `times` has a leading axis for it."""

    def __init__(
        self,
        loaded: Loaded,
        states: Array,
        status: Status | Indices,
        parameters: Array,
        inputs: Array | None = None,
        watch: Array | None = None,
    ) -> None:
        self._loaded, self._states, self._status = loaded, states, status
        self._parameters, self._inputs, self._watch = parameters.copy(), None, watch
        # Only the bands of a run that entered a gap, or began in one, need its inputs again.
        if (
            loaded.coverage.watch_size
            and inputs is not None
            and (watch is not None or np.any(status & Status.INPUT.value))
        ):
            self._inputs = inputs.copy()

    @cached_property
    def times(self) -> Array:
        """(steps + 1,)"""
        description = self._loaded.description
        return description.start_time + description.dt * np.arange(self._states.shape[-2])

    @cached_property
    def _elapsed(self) -> Array:
        """The times in steps since the run's start, as the trust signal counts them."""
        return np.arange(float(self._states.shape[-2]))

    @property
    def coefficients(self) -> Array:
        """(steps + 1, rank), in the model's precision. Read-only, as the field comes from them."""
        coefficients = self._states[..., : self._loaded.rank]
        coefficients.setflags(write=False)
        return coefficients

    @cached_property
    def outputs(self) -> Outputs:
        """Each output by its name, (steps + 1,)."""
        return self._loaded.outputs(self.coefficients)

    @cached_property
    def bands(self) -> Outputs:
        """Like `outputs`: the half-width of a 95% interval for each one's error."""
        parameters, elapsed = self._parameters[..., None, :], self._elapsed[:, None]
        return self._loaded.bands(self._states, parameters, self._watches, elapsed)

    @cached_property
    def _watches(self) -> Array:
        """The watch at each time, or one for all. With inputs, `_watch` is that of the start."""
        loaded, states = self._loaded, self._states
        watch = np.zeros(loaded.coverage.watch_size) if self._watch is None else self._watch
        if self._inputs is not None:
            runs = states.reshape(-1, *states.shape[-2:])
            on_steps = _on_steps(self.times, loaded.description.dt)
            watch = loaded.coverage.watched(
                runs, self._parameters, self._inputs, on_steps=on_steps, first=watch
            )
        return watch[0] if watch.ndim > states.ndim else watch

    @property
    def status(self) -> Status | Indices:
        """What left the trained range at any step. Zero means nothing."""
        return self._status

    def field(
        self, name: str | None = None, *, steps: Choice = None, nodes: Choice = None
    ) -> Array:
        """Return whole snapshots (steps + 1, entries), or one field (steps + 1, nodes).

        A field with components has a last axis for them. `steps` and `nodes` choose as numpy's
        indices do, and only what they choose is computed.
        """
        coefficients = self.coefficients
        if steps is not None:
            chosen = choose(np.moveaxis(coefficients, -2, 0), steps, "steps")
            coefficients = chosen.swapaxes(0, -2) if chosen.ndim == 3 else chosen
        return reconstruct(self._loaded.bundle, coefficients, name, nodes)

    def __repr__(self) -> str:
        batch = f"a batch of {len(self._states)}, " if self._states.ndim == 3 else ""
        steps = self._states.shape[-2] - 1
        return f"<Run of {self._loaded.description.name!r}: {batch}{steps} steps>"


def roll_out(
    loaded: Loaded,
    parameters: Values,
    inputs: Values,
    steps: int | None,
    initial: Values,
    coefficients: object,
    strict: bool,
    times: ArrayLike | None = None,
) -> Run:
    """Check the arguments of `Model.rollout`, run the engine, and judge the result."""
    description, stepper = loaded.description, loaded.stepper
    parameters = levels_numbered(parameters, loaded.description.parameters)
    values = rows_of(parameters, loaded.parameter_names, "parameter")
    signals = signals_of(inputs, loaded.input_names)
    start, start_doubts = given_start(loaded.bundle, initial, coefficients)
    batch = None
    # What one plain run does not need is skipped, since all its steps take microseconds in C.
    if values.ndim == 2 or signals.ndim == 3 or start is not None:
        batch = batch_size(
            parameters=len(values) if values.ndim == 2 else None,
            inputs=len(signals) if signals.ndim == 3 else None,
            starts=len(start) if start is not None and start.ndim == 2 else None,
        )
    runs = batch or 1
    table = None
    if times is not None:
        if steps is not None:
            raise PodstepError("Give either steps= or times=, not both.")
        table = timetable(loaded, times, own_start=start is not None)
        steps = len(table.times) - 1
        if signals.ndim > 1 and signals.shape[-2] > steps + 1:
            raise PodstepError(
                f"The inputs have {signals.shape[-2]} rows, for {steps + 1} times. Row k holds "
                "from times[k], so give one for each time, or for each but the last."
            )
    count = step_count(steps, signals, description.horizon, batch, ramped=bool(loaded.ramped))
    reach = count if table is None else table.steps
    check_size(count if stepper.continuous else reach, runs, stepper.state_size)
    doubts = loaded.parameter_doubts(values)
    if loaded.input_names:
        signals = _by_time(signals, count, loaded.ahead)
        doubts += loaded.input_doubts(signals)
        by_run = _repeated(signals, (runs, count + 1, len(loaded.input_names)))
    else:
        by_run = np.empty((runs, count + 1, 0))
    doubts += start_doubts + unfollowed(loaded.surrogate, values, start)
    if reach > loaded.last_trusted_step:
        doubts.append(time_doubt(description, reach))
    voiced: set[str] = set()
    if doubts:
        voice(doubts, voiced, strict=strict)
    roll = loaded.engine.rollout if table is None else partial(table.roll_out, loaded)
    each = _repeated(values, (runs, values.shape[-1])) if batch else values[None]
    states, inside = roll(
        each, None if start is None else _repeated(start, (runs, start.shape[-1])), by_run
    )
    if loaded.fed:
        with np.errstate(all="ignore"):
            states[:] = stepper.fed(states, values[..., None, :], by_run)
    later = [] if inside else state_doubts(loaded.state_limits, states)
    if loaded.coverage.watch_size:
        on_steps = table is None or _on_steps(table.times, description.dt)
        later[:0] = loaded.coverage.input_doubts(states, each, by_run, on_steps=on_steps)
    if later:
        voice(later, voiced, strict=strict)
    status = np.zeros(runs, int)
    for doubt in doubts + later:
        status |= doubt.status.value * np.asarray(doubt.runs)
    watch = carried_watch(coefficients, loaded.coverage.watch_size)
    if batch:
        run = Run(loaded, states, status, values, by_run, watch)
    else:
        alone = Status(int(status[0])) if doubts or later else _FINE
        run = Run(loaded, states[0], alone, values, by_run, watch)
    if table is not None:
        run.times, run._elapsed = table.times, table.positions[-len(table.times) :]
    return run


def _on_steps(times: Array, dt: float) -> bool:
    return bool(np.allclose(np.diff(times), dt, rtol=ON_A_STEP, atol=0))


def _by_time(signals: Array, steps: int, ahead: list[int]) -> Array:
    """Return inputs as (batch or 1, steps + 1 or 1, m), with only values that the steps use."""
    signals = signals.reshape((1,) * (3 - signals.ndim) + signals.shape)
    if signals.shape[1] == 1:
        return signals
    if not signals.shape[1]:
        raise PodstepError("The inputs have no rows. Give one for each step.")
    last = signals[:, max(steps - 1, 0), None].copy()
    if ahead and signals.shape[1] > steps:
        last[:, 0, ahead] = signals[:, steps, ahead]
    return np.concatenate([signals[:, :steps], last], axis=1)


def _repeated(array: Array, shape: tuple[int, ...]) -> Array:
    # `broadcast_to` costs as much as a short run in C, so it is kept for where it is needed.
    return array.reshape(shape) if array.size == math.prod(shape) else np.broadcast_to(array, shape)
