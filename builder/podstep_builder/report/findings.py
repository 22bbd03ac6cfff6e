"""What was measured of a model: all that the verdict, the figures and the page are made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from podstep.arrays import Array
from podstep.surrogate import Description, Surrogate

Method = Literal["held-out", "cross-validation", "fitted", "validation"]
"""Where the scored runs came from. "fitted" means that none could be held out."""

FLATTERED = 3.0
"""By this factor the runs' offsets must lower the error for the other figure to be shown too."""


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of one run, for each field or each output. Infinite if the replay diverged."""

    relative: Array
    rms: Array
    """In physical units, over all times and nodes."""
    peak: Array
    """In physical units, at the worst time and node."""


@dataclass(frozen=True, eq=False)
class RunScore:
    """One run replayed by the runtime, against its truth."""

    name: str
    parameters: Array
    fields: Errors
    outputs: Errors
    floors: Array
    """(fields,): the relative error of projecting the truth on the basis."""
    times: Array
    history: Array
    """(times, fields): the error at each time. Its root mean square is the relative error."""
    floor_history: Array
    coefficient_errors: Array
    """(rank,): root mean square over time, against the projection."""
    coefficient_sizes: Array
    output_misses: Array
    """(times, outputs): predicted less true."""
    of_movement: float
    """The error of the worst field against how far it moved from the run's own start."""
    bands: Array | None = None
    """(times, outputs): in a validation, those that the model gave this run."""

    @property
    def error(self) -> float:
        """That of the worst field."""
        return float(self.fields.relative.max())

    @property
    def floor(self) -> float:
        return float(self.floors.max())

    @property
    def worst_step(self) -> int:
        return int(self.history.max(axis=1).argmax())


def is_outputs_only(description: Description) -> bool:
    """Tell whether a model was built without a field. Its scores have its outputs as `fields`."""
    settings = description.provenance.get("settings")
    return isinstance(settings, dict) and settings.get("outputs_only") is True


def movement_errors(scores: Sequence[RunScore]) -> tuple[float, float] | None:
    """Return the mean and the worst error against each run's own movement, if far the larger."""
    errors = [score.of_movement for score in scores]
    flattered = np.mean(errors) > FLATTERED * np.mean([score.error for score in scores])
    return (float(np.mean(errors)), max(errors)) if flattered else None


@dataclass(frozen=True, eq=False)
class Comparison:
    """A few snapshots of the worst run, among them the one with the largest error."""

    score: RunScore
    steps: tuple[int, ...]
    truth: Array
    """(steps, entries)"""
    predicted: Array


@dataclass(frozen=True, eq=False)
class LongRollout:
    """Replays far past the training horizon, in which a stable model stays bounded."""

    horizons: Array
    """(samples,): the time since the start, in training horizons."""
    sizes: Array
    """(runs, samples): the norm of the coefficients, over the largest in the known runs."""

    @property
    def growth(self) -> float:
        return float(self.sizes.max())

    @property
    def bounded(self) -> bool:
        # A system that had not settled by the horizon rightly grows a few times larger.
        return self.growth <= 10


@dataclass(frozen=True)
class Cost:
    """The size of a model, and the work of one step."""

    bundle_bytes: int
    stepper_numbers: int
    multiply_adds: int
    step_seconds: float
    """Of `sim.step` from Python, on the machine that wrote the report."""


@dataclass(frozen=True)
class Evidence:
    """What experiments showed of a missed tolerance. The defaults show nothing."""

    growth: float = 1.0
    """How many times over small differences grow in the runs."""
    jump: float = 0.0
    """How far a state moves in a step, against its spread over the run."""
    white: float = 0.0
    """The share of the coefficients' squared error that is unrelated from step to step."""
    with_half_the_runs: float | None = None
    """The factor on the error of unseen runs."""
    with_more_modes: float | None = None
    more_modes: int = 0


@dataclass(frozen=True, eq=False)
class Training:
    """What only a build knows, and needs to tell what limits the accuracy."""

    parameters: Array
    """(runs, parameters): of every run that was solved or read."""
    fitted_runs: int
    fitted_error: float
    fitted_floor: float
    float64_error: float | None
    """Of the fitted runs, where the model is in float32 and that misses the tolerance."""
    noise: float
    modes_needed: int
    """To bring the floor of the fitted runs down to the tolerance."""
    rank_was_given: bool
    paper: bool
    bands: Array | None = None
    """(outputs,): the median over the fitted runs."""
    evidence: Evidence = Evidence()
    exhausted: bool = False
    """Whether the effort's limit ended the search."""
    cut_runs: int = 0
    """How many of the scored runs were fitted to, but for their ends."""


@dataclass(frozen=True, eq=False)
class Findings:
    """All that is known of how good a model is."""

    surrogate: Surrogate
    method: Method
    scores: tuple[RunScore, ...]
    tolerance: float | None
    """For the mean error in a build, and for the largest in a validation."""
    inner_product: str
    singular_values: Array
    notes: tuple[str, ...]
    training: Training | None = None
    worst: Comparison | None = None
    long_rollout: LongRollout | None = None
    cost: Cost | None = None
    next_runs: tuple[Array, ...] = ()
    """The parameters most worth solving, the best first."""

    @property
    def mean_error(self) -> float:
        return float(np.mean([score.error for score in self.scores]))

    @property
    def max_error(self) -> float:
        return max(score.error for score in self.scores)

    @property
    def mean_floor(self) -> float:
        return float(np.mean([score.floor for score in self.scores]))
