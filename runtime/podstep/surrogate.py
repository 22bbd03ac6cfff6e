"""Everything that a bundle holds, as plain data. The builder writes it, and exports read it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program import Program
from podstep.readout import Readout
from podstep.space.mesh import Mesh
from podstep.stepper import Stepper
from podstep.variables import Field, Input, Output, Parameter

Precision = Literal["float32", "float64"]


@dataclass(frozen=True)
class Accuracy:
    """The relative error on runs that neither the basis nor the stepper was fitted to.

    The error of a run is that of its worst field.
    """

    mean: float
    """The mean over the runs."""
    max: float
    """The error of the worst run, or of a fitted or a faint one if that is over three times it."""
    runs: int
    """How many runs were measured."""
    method: Literal["held-out", "cross-validation"]
    """`"held-out"`, or `"cross-validation"` where there were too few runs to spare any."""
    fields: Mapping[str, tuple[float, float]]
    """The mean and the maximum for each field."""
    of_movement: tuple[float, float] | None = None
    """The same two against each run's movement from its own start, if those are far larger."""


@dataclass(frozen=True)
class Gap:
    """A part of the trained ranges that the runs did not cover. The texts are clauses."""

    kind: Literal["parameters", "inputs"]
    finding: str
    """What the training runs had in common: "'a' and 'b' only changed together"."""
    remedy: str
    """The runs that would close the gap."""
    runs: tuple[tuple[float, ...], ...] = ()
    """Their parameters, the most useful first."""


@dataclass(frozen=True)
class Description:
    """What the manifest says of a model."""

    name: str
    precision: Precision
    parameters: tuple[Parameter, ...]
    inputs: tuple[Input, ...]
    outputs: tuple[Output, ...]
    fields: tuple[Field, ...]
    dt: float
    start_time: float
    time_unit: str
    horizon: int
    """The number of steps in the longest training run."""
    trusted_steps: int | None
    """Steps past this many have left what training covered. None where time sets no limit."""
    follows_initial: bool
    """False if the stepper replays its runs by time, and so forgets a new initial state."""
    accuracy: Accuracy | None
    notes: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)
    needs_initial: bool = False
    """True if the parameters do not tell the initial state, so that a replay must be given it."""
    start_slack: float | None = None
    """How far given coefficients may lie from the learned start. None for any distance."""
    basis_slack: float | None = None
    """How far a given snapshot may lie from the basis. None if that was not measured."""
    gaps: tuple[Gap, ...] = ()
    """Those of each kind are in the order of the trust program's result."""
    warnings: tuple[str, ...] = ()
    """What the build said that a user must know before relying on the model."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The inner product in which a snapshot is projected: a diagonal, or a CSR matrix."""

    values: Array
    columns: Indices | None = None
    row_starts: Indices | None = None


@dataclass(frozen=True, eq=False)
class Space:
    """What turns coefficients into fields: `snapshot = reference + basis @ coefficients`."""

    basis: Array
    reference: Array
    """NaN at the entries that never have a value. Those have no weight."""
    weights: Weights
    mesh: Mesh | None
    truncation: Array | None = None
    """(entries,): the root mean square of what the basis leaves out, if that was measured."""
    functionals: Weights | None = None
    """A CSR matrix from a snapshot to the first outputs, filled for those given by weights."""
    inverse_gram: Array | None = None
    """The inverse of `basis.T @ weights @ basis`, if the basis is not orthonormal."""

    @cached_property
    def affine(self) -> Array:
        """(rank + 1, entries), a copy in float64: `snapshot = [coefficients, 1] @ affine`."""
        return np.ascontiguousarray(np.vstack([self.basis.T, self.reference]), np.float64)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A whole model."""

    description: Description
    stepper: Stepper
    readout: Readout
    state_bounds: Array
    """(2, n): a state below the first row or above the second has left what training covered."""
    process_noise: Array
    """(n, n): a factor L of the covariance `L @ L.T` of the error of one step."""
    space: Space | None
    """None in a bundle without its field."""
    initial_noise: Array | None = None
    """(n, n): likewise for the error of a guessed start, from how far the trained runs moved."""
    output_truncation: Array | None = None
    """(outputs,): the root mean square of what the basis leaves out of each output."""
    trust: Program | None = None
    """The checks for gaps, and the bands, as `replay.coverage` describes them."""

    @property
    def has_bands(self) -> bool:
        return self.trust is not None and "bands" in self.trust.results
