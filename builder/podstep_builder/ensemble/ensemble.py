"""All runs in one small frame of coordinates, so that no later stage works at the mesh's size."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from podstep.arrays import Array
from podstep_builder.runs.run import Layout, Variable
from podstep_builder.study.tables import Role


@dataclass(frozen=True, eq=False)
class ReducedRun:
    """A run at the times `start_time + k * dt`, or else at `uneven` ones."""

    name: str
    role: Role | None
    parameters: Array
    """(parameters,)"""
    inputs: Array
    """(times, inputs)"""
    coordinates: Array
    """(times, columns of all frames)"""
    leftover: Array
    """(times, fields): the squared norm of what the frames leave out."""
    original: "ReducedRun | None" = None
    """The run that this one was resampled from, if it was."""
    uneven: Array | None = None
    """The `positions` of such an original."""
    cut: int = 0
    """The step after which a model has not seen it, where its start was fitted to."""

    @property
    def saved(self) -> "ReducedRun":
        """The run at the times of the user's own snapshots, against which errors are measured."""
        return self.original or self

    @property
    def positions(self) -> Array:
        """(times,): the time since the run's start, counted in steps of `dt`."""
        return np.arange(len(self.inputs), dtype=np.float64) if self.uneven is None else self.uneven

    def until(self, step: int) -> "ReducedRun":
        """Return the part up to this step."""
        rows = self.positions <= step
        return replace(
            self,
            inputs=self.inputs[rows],
            coordinates=self.coordinates[rows],
            leftover=self.leftover[rows],
            original=self.original and self.original.until(step),
            uneven=None if self.uneven is None else self.uneven[rows],
        )

    def cut_at(self, step: int) -> "ReducedRun":
        """Return the run, to be judged by what comes after this step."""
        original = self.original and self.original.cut_at(step)
        return replace(self, cut=step, original=original) if step else self


@dataclass(frozen=True, eq=False)
class Ensemble:
    """For field f, `snapshot[field.rows] = origin[field.rows] + frames[f] @ coordinates[parts[f]]`.

    Each frame is orthonormal in its field's inner product, and far finer than any basis. A basis
    is a POD of the coordinates of some of the runs, and so owes nothing to the others.
    """

    name: str
    layout: Layout
    parameters: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    dt: float
    start_time: float
    origin: Array
    """(entries,): the first snapshot of the first run."""
    frames: tuple[Array, ...]
    """One (entries of the field, columns) for each field. One that never varies has no columns."""
    runs: tuple[ReducedRun, ...]
    notes: tuple[str, ...] = ()

    @property
    def steady(self) -> bool:
        """Whether this is a steady sweep: each run has one snapshot, and there are no inputs."""
        return len(self.runs[0].coordinates) == 1

    @cached_property
    def spreads(self) -> Array:
        """(fields,): the mean squared distance of the runs' first snapshots from their mean."""
        variances = np.var([run.coordinates[0] for run in self.runs], axis=0)
        return np.array([variances[part].sum() for part in self.parts])

    @property
    def parts(self) -> tuple[slice, ...]:
        """Which coordinates belong to each field."""
        edges = accumulate((frame.shape[1] for frame in self.frames), initial=0)
        return tuple(slice(start, stop) for start, stop in pairwise(edges))
