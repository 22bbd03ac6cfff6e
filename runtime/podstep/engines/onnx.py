"""The default engine: the stepper's program on onnxruntime."""

import os
from collections import deque
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from podstep.arrays import Array
from podstep.bundle import Bundle
from podstep.engines.engine import SPARE_CURSORS
from podstep.engines.graphs import EngineGraph, fused_step, scan_graph, step_graph
from podstep.engines.sessions import bound_call, open_session, running
from podstep.program import Expression, Program, call
from podstep.program.operations import Port
from podstep.program.program import Known, in_order
from podstep.replay.trust import state_limits, trusted_range

_CACHE_BYTES = 2**18
"""The matrices of the runs that are stepped together should stay in the processor's cache."""
_ROWS = 2**13
"""Steps times batch in one call of the graph. It bounds memory, and the wait for Ctrl-C."""
_TIMED_ROWS = 256


class OnnxEngine:
    """Scales and hoists in numpy, in float64, and leaves the steps to the graphs."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self.stepper = bundle.compact.stepper
        self.real = np.dtype(bundle.compact.description.precision)
        self.limits = state_limits(bundle.compact)
        self.step = step = fused_step(self.stepper)
        self._hoisting = Program(tuple(x for x in step.program.operations if x.hoisted), {})
        self.signals = Program(in_order(list(step.parts)[1:], self._hoisting.operations), {})
        self._sessions: dict[tuple[int, str], tuple[Any, EngineGraph]] = {}
        self.spare: deque[OnnxCursor] = deque(maxlen=SPARE_CURSORS)
        self._ranges = [trusted_range(p) for p in bundle.compact.description.parameters]
        learned = Expression.of(self.stepper.program.results["learned_start"])
        first = call(self.stepper.program.only("initial_state"), coefficients=learned)
        self._first = first["initial_state"].operation
        trust = bundle.compact.trust.results if bundle.compact.trust else {}
        self._alarms = [trust[name] for name in ("parameter_gaps", "instability") if name in trust]
        self._starting = Program(
            in_order([*self._hoisting.operations, self._first, *self._alarms]), {}
        )

    def __reduce__(self) -> tuple[type["OnnxEngine"], tuple[Bundle]]:
        return OnnxEngine, (self._bundle,)

    def session(self, kind: Literal["step", "run", "batch"]) -> tuple[Any, EngineGraph]:
        """Return a graph and its session. A forked process makes its own."""
        key = os.getpid(), kind
        if key not in self._sessions:
            if kind == "step":
                graph = step_graph(self.step, self.real.name)
            else:
                graph = scan_graph(self.step, self.real.name, single=kind == "run")
            session = open_session(graph.content, plan_memory=kind == "run")
            self._sessions.setdefault(key, (session, graph))
        return self._sessions[key]

    def hoisted(self, parameters: Array, graph: EngineGraph) -> tuple[Known, dict[str, Array]]:
        """Return all that the parameters decide, and the part that the graph is fed."""
        values = self._hoisting.update(
            {}, {"parameters": self.stepper.parameter_scaling(parameters)}
        )
        return values, {
            name: values[x].astype(self.real, order="C").reshape(*parameters.shape[:-1], *shape)
            for name, (x, shape) in graph.feeds.items()
            if x.hoisted
        }

    def cursor(self, parameters: Array) -> "OnnxCursor":
        with np.errstate(all="ignore"):
            scaled = self.stepper.parameter_scaling(parameters)
            return self._cursor(self._hoisting.update({}, {"parameters": scaled}))

    def started(self, parameters: Array) -> "OnnxCursor | None":
        pairs = zip(parameters.tolist(), self._ranges, strict=True)
        if self._bundle.compact.description.needs_initial or not all(
            a <= x <= b for x, (a, b) in pairs
        ):
            return None
        with np.errstate(all="ignore"):
            scaled = self.stepper.parameter_scaling(parameters)
            values = self._starting.update({}, {"parameters": scaled})
            cursor = self._cursor(values)
            if cursor.restart(values[self._first]) and all(
                (values[x] <= 0).all() for x in self._alarms
            ):
                return cursor
        return cursor.release()  # type: ignore[func-returns-value]

    def _cursor(self, hoisted: Known) -> "OnnxCursor":
        try:
            cursor = self.spare.pop()
        except IndexError:
            cursor = None
        if cursor is None or cursor.process != os.getpid():
            with running():
                cursor = OnnxCursor(self)
        cursor.take(hoisted)
        return cursor

    def rollout(
        self, parameters: Array, coefficients: Array | None, inputs: Array
    ) -> tuple[Array, bool]:
        stepper, (batch, times, _) = self.stepper, inputs.shape
        each = self.real.itemsize * (stepper.state_size + sum(x.width for x in self.step.hoisted))
        together = max(16, _CACHE_BYTES // each)
        with running(), np.errstate(all="ignore"):
            states, inside = np.empty((batch, times, stepper.state_size), self.real), True
            for first in range(0, batch, together):
                runs = slice(first, first + together)
                start = None if coefficients is None else coefficients[runs]
                states[runs, 0] = stepper.start(parameters[runs], start)
                inside &= self._fill(states[runs], parameters[runs], inputs[runs])
        return states, inside

    def _fill(self, states: Array, parameters: Array, inputs: Array) -> bool:
        """Compute all states after the first, and return whether all are in bounds."""
        batch, times, _ = states.shape
        if times == 1:
            return self._inside(states)
        session, graph = self.session("run" if batch == 1 else "batch")
        values, feed = self.hoisted(parameters[0] if batch == 1 else parameters, graph)
        timed = {f"all_{name}": x for name, (x, _) in graph.feeds.items() if not x.hoisted}
        # Inputs that the runs share are scaled once.
        by_step = (inputs if inputs.strides[0] else inputs[:1]).swapaxes(0, 1)
        inside, stride = True, max(1, _ROWS // batch)
        for first in range(0, times - 1, stride):
            part = states[:, first : first + stride + 1]
            ends, steps = by_step[first : first + stride + 1], part.shape[1] - 1
            numbers = np.arange(first, first + steps)[:, None]
            self.signals.update(values, self.stepper.ports(ends[:-1], ends[1:], numbers))
            for name, x in timed.items():
                feed[name] = np.empty((steps, batch, x.width), self.real)
                feed[name][:] = values[x]
            if not timed:
                feed["all_count"] = np.empty((steps, 1), self.real)
            feed["first"] = part[:, 0].copy()
            part[:, 1:] = session.run(["states"], feed)[0].swapaxes(0, 1)
            inside &= self._inside(part)
        return inside

    def _inside(self, states: Array) -> bool:
        return bool((self.limits[0] <= states).all() and (states <= self.limits[1]).all())


class OnnxCursor:
    """Steps between two rows that onnxruntime reads and writes in place."""

    outputs = None

    def __init__(self, engine: OnnxEngine) -> None:
        self._engine, parts, width = engine, engine.step.parts, engine.step.row.width
        n, feeds, self.process = (
            engine.stepper.state_size,
            engine.session("step")[1].feeds,
            os.getpid(),
        )
        hoisted = {
            name: np.zeros(x.width, engine.real) for name, (x, _) in feeds.items() if x.hoisted
        }
        self._hoisted = [(array, feeds[name][0]) for name, array in hoisted.items()]
        # Each row lies between its lower and upper limits, so that one comparison of the buffer
        # with itself, shifted by a row, checks both. NaN fails it too.
        buffers = np.zeros((2, 3, width), engine.real)
        buffers[:, 0], buffers[:, 2] = -np.inf, np.inf
        buffers[:, ::2, :n] = engine.limits
        self._now, self._other = (
            _Turn(engine, buffers[i, 1], buffers[1 - i], hoisted) for i in (0, 1)
        )
        self._verdict = np.zeros(2 * width, bool)
        self._verdict_bytes: memoryview = self._verdict.data.cast("B")
        self._all_true: bytes = b"\1" * (2 * width)
        scaling = engine.stepper.input_scaling
        scalings = list(enumerate(zip(scaling.centre.tolist(), scaling.gain.tolist(), strict=True)))
        places = {x.name: part for x, part in parts.items() if isinstance(x, Port)}
        self._inputs, self._next_inputs = (
            [(places[name].start + i, i, *pair) for i, pair in scalings if name in places]
            for name in ("inputs", "next_inputs")
        )
        self._timed = list(parts)[len(places) :]
        self._timed_part = slice(max(part.stop for part in places.values()), width)
        self._ticks: list[memoryview] = []
        self._first_tick = 0

    @property
    def state(self) -> Array:
        return self._now.state

    def take(self, hoisted: Known) -> None:
        """Take on all that the parameters decide."""
        self._values, self._ticks = hoisted, []
        for array, x in self._hoisted:
            array[:] = hoisted[x]

    def restart(self, state: Array) -> bool:
        """Set the state, and return whether it is in bounds."""
        self._now.state[:] = state
        np.less_equal(self._other.smaller, self._other.larger, self._verdict)
        return self._verdict_bytes == self._all_true

    def release(self) -> None:
        self._values = {}
        self._engine.spare.append(self)

    def step(self, inputs: Sequence[float], next_inputs: Sequence[float], number: int) -> bool:
        now = self._now
        row = now.row
        for place, i, centre, gain in self._inputs:
            row[place] = (inputs[i] - centre) * gain
        for place, i, centre, gain in self._next_inputs:
            row[place] = (next_inputs[i] - centre) * gain
        if self._timed:
            if not 0 <= number - self._first_tick < len(self._ticks):
                self._wind(number)
            row[self._timed_part] = self._ticks[number - self._first_tick]
        now.run(now.handle, None)
        self._now, self._other = self._other, now
        np.less_equal(now.smaller, now.larger, self._verdict)
        return self._verdict_bytes == self._all_true

    def undo(self) -> None:
        self._now, self._other = self._other, self._now

    def _wind(self, number: int) -> None:
        """Compute what the next steps' numbers decide, each afresh, so that nothing drifts."""
        unused = self._engine.stepper.input_scaling.centre
        ports = self._engine.stepper.ports(unused, unused, number + np.arange(_TIMED_ROWS))
        with np.errstate(all="ignore"):
            values = self._engine.signals.update(self._values, ports)
            ticks = np.hstack([values[x] for x in self._timed]).astype(self.state.dtype, order="C")
        self._ticks, self._first_tick = [tick.data for tick in ticks], number


class _Turn:
    """A step from one row into the other row's buffer of (lower limits, row, upper limits)."""

    def __init__(
        self, engine: OnnxEngine, row: Array, target: Array, hoisted: dict[str, Array]
    ) -> None:
        (session, graph), n, real = (
            engine.session("step"),
            engine.stepper.state_size,
            row.dtype.type,
        )
        self.state, self.row, self._hoisted = row[:n], row.data, hoisted
        self.smaller, self.larger = target[:2].reshape(-1), target[1:].reshape(-1)
        self._binding = binding = session.io_binding()
        for name, (x, shape) in graph.feeds.items():
            array = hoisted[name] if x.hoisted else row[engine.step.parts.get(x, slice(None))]
            binding.bind_input(name, "cpu", 0, real, shape, array.ctypes.data)
        binding.bind_output("next_state", "cpu", 0, real, (1, n), target[1].ctypes.data)
        self.run, self.handle = bound_call(session, binding)
