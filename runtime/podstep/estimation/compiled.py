"""The observer's filter in a model's library. `templates/python.c` describes its arguments."""

import numpy as np

from podstep.arrays import Array
from podstep.engines.native import NativeEngine, address
from podstep.estimation.belief import Belief
from podstep.estimation.sensors import Sensors
from podstep.replay.loaded import Loaded


class CompiledFilter:
    """Takes the usual steps of one observer: those of which there is nothing to warn."""

    def __init__(
        self, loaded: Loaded, sensors: Sensors, noise: Array, step_noise: Array, jitter: Array
    ) -> None:
        """`jitter` has the noise of each input, and then the drift of each parameter."""
        self._loaded, self._offset, self._errors = loaded, sensors.offset, len(step_noise)
        parts = [jitter, step_noise, sensors.matrix.T, noise, np.zeros(3 * len(noise))]
        with np.errstate(over="ignore"):
            self._settings = np.concatenate(parts, axis=None).astype(loaded.description.precision)
        self._room = np.zeros(self._engine.filter_bytes // 8 + 1)
        self._held = np.zeros(2 * len(loaded.input_names))
        n, p, q = loaded.stepper.state_size, len(loaded.parameter_names), len(noise)
        ends = np.cumsum([0, n, p, (n + p) ** 2, q, q, loaded.coverage.watch_size]).tolist()
        self._parts = list(map(slice, ends, ends[1:]))

    @property
    def _engine(self) -> NativeEngine:
        assert isinstance(self._loaded.engine, NativeEngine)
        return self._loaded.engine

    def update(self, old: Belief, ramp: Array | None, readings: Array | None) -> Belief | None:
        """Predict if there is a ramp, and correct if there are readings. None if in any doubt."""
        watch = self._loaded.coverage.first_watch(None) if old.watch is None else old.watch
        known = old.state, old.parameters, old.factor.ravel(), old.innovations, old.surprise, watch
        inputs = self._held if ramp is None else ramp.ravel()
        misses = self._offset if readings is None else readings - self._offset
        task = (ramp is not None) + 2 * (readings is not None)
        numbers = np.concatenate([*known, [float(old.steps)], inputs, misses])
        arrays = address(self._room), address(self._settings), address(numbers)
        if self._engine.filter(*arrays, len(self._offset), self._errors, task):
            return None
        state, parameters, factor, innovations, surprise, watch = [numbers[x] for x in self._parts]
        factor, steps = factor.reshape(old.factor.shape), old.steps + task % 2
        return Belief(state, parameters, factor, innovations, surprise, steps, False, watch)
