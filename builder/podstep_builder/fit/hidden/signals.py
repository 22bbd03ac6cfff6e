"""The runs as system identification sees them: outputs that respond to scaled inputs."""

from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.task import Task

MOST_RUNS = 48
MOST_SAMPLES = 60_000
"""Further runs, or a longer record, would add much work and little knowledge."""


@dataclass(frozen=True, eq=False)
class Signals:
    """Arrays with the axes (runs, times, ...). Runs near the central parameters come first."""

    outputs: Array
    """The coefficients, divided by `Trajectories.size`."""
    inputs: Array
    ramped: Indices
    weights: Array
    """(runs, times): zero for padding. Weighted errors have the norm of the relative error."""
    parameters: Array
    """(runs, parameters), scaled."""
    degrees: Indices
    """Of the features of the parameters that the weights may depend on."""

    @property
    def features(self) -> Array:
        features: Array = chebyshev_features(self.parameters, self.degrees)
        return features

    @property
    def lengths(self) -> Indices:
        """How many times each run has."""
        lengths: Indices = self.weights.shape[1] - (self.weights[:, ::-1] > 0).argmax(axis=1)
        return lengths

    @property
    def samples(self) -> int:
        return int(np.count_nonzero(self.weights))

    def leading(self, runs: int, terms: int) -> "Signals":
        """Return the first runs and features."""
        weights = self.weights[:runs] * np.sqrt(len(self.weights) / len(self.weights[:runs]))
        outputs, inputs = self.outputs[:runs], self.inputs[:runs]
        parameters = self.parameters[:runs]
        return Signals(outputs, inputs, self.ramped, weights, parameters, self.degrees[:terms])

    def central(self) -> "Signals":
        """Return the runs at the most central parameters, which one linear model describes."""
        return self.leading(int((self.parameters == self.parameters[0]).all(axis=1).sum()), 1)

    def ignoring(self, times: int) -> "Signals":
        """Return the same runs, where the first times do not count."""
        return replace(self, weights=self.weights * (np.arange(self.weights.shape[1]) >= times))

    def drive(self, inputs: Array) -> Array:
        """Return these inputs, and then the rise over each step of those that are ramped."""
        ramps = inputs[..., self.ramped]
        return np.concatenate([inputs, np.diff(ramps, axis=-2, append=ramps[..., -1:, :])], axis=-1)


def signals_of(task: Task, terms: int) -> Signals:
    """Return the task's runs, with so many features of the parameters."""
    data = task.data
    times = min(data.horizon + 1, MOST_SAMPLES)
    count = min(len(data.steps), MOST_RUNS, MOST_SAMPLES // times)
    runs = np.linspace(0, len(data.steps) - 1, count).round().astype(int)
    scaled = task.parameter_scaling(data.parameters)
    runs = runs[np.lexsort([*scaled[runs].T, np.linalg.norm(scaled[runs], axis=1)])]
    outputs, inputs = (x[:times, runs].swapaxes(0, 1) for x in (data.coefficients, data.inputs))
    real = np.arange(times) <= data.steps[runs, None]
    weights = real * data.weights[runs, None] / np.sqrt(count * real.sum(axis=1, keepdims=True))
    # The inputs at the last time drive no step, and may not be those that the snapshot shows.
    weights[np.arange(count), real.sum(axis=1) - 1] *= 1e-9
    inputs = task.input_scaling(inputs)
    return Signals(outputs, inputs, task.ramped, weights, scaled[runs], task.degrees[:terms])
