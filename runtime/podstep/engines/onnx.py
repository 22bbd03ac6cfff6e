"""The default engine: a bundle's tuned graphs on onnxruntime."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.bundle import Bundle
from podstep.bundle.graphs import BATCH, ROLLOUT, STEP
from podstep.engines.sessions import bound_call, open_session, running
from podstep.replay.trust import state_limits
from podstep.stepper import chebyshev_features

_CACHE_BYTES = 2**18
"""The matrices of the runs that are stepped together should stay in the processor's cache."""
_ROWS = 2**13
"""Steps times batch in one call of the graph. It bounds memory, and the wait for Ctrl-C."""
_CLOCK_ROWS = 256


class OnnxEngine:
    """Scales in float64 and evaluates the tables in numpy, and leaves the steps to the graphs."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self.stepper = stepper = bundle.compact.stepper
        self.real = np.dtype(bundle.compact.description.precision)
        self.limits = state_limits(bundle.compact)
        self.width = stepper.state_size + stepper.drive_size + stepper.degrees.shape[1] + 1
        self._sessions: dict[tuple[int, str], Any] = {}

    def __reduce__(self) -> tuple[type["OnnxEngine"], tuple[Bundle]]:
        return OnnxEngine, (self._bundle,)

    def session(self, name: str) -> Any:
        """Return the graph's session. A forked process makes its own."""
        key = os.getpid(), name
        if key not in self._sessions:
            session = open_session(self._bundle.graphs[name], plan_memory=name == ROLLOUT)
            self._sessions.setdefault(key, session)
        return self._sessions[key]

    def cursor(self, parameters: Array) -> "OnnxCursor":
        with running(STEP), np.errstate(all="ignore"):
            scaled = self.stepper.parameter_scaling(parameters)
            matrices = self._matrices(chebyshev_features(scaled[None], self.stepper.degrees))
            return OnnxCursor(self, scaled, {} if matrices is None else {"matrix": matrices[0]})

    def rollout(
        self, parameters: Array, coefficients: Array | None, inputs: Array
    ) -> tuple[Array, bool]:
        stepper, (batch, times, _) = self.stepper, inputs.shape
        n, terms = stepper.state_size, stepper.start_coefficients
        together = max(16, _CACHE_BYTES // (self.width * n * self.real.itemsize))
        with running(ROLLOUT if batch == 1 else BATCH), np.errstate(all="ignore"):
            states, inside = np.empty((batch, times, n), self.real), True
            for first in range(0, batch, together):
                runs = slice(first, first + together)
                scaled = stepper.parameter_scaling(parameters[runs])
                features = chebyshev_features(scaled, stepper.degrees)
                start = (
                    features[:, : len(terms)] @ terms
                    if coefficients is None
                    else coefficients[runs]
                )
                states[runs, 0] = (
                    stepper.start(parameters[runs], start) if n > stepper.rank else start
                )
                inside &= self._fill(states[runs], scaled, self._matrices(features), inputs[runs])
        return states, inside

    def _matrices(self, features: Array) -> Array | None:
        """Return the tables' sum for each run, with a row for each of [state, signals]."""
        stepper, n, e = self.stepper, self.stepper.state_size, self.stepper.drive_size
        free, forced = stepper.transition, stepper.forcing
        if not len(free) and not len(forced):
            return None
        matrices = np.zeros((len(features), self.width * n), self.real)
        matrices[:, : n * n] = features[:, : len(free)] @ free.reshape(len(free), n * n)
        terms = features[:, : len(forced)] @ forced.reshape(len(forced), (e + 1) * n)
        matrices[:, n * n : (n + e) * n], matrices[:, -n:] = terms[:, :-n], terms[:, -n:]
        return matrices.reshape(-1, self.width, n)

    def _fill(self, states: Array, scaled: Array, matrices: Array | None, inputs: Array) -> bool:
        """Compute all states after the first, and return whether all are in bounds."""
        batch, times, n = states.shape
        if times == 1:
            return self._inside(states)
        session = self.session(ROLLOUT if batch == 1 else BATCH)
        feed = {} if matrices is None else {"matrix": matrices}
        if matrices is not None and batch == 1:
            feed = {"transition": matrices[0, :n], "forcing": matrices[0, n:]}
        # Inputs that the runs share are scaled once.
        by_step = (inputs if inputs.strides[0] else inputs[:1]).swapaxes(0, 1)
        inside, stride = True, max(1, _ROWS // batch)
        for first in range(0, times - 1, stride):
            part = states[:, first : first + stride + 1]
            signals = self._signals(by_step[first : first + stride + 1], scaled, first)
            if batch == 1:
                feed |= {"state": part[0, :1], "signals": signals}
                part[0, 1:] = session.run(["changes"], feed)[0][:, 0]
                np.add.accumulate(part[0], out=part[0])
            else:
                feed |= {"state": part[:, :1].copy(), "signals": signals[:, :, None]}
                part[:, 1:] = session.run(["states"], feed)[0][:, :, 0].swapaxes(0, 1)
            inside &= self._inside(part)
        return inside

    def _signals(self, inputs: Array, scaled: Array, first: int) -> Array:
        """Return [drive, scaled parameters, 1] for each step and run, from inputs at each time."""
        stepper, steps, e = self.stepper, len(inputs) - 1, self.stepper.drive_size
        signals = np.empty((steps, len(scaled), self.width - stepper.state_size), self.real)
        if e > inputs.shape[-1]:
            numbers = np.arange(first, first + steps)[:, None]
            signals[..., :e] = stepper.drive(inputs[:-1], inputs[1:], numbers)
        elif e:
            scaling = stepper.input_scaling
            signals[..., :e] = (inputs[:-1] - scaling.centre) * scaling.gain
        signals[..., e:-1], signals[..., -1] = scaled, 1
        return signals

    def _inside(self, states: Array) -> bool:
        return bool((self.limits[0] <= states).all() and (states <= self.limits[1]).all())


class OnnxCursor:
    """Steps between two rows that onnxruntime reads and writes in place."""

    def __init__(self, engine: OnnxEngine, scaled: Array, hoisted: dict[str, Array]) -> None:
        stepper, session = engine.stepper, engine.session(STEP)
        n, width = stepper.state_size, engine.width
        self._stepper = stepper
        self._hoisted = hoisted
        # Each row lies between its lower and upper limits, so that one comparison of the buffer
        # with itself, shifted by a row, checks both. NaN fails it too.
        buffers = np.zeros((2, 3, width), engine.real)
        buffers[:, 0], buffers[:, 2] = -np.inf, np.inf
        buffers[:, ::2, :n] = engine.limits
        buffers[:, 1, n + stepper.drive_size :] = [*scaled, 1.0]
        self._now, self._other = (
            _Turn(session, buffers[i, 1], buffers[1 - i], n, self._hoisted) for i in (0, 1)
        )
        self._verdict = np.zeros(2 * width, bool)
        self._verdict_bytes: memoryview = self._verdict.data.cast("B")
        self._all_true: bytes = b"\1" * (2 * width)
        scaling, m = stepper.input_scaling, len(stepper.input_scaling.gain)
        centres, gains, ramped = scaling.centre.tolist(), scaling.gain.tolist(), stepper.ramped
        self._held = [(n + i, i, centres[i], gains[i]) for i in range(m)]
        self._ramped = [(n + m + j, i, gains[i]) for j, i in enumerate(ramped.tolist())]
        self._clock = slice(n + m + len(ramped), n + stepper.drive_size)
        self._has_clock = self._clock.start < self._clock.stop
        self._ticks: list[memoryview] = []
        self._first_tick = 0

    @property
    def state(self) -> Array:
        return self._now.state

    def step(self, inputs: Sequence[float], next_inputs: Sequence[float], number: int) -> bool:
        now = self._now
        row = now.row
        for place, i, centre, gain in self._held:
            row[place] = (inputs[i] - centre) * gain
        for place, i, gain in self._ramped:
            row[place] = (next_inputs[i] - inputs[i]) * gain
        if self._has_clock:
            if not 0 <= number - self._first_tick < len(self._ticks):
                self._wind(number)
            row[self._clock] = self._ticks[number - self._first_tick]
        now.run(now.handle, None)
        self._now, self._other = self._other, now
        np.less_equal(now.smaller, now.larger, self._verdict)
        return self._verdict_bytes == self._all_true

    def undo(self) -> None:
        self._now, self._other = self._other, self._now

    def _wind(self, number: int) -> None:
        """Compute the clock for the next steps, each from its number, so that it never drifts."""
        unused = np.zeros((_CLOCK_ROWS, len(self._held)))
        drive = self._stepper.drive(unused, unused, number + np.arange(_CLOCK_ROWS))
        ticks = drive[:, self._clock.start - self._clock.stop :].astype(self.state.dtype)
        self._ticks, self._first_tick = [tick.data for tick in ticks], number


class _Turn:
    """A step from one row into the other row's buffer of (lower limits, row, upper limits)."""

    def __init__(
        self, session: Any, row: Array, target: Array, n: int, hoisted: dict[str, Array]
    ) -> None:
        self.state, self.row = row[:n], row.data
        self.smaller, self.larger = target[:2].reshape(-1), target[1:].reshape(-1)
        self._binding = binding = session.io_binding()
        for name, array in {"state": row[None, :n], "row": row[None], **hoisted}.items():
            binding.bind_input(name, "cpu", 0, row.dtype.type, array.shape, array.ctypes.data)
        binding.bind_output("next_state", "cpu", 0, row.dtype.type, (1, n), target[1].ctypes.data)
        self.run, self.handle = bound_call(session, binding)
