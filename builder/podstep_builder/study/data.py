"""The `[data]` table of a study: how to read files that do not say all there is to know."""

from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator

from podstep_builder.study.tables import Levels, Section
from podstep_builder.text import locate

Axis = Literal["runs", "times", "nodes", "components"]


class DataOptions(Section):
    """An option left out is read from the files, or recognised and noted."""

    file: Path | None = None
    """The data file, folder or table of runs."""
    fields: tuple[str, ...] = ()
    """The default is every field that changes in time."""
    axes: tuple[Axis, ...] | None = None
    """Of an array of snapshots. A grid has several axes of nodes."""
    steady: bool | None = None
    """Whether each run is one steady snapshot. Of a run with several, that is the last."""
    inputs: tuple[str, ...] | None = None
    """The columns of a log that drive it. Each of the others is then a field and an output."""
    stack: PositiveInt | dict[str, PositiveInt] | None = None
    """The fields that lie end to end in one array: how many of equal size, or each one's size."""
    times: str | None = None
    """The name of the array or column that holds the times."""
    dt: PositiveFloat | None = None
    """The time between snapshots, in place of any times in the files."""
    time_unit: str | None = None
    units: dict[str, str] = Field(default_factory=dict)
    """Of fields, parameters and inputs, by name."""
    interpolation: Literal["hold", "linear"] = "hold"
    """How inputs vary between their samples."""
    missing: float | None = None
    """The number that stands for no value, such as -9999."""
    levels: dict[str, Levels] = Field(default_factory=dict)
    """Of the columns of text in a table of runs that are parameters."""
    mass: Path | None = None
    """A file with the mass matrix."""
    mesh: Path | None = None
    """A file with the mesh, for data that has none."""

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

    def under(self, folder: Path) -> Self:
        """Return the options with their paths taken from `folder`, that of the study file."""
        paths = {"file": self.file, "mass": self.mass, "mesh": self.mesh}
        found = {key: locate(str(path), folder) for key, path in paths.items() if path}
        return self.model_copy(update=found)
