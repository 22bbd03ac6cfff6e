"""The `[data]` table of a study: how to read files that do not say all there is to know."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from podstep_builder.study.tables import Levels, Section

Axis = Literal["runs", "times", "nodes", "components"]


class DataOptions(Section):
    """How to read result files. What is left out is read from them, or guessed with a note."""

    file: Path | None = None
    """The data: a file, a folder or a table of runs."""
    fields: tuple[str, ...] = ()
    """The fields to model. By default, every one that changes in time."""
    axes: tuple[Axis, ...] | None = None
    """The axes of an array, such as `"nodes, times"`: from `runs`, `times`, `components` and
    `nodes`, which a grid has once for each of its axes."""
    steady: bool | None = None
    """Whether each run is one steady snapshot. Of a run with several, that is the last."""
    inputs: tuple[str, ...] | None = None
    """The columns of a log that are inputs. Each of the others is then a field and an output."""
    stack: PositiveInt | dict[str, PositiveInt] | None = None
    """Fields that lie end to end in one array: `3` of equal size, or `{ v = 400, p = 121 }`. `1`
    keeps the array whole."""
    times: str | None = None
    """The name of the array or column that holds the times."""
    dt: PositiveFloat | None = None
    """The time between snapshots. The files' times are replaced by 0, `dt`, 2 `dt`, ..."""
    time_unit: str | None = None
    """The unit of time, such as `"s"`."""
    units: dict[str, str] = Field(default_factory=dict)
    """Of fields, parameters and inputs, by name: `{ T = "K" }`."""
    interpolation: Literal["hold", "linear"] = "hold"
    """How inputs vary between their samples: `"hold"` or `"linear"`."""
    missing: float | None = None
    """The number that stands for no value, such as -9999."""
    levels: dict[str, Levels] = Field(default_factory=dict)
    """Columns of text that are parameters, and their values: `{ material = ["steel", "glass"]
    }`."""
    mass: Path | None = None
    """A file (.mtx, .npz or .mat) with the mass matrix of one scalar field or of the whole
    snapshot. It must be symmetric and positive definite."""
    mesh: Path | None = None
    """A mesh file (Gmsh, Abaqus, VTK, COMSOL's .mphtxt or sectionwise export, ...) for data that
    has none. If the data has points, the mesh is numbered as they are."""

    @field_validator("fields", "axes", "inputs", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return [word.strip() for word in value.split(",")] if isinstance(value, str) else value

    @field_validator("axes")
    @classmethod
    def _one_of_each(cls, axes: tuple[Axis, ...] | None) -> tuple[Axis, ...] | None:
        if axes is not None and (
            max(map(axes.count, ("times", "runs", "components"))) > 1
            or not {"times", "runs"} & {*axes}
        ):
            raise ValueError('name "times", "runs" or both, and none but "nodes" more than once')
        return axes
