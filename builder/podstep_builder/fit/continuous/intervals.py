"""The stretches between one saved snapshot and the next, which the equations are fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from podstep.arrays import Array
from podstep_builder.fit.task import Task
from podstep_builder.trajectories import side_by_side

MOST_RUNS = 300
"""Each needs an eigendecomposition in each round, and more add little to a few factors."""


@dataclass(frozen=True, eq=False)
class Intervals:
    """Arrays (runs, intervals, ...), at the runs' own times. Ports are scaled."""

    first: Array
    """The coefficients, divided by `Trajectories.size`."""
    last: Array
    inputs: Array
    rises: Array
    """Of the inputs. Zero for those that are held."""
    spans: Array
    """In steps. If all are the same, there is one for each run."""
    weights: Array
    """Zero for padding. Their squares sum to about 1."""
    parameters: Array
    """One row for each run."""

    @property
    def count(self) -> int:
        return self.weights.size

    def ports(self, part: float = 0.5) -> dict[str, Array]:
        """Return the parameters, and the inputs once this part of each interval has passed."""
        return {"parameters": self.parameters, "inputs": self.inputs + part * self.rises}

    def norm(self, values: Array) -> float:
        """Return the weighted root-mean-square norm, which is infinite rather than NaN."""
        return float(np.nan_to_num(np.linalg.norm(self.weights * values), nan=np.inf))

    def thinned(self, count: int) -> "Intervals":
        """Return about so many, if there are more. The fast ones tell most, and are favoured."""
        runs, length, _ = self.first.shape
        each = max(2, count // runs)
        if each >= length:
            return self
        alive = self.weights[..., 0] > 0
        speeds = np.linalg.norm(self.last - self.first, axis=2) * alive
        shares = [x / (x.sum(axis=1, keepdims=True) + 1e-300) for x in (alive, speeds)]
        density = np.mean(shares, axis=0)
        marks = (np.arange(each) + np.random.default_rng(0).random((runs, each))) / each
        pairs = zip(density.cumsum(axis=1), marks, strict=True)
        at = np.arange(runs)[:, None], np.array([np.searchsorted(c, c[-1] * m) for c, m in pairs])
        spans = self.spans[at] if self.spans.shape[1] > 1 else self.spans
        weights = self.weights[at] / np.sqrt(each * density[at])[..., None]
        drawn = {name: getattr(self, name)[at] for name in ("first", "last", "inputs", "rises")}
        return replace(self, spans=spans, weights=weights, **drawn)


def intervals_of(task: Task, count: int) -> Intervals:
    """Return those of the task's runs, or about `count` of them."""
    chosen = np.unique(np.linspace(0, len(task.runs) - 1, MOST_RUNS).round().astype(int))
    runs = [task.runs[i].saved for i in chosen]
    states = side_by_side([task.basis.project(run) for run in runs]).swapaxes(0, 1) / task.data.size
    inputs = task.input_scaling(side_by_side([run.inputs for run in runs]).swapaxes(0, 1))
    spans = np.diff(side_by_side([run.positions[:, None] for run in runs]).swapaxes(0, 1), axis=1)
    # A wrong rate does less harm in a short interval, and is harder to tell from noise there.
    shares = np.minimum(spans, 1)
    shares /= len(runs) * shares.sum(axis=1, keepdims=True)
    spans = np.where(spans > 0, spans, 1.0)
    return Intervals(
        first=states[:, :-1],
        last=states[:, 1:],
        inputs=inputs[:, :-1],
        rises=np.diff(inputs, axis=1) * np.isin(np.arange(inputs.shape[2]), task.ramped),
        spans=spans if np.ptp(spans) else spans[:, :1],
        weights=np.sqrt(shares) * task.data.weights[chosen, None, None],
        parameters=task.parameter_scaling(task.data.parameters[chosen, None]),
    ).thinned(count)
