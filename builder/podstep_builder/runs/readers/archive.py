"""What a reader finds in a file before it reads the snapshots. Every format gives one of these."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy import sparse

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.run import Variable


@dataclass(frozen=True)
class Quantity:
    """An array in a file that could be a field."""

    name: str
    nodes: int
    components: int = 1
    location: Literal["point", "cell"] = "point"
    unit: str = ""
    on_request: bool = False
    """True for whole numbers, and for a part or a copy of another quantity."""


@dataclass(frozen=True, eq=False)
class Reading:
    """The snapshots of one run."""

    snapshots: NDArray[Any]
    """(steps, entries)"""
    steps: Indices | None = None
    """Which of the run's times these are, if not all."""
    notes: tuple[str, ...] = ()
    lost: Array | None = None
    """As in a `FullRun`."""


@dataclass(frozen=True)
class Survey:
    """Which of some quantities change during a run, and which are missing at some time."""

    changing: frozenset[str]
    incomplete: frozenset[str]


@dataclass(frozen=True, eq=False)
class SavedRun:
    """One run in a file."""

    name: str
    times: Array
    read: Callable[[Sequence[Field]], Reading]
    parameters: Array = field(default_factory=lambda: np.empty(0))
    inputs: Array | None = None
    """(times, inputs)"""
    survey: Callable[[Sequence[str]], Survey] | None = None
    """None where the format holds nothing but fields."""
    notes: tuple[str, ...] = ()
    """On this run alone. Those of an archive are shown only for a source's first file."""
    own: Mapping[str, Any] = field(default_factory=dict)
    """The `mesh`, `quantities` and `weights` of a run that does not share those of its archive."""


@dataclass(frozen=True, eq=False)
class Archive:
    """The runs of one file, or of a series of files."""

    quantities: tuple[Quantity, ...]
    runs: tuple[SavedRun, ...]
    parameters: tuple[Variable, ...] = ()
    inputs: tuple[Variable, ...] = ()
    mesh: Mesh | None = None
    volumes: Array | None = None
    """Of the cells, where the mesh alone does not give them."""
    weights: sparse.csr_array | None = None
    node_names: tuple[str, ...] = ()
    """Where a table names its nodes, which is then all that shows their order."""
    time_unit: str = ""
    notes: tuple[str, ...] = ()
    logged: bool = False
    """Whether each quantity is one measured column of a log."""
    recognised: Mapping[str, Any] = field(default_factory=dict)
    """Options that were inferred from the first run's values, and must hold for all runs."""

    def as_seen_by(self, index: int) -> "Archive":
        return replace(self, **self.runs[index].own)


def allocate(name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Return an empty array, unless a file asks for more than the machine has."""
    size = np.prod(shape, dtype=float) * np.dtype(dtype).itemsize
    if hasattr(os, "sysconf") and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise PodstepError(
            f"{name}: an array of shape {shape} needs {size / 2**30:,.0f} GiB, more than this "
            "machine has. If the file is not damaged, choose fewer fields or save fewer times."
        )
    return np.empty(shape, dtype)
