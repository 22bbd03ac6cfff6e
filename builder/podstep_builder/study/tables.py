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
    """What computes a run: a Python `function`, or a `command` that writes a `result`."""

    function: str | None = None
    """`"file.py:name"` or `"package.module:name"`. Modules beside the file can be imported."""
    command: tuple[str, ...] | None = Field(default=None, min_length=1)
    """A program and its arguments. No shell reads them, so for several steps name a script:
    `["./run.sh"]` or `["{{ python }}", "run.py"]`."""
    deck: tuple[Path, ...] = ()
    """One or more templates. Each is filled in, and keeps its path in the run's folder."""
    result: str | None = None
    """What the command writes in the run's folder. A `[data]` table may say how to read it."""
    time_limit: PositiveFloat | None = None
    """Seconds for one run, by default a day. The program and its children are then killed."""
    files: tuple[Path, ...] = ()
    """Other files or folders that the solver reads. A change in them solves the runs again. A
    command gets copies, also of the files that its arguments name. A function opens them by
    `Path(__file__).with_name(...)`."""
    mesh: str | None = None
    """A mesh file, or a function that returns a scikit-fem mesh or the points (nodes, dimension).
    Probes and pictures need it. A command needs it only if its result has none."""
    mass: str | None = None
    """A matrix file, or a function that returns the mass matrix or a vector of weights. By default,
    the mesh's volumes."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Constants for the templates, or for whichever of the functions takes them by name."""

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
    """The solver's time steps.

    Leave it out for a solver that gives one steady snapshot, or for a program without inputs whose
    result has the times.
    """

    step: PositiveFloat
    """The solver's time step. Required."""
    steps: int = Field(gt=0, le=MOST_STEPS)
    """How many steps it takes. Required."""
    save_every: PositiveInt = 1
    """Keep one snapshot in so many. The model's step is `step * save_every`."""
    start: float = 0.0
    """The first time."""
    unit: str = ""
    """The unit of time."""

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
    """`[low, high]`. A solver needs it, and data brings its own. Equal ends fix the value."""
    unit: str = ""
    """A label for reports and exports. Nothing is converted."""

    @model_validator(mode="after")
    def _check_order(self) -> Self:
        if self.range is not None and self.range[0] > self.range[1]:
            low, high = sorted(self.range)
            raise ValueError(f"`range` runs from low to high: write [{low:g}, {high:g}].")
        return self


class ParameterTable(RangeTable):
    """A number that is constant during a run. With data, the files must have this name."""

    scale: Literal["linear", "log"] | None = None
    """`"linear"` or `"log"`, for sampling and for the fit. A log range may be all negative. By
    default, sampling is linear and the fit chooses."""
    levels: Levels | None = None
    """The names in a column of text in a table of runs: `["steel", "glass"]`. Not with a solver."""

    @model_validator(mode="after")
    def _check_sign(self) -> Self:
        if self.levels and (self.range or self.scale):
            raise ValueError("a parameter with `levels` has no `range` and no `scale`.")
        if self.scale == "log" and self.range and self.range[0] <= 0 <= self.range[1]:
            raise ValueError('a "log" scale needs a `range` that is all above 0 or all below 0.')
        return self


class InputTable(RangeTable):
    """A signal that changes during a run."""

    interpolation: Literal["hold", "linear"] | None = None
    """`"hold"` keeps a value until the next saved time, and `"linear"` ramps to the next value. By
    default it is held, unless `[data]` says otherwise."""


class FieldTable(Section):
    """A quantity on the mesh. A solver's only array takes this name, or else `u`."""

    unit: str = ""
    """A label for reports and exports. Nothing is converted."""


class SamplingTable(Section):
    """Where the solver is run.

    With `validation = 0` and `test = 0`, only training runs are solved, and some are held out.
    """

    method: Literal["sobol", "latin", "grid"] = "sobol"
    """`"sobol"`, `"latin"` (a Latin hypercube) or `"grid"`. With up to four parameters, every fifth
    Sobol run is a corner of the ranges, until all are visited."""
    runs: RunCount | None = None
    """Training runs of `"sobol"` and `"latin"`. By default 16 for each parameter and 8 for each
    input, and at least 16. Of three or more inputs, those whose effects prove to add up need
    fewer."""
    levels: tuple[PositiveInt, ...] | None = None
    """Of a `"grid"`: `[9, 5]`, or `9` for every parameter."""
    extra: tuple[dict[str, float], ...] = ()
    """More training runs, each with every parameter: `[{ conductivity = 20, film = 45 }]`."""
    validation: RunCount | None = None
    """Further runs, which choose between candidate models. By default a fifth of the training runs,
    and at least 8."""
    test: RunCount | None = None
    """Further runs, which only measure the model. The default is the same."""
    budget: RunCount | None = Field(default=None, ge=1)
    """The most runs in all, held-out and failed ones included. podstep starts with a third or less
    for training, and adds runs where it expects the largest error."""
    seed: NonNegativeInt = 0
    """Of the parameters' values and the input signals. `--seed` changes only the fit."""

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
    """A number that the model computes without rebuilding the field.

    Give one of `at`, `node`, `mean`, `max`, `min` and `weights`. With no outputs, each field gets
    `FIELD_mean`.
    """

    at: tuple[float, ...] | None = Field(default=None, min_length=1, max_length=3)
    """A probe at `[x, y, z]`, interpolated in its cell. Cell data gives the cell's value, and
    points without cells are interpolated linearly. It may lie a fifth of a cell outside the
    mesh."""
    node: NonNegativeInt | None = None
    """One node or cell, counted from 0."""
    mean: bool = False
    """The mean, weighted by the mass matrix or the mesh's volumes where there are any."""
    max: bool = False
    """The largest value at a node, wherever that lies at the time."""
    min: bool = False
    """Likewise the least."""
    weights: Path | None = None
    """A file (.npy, .npz, .mat, .mtx or .csv) with a factor for each entry of the field, or without
    `field` of the whole snapshot. The output is the weighted sum."""
    region: str | BoxTable | None = None
    """Where to take a mean or an extreme: a block, group or set of the mesh, as `"heater"`, or `{
    box = [[0, 0], [0.02, 0.02]] }`. A box holds the nodes on its faces, and the cells whose centres
    it holds."""
    field: str | None = None
    """Which field, if there are several."""
    component: NonNegativeInt | None = None
    """Of a vector, from 0. With neither this nor `of`, the output becomes `NAME_x`, `NAME_y`,
    ..."""
    of: Literal["magnitude", "von_mises"] | None = None
    """`"magnitude"` or `"von_mises"`, taken at each node or at the probe. The magnitude of one
    component is its absolute value."""
    order: tuple[Literal["xx", "yy", "zz", "xy", "yx", "xz", "zx", "yz", "zy"], ...] | None = None
    """The components of a stress. By default 3 are xx yy xy, 4 are xx yy zz xy, 6 are xx yy zz and
    then the shears, and 9 go row by row. XDMF's Tensor6 needs `["xx", "xy", "xz", "yy", "yz",
    "zz"]`."""
    unit: str | None = None
    """By default the field's, except with `weights`."""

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
        if sum(spread) + sum(one is not None for one in (self.at, self.node, self.weights)) != 1:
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
