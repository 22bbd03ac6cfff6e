"""One run of the full model, and the source that gives a stream of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
from scipy import sparse

from podstep.arrays import Array, Mask
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.study.tables import Role


@dataclass(frozen=True)
class Variable:
    """A parameter or an input, as its source declares it. None leaves a choice to the builder."""

    name: str
    unit: str = ""
    range: tuple[float, float] | None = None
    scale: Literal["linear", "log"] | None = None
    interpolation: Literal["hold", "linear"] = "hold"
    levels: tuple[str, ...] = ()
    """The names of the values 0, 1, 2, ..., where a parameter is a choice."""


@dataclass(frozen=True, eq=False)
class Layout:
    """What the entries of a snapshot mean. All runs of a source share one."""

    fields: tuple[Field, ...]
    weights: tuple[sparse.csr_array, ...]
    """The matrix of each field's inner product: symmetric, semidefinite, often diagonal."""
    weights_origin: Literal["mass matrix", "given weights", "mesh volumes", "uniform"]
    mesh: Mesh | None = None
    time_unit: str = ""

    @cached_property
    def missing(self) -> Mask:
        """(entries,): those that never have a value. They have no weight, and hold 0 in runs."""
        return np.concatenate([weights.diagonal() == 0 for weights in self.weights])


@dataclass(frozen=True, eq=False)
class FullRun:
    """One simulation. The times increase, in steps that need not be equal."""

    name: str
    layout: Layout
    parameters: Array
    """(parameters,)"""
    times: Array
    """(times,)"""
    inputs: Array
    """(times, inputs). The last row of a held input drives no step."""
    snapshots: Array
    """(times, entries)"""
    notes: tuple[str, ...] = ()
    """What the user should know of how it was read."""
    lost: Array | None = None
    """(times, fields): the mean square of what interpolation from another mesh has lost."""


class Case(Protocol):
    """A run that is yet to be solved or read. It pickles, so that a worker can do that."""

    @property
    def name(self) -> str: ...

    @property
    def role(self) -> Role | None:
        """None leaves it to the fit to hold runs out."""

    @property
    def parameters(self) -> Array: ...

    @property
    def inputs(self) -> Array:
        """(times, inputs). Like the parameters, they are known without solving or loading."""

    def key(self) -> str | None:
        """Return a digest of all that determines the run, or None if it is not to be cached."""

    def load(self) -> FullRun:
        """Solve or read the run. Raise `RunFailedError` to have it reported and left out."""


@dataclass(frozen=True, eq=False)
class Source:
    """The runs of a study or of a set of files."""

    name: str
    parameters: tuple[Variable, ...]
    inputs: tuple[Variable, ...]
    cases: Sequence[Case]
    notes: tuple[str, ...] = ()
    measured: tuple[str, ...] = ()
    """The fields that are columns of a log, and so outputs under their own names."""


class RunFailedError(Exception):
    """The solver gave no result for one run. The others may still be enough."""
