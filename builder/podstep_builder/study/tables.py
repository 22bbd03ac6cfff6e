"""The tables of a study file, but for `[data]`, `[fit]` and `[paper]`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from podstep.arrays import Array
from podstep_builder.text import folded

MOST_RUNS = 100_000
MOST_STEPS = 10_000_000

Role = Literal["train", "validation", "test"]
"""Of a run: fitted to; used to choose between steppers; only measured on."""
RunCount = Annotated[int, Field(ge=0, le=MOST_RUNS)]


def _distinct(levels: tuple[str, ...]) -> tuple[str, ...]:
    if len({folded(level) for level in levels} - {""}) < len(levels):
        raise ValueError("give each of the `levels` a name of its own.")
    return levels


Levels = Annotated[tuple[str, ...], Field(min_length=1), AfterValidator(_distinct)]
"""The names of the values 0, 1, 2, ... of a parameter."""


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class SolverTable(Section):
    """`[solver]`: a Python function or a program."""

    function: str | None = None
    """`file.py:name` or `module:name`."""
    command: tuple[str, ...] | None = Field(default=None, min_length=1)
    deck: tuple[Path, ...] = ()
    """Templates, each filled in and written to the run's folder under its own name."""
    result: str | None = None
    """What the command writes, relative to the run's folder."""
    time_limit: PositiveFloat | None = None
    """In seconds. None is `DEFAULT_TIME_LIMIT` of `runs.solvers.program`."""
    files: tuple[Path, ...] = ()
    """What else the solver reads: a change in them makes earlier runs stale."""
    mesh: str | None = None
    """A file, or a function named as `function` is."""
    mass: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    """Constants for the function, as keyword arguments, or for the deck."""

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if (self.function is None) == (self.command is None):
            raise ValueError(
                'give either `function = "solver.py:solve"` or `command = ["program", ...]`.'
            )
        if self.command is not None and not self.result:
            raise ValueError("a `command` needs `result`, the file that it writes.")
        for key in ("deck", "result", "time_limit"):
            if self.function is not None and getattr(self, key):
                raise ValueError(f"`{key}` belongs to a `command`, not to a `function`.")
        return self


class TimeTable(Section):
    """`[time]`: the solver's steps, of which the model takes `save_every` at once."""

    step: PositiveFloat
    steps: int = Field(gt=0, le=MOST_STEPS)
    save_every: PositiveInt = 1
    start: float = 0.0
    unit: str = ""

    @model_validator(mode="after")
    def _check_steps(self) -> Self:
        if self.steps % self.save_every:
            raise ValueError(
                f"`steps` is {self.steps}, which is no multiple of `save_every`, {self.save_every}."
            )
        end = self.start + self.step * self.steps
        if not self.step > 1e-12 * max(abs(self.start), abs(end)):
            raise ValueError(f"a `step` of {self.step:g} is lost in rounding at time {end:g}.")
        return self

    @property
    def times(self) -> Array:
        """(steps + 1,)"""
        return self.start + self.step * np.arange(self.steps + 1)

    @property
    def saved_steps(self) -> int:
        return self.steps // self.save_every


class RangeTable(Section):
    range: tuple[float, float] | None = None
    """Required where a solver is sampled. Data brings its own."""
    unit: str = ""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.range is not None and self.range[0] > self.range[1]:
            low, high = sorted(self.range)
            raise ValueError(f"`range` runs from low to high: write [{low:g}, {high:g}].")
        return self


class ParameterTable(RangeTable):
    """`[parameters.NAME]`"""

    scale: Literal["linear", "log"] | None = None
    """None samples evenly, and leaves the scale of the fit to the builder."""
    levels: Levels | None = None
    """For a column of text in a table of runs."""

    @model_validator(mode="after")
    def _check_sign(self) -> Self:
        if self.levels and (self.range or self.scale):
            raise ValueError("a parameter with `levels` has no `range` and no `scale`.")
        if self.scale == "log" and self.range and self.range[0] <= 0 <= self.range[1]:
            raise ValueError('a "log" scale needs a `range` that is all above 0 or all below 0.')
        return self


class InputTable(RangeTable):
    """`[inputs.NAME]`"""

    interpolation: Literal["hold", "linear"] | None = None
    """None is "hold", unless `[data]` says otherwise."""


class FieldTable(Section):
    """`[fields.NAME]`"""

    unit: str = ""


class SamplingTable(Section):
    """`[sampling]`: where the solver is run."""

    method: Literal["sobol", "latin", "grid"] = "sobol"
    runs: RunCount | None = None
    """Training runs of "sobol" and "latin". None grows with the parameters and inputs."""
    levels: tuple[PositiveInt, ...] | None = None
    """Of a "grid": one count for each parameter, or one for all."""
    extra: tuple[dict[str, float], ...] = ()
    """More training runs, each with a value for every parameter."""
    validation: RunCount | None = None
    test: RunCount | None = None
    budget: RunCount | None = Field(default=None, ge=1)
    """The most runs in all. The builder starts with few, and places the rest itself."""
    seed: NonNegativeInt = 0

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if self.method == "grid" and (self.levels is None or self.runs is not None):
            raise ValueError('a "grid" takes `levels`, such as `levels = [9, 9]`, and no `runs`.')
        if self.method != "grid" and self.levels is not None:
            raise ValueError('`levels` needs `method = "grid"`. Other methods take `runs`.')
        if self.runs == 0 and not self.extra:
            raise ValueError("`runs` is 0 and there is no `extra`, which leaves nothing to fit.")
        return self


class BoxTable(Section):
    """A region between two opposite corners."""

    box: tuple[tuple[float, ...], tuple[float, ...]]

    @model_validator(mode="after")
    def _check_corners(self) -> Self:
        if not 1 <= len(self.box[0]) == len(self.box[1]) <= 3:
            raise ValueError("the corners must have the same one to three coordinates.")
        return self


class OutputTable(Section):
    """`[outputs.NAME]`: a number computed from one field."""

    at: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=3)
    node: NonNegativeInt | None = None
    mean: bool = False
    max: bool = False
    min: bool = False
    weights: Path | None = None
    """A file with a factor for each entry of the field, or of the whole snapshot."""
    region: str | BoxTable | None = None
    """Where a mean or an extreme is taken: a block, group or set of the mesh, or a box."""
    field: str | None = None
    component: NonNegativeInt | None = None
    of: Literal["magnitude", "von_mises"] | None = None
    order: tuple[Literal["xx", "yy", "zz", "xy", "yx", "xz", "zx", "yz", "zy"], ...] | None = None
    """What each component of a stress is. None is the usual order for their number."""
    unit: str | None = None
    """None is the field's, but for `weights`, whose unit is not known."""

    @field_validator("region", mode="wrap")
    @classmethod
    def _check_region(cls, given: object, validate: Callable[[object], object]) -> object:
        try:
            return validate(given)
        except ValidationError:
            raise ValueError(
                'give the name of a part of the mesh, such as "heater", or two opposite corners, '
                "such as { box = [[0, 0], [0.02, 0.05]] }."
            ) from None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        spread = (self.mean, self.max, self.min)
        if (
            sum((self.at is not None, self.node is not None, self.weights is not None, *spread))
            != 1
        ):
            raise ValueError(
                "give exactly one of `at = [x, y]`, `node = 0`, `mean = true`, `max = true`, "
                '`min = true` and `weights = "file"`.'
            )
        if self.region is not None and not any(spread):
            raise ValueError("a `region` needs `mean`, `max` or `min`.")
        if self.of and self.weights is not None:
            raise ValueError("`of` does not go with `weights`. Use `max`, `min`, `mean` or `at`.")
        if self.order and self.of != "von_mises":
            raise ValueError('`order` names the components of a stress, for `of = "von_mises"`.')
        if self.of == "von_mises" and self.component is not None:
            raise ValueError('"von_mises" is of all the components. Leave out `component`.')
        return self
