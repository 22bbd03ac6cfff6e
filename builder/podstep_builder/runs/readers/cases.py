"""A run that is yet to be read, and how it becomes a `FullRun`."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.checks import checked
from podstep_builder.runs.readers.archive import Archive, Reading, Record
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.formats import files_of, open_archive, stamp
from podstep_builder.runs.readers.meshes import cell_difference, point_difference, read_mesh
from podstep_builder.runs.readers.selection import named_quantities, stacked
from podstep_builder.runs.readers.signals import inputs_at, one_row_a_time
from podstep_builder.runs.readers.weights import checked_mass, layout_of, read_mass
from podstep_builder.runs.run import FullRun, Layout, Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import match_name, units_differ

_READER_VERSION = 2
"""Raised when the same files come to be read differently, so that cached runs are read again."""


@dataclass(frozen=True)
class Model:
    """What all the runs of a source share. The layout is that of one file, and is read from it."""

    path: Path
    stamp: str
    options: str
    """`DataOptions` as JSON, with the fields and all that was recognised filled in."""
    parameters: tuple[Variable, ...]
    inputs: tuple[Variable, ...]


@dataclass(frozen=True)
class FileCase:
    """One run of a file. It holds only names and a few numbers."""

    name: str
    model: Model
    path: Path
    index: int
    records: int
    """How many runs the file should have."""
    values: tuple[float, ...] = ()
    """The first parameters, as a table of runs gives them. The file gives the rest."""
    signals: Path | None = None
    role: None = None

    def key(self) -> str:
        options = DataOptions.model_validate_json(self.model.options)
        with reading(self.path):
            files = files_of(self.path)
        files += [path for path in (self.signals, options.mass, options.mesh) if path]
        inputs = [(signal.name, signal.interpolation) for signal in self.model.inputs]
        parameters = [parameter.name for parameter in self.model.parameters]
        facts = [_READER_VERSION, self.name, self.model.options, self.index, self.values]
        return hashlib.sha256(
            json.dumps([*facts, parameters, inputs, stamp(files)]).encode()
        ).hexdigest()

    def load(self) -> FullRun:
        options = DataOptions.model_validate_json(self.model.options)
        layout, node_names = _shared_layout(self.model)
        archive = open_archive(self.path, options)
        if len(archive.records) != self.records:
            raise PodstepError(
                f"{self.path} holds {len(archive.records)} runs, where {self.records} was expected "
                f"from {self.model.path.name}. Give each run a file of its own."
            )
        if self.path != self.model.path:
            self._compare(archive, layout, node_names, options)
        record = replace(archive.records[self.index], parameters=self._parameters(archive))
        if self.signals is not None:
            times = times_of(record, options)
            inputs, notes = inputs_at(self.signals, self.model.inputs, times, layout.time_unit)
            record = replace(record, inputs=inputs, notes=record.notes + notes)
        elif record.inputs is not None or self.model.inputs:
            order = self._positions("input", self.model.inputs, archive.inputs)
            record = replace(record, inputs=np.asarray(record.inputs)[:, order])
        with reading(self.path):
            return run_of(self.name, record, layout, self.model.inputs, options)

    @property
    def parameters(self) -> Array:
        if len(self.values) == len(self.model.parameters):
            return np.array(self.values)
        options = DataOptions.model_validate_json(self.model.options)
        return self._parameters(open_archive(self.path, options))

    def _parameters(self, archive: Archive) -> Array:
        own = self.model.parameters[len(self.values) :]
        positions = self._positions("parameter", own, archive.parameters)
        return np.append(self.values, archive.records[self.index].parameters[positions])

    def _positions(
        self, kind: str, wanted: Sequence[Variable], found: Sequence[Variable]
    ) -> list[int]:
        names = [variable.name for variable in found]
        matches = [match_name(variable.name, names) for variable in wanted]
        if None in matches:
            raise PodstepError(
                f"{self.path} has no {kind} `{wanted[matches.index(None)].name}`, which "
                f"{self.model.path.name} has. All runs need the same {kind}s."
            )
        positions = [names.index(str(match)) for match in matches]
        options = DataOptions.model_validate_json(self.model.options)
        for variable, position in zip(wanted, positions, strict=True):
            if variable.name not in options.units:
                self._check_unit(variable.name, found[position].unit, variable.unit)
        return positions

    def _check_unit(self, name: str, own: str, first: str) -> None:
        if units_differ(own, first):
            raise PodstepError(
                f"Run {self.name}: `{name}` is in {own}, but in {first} in "
                f"{self.model.path.name}. Nothing is converted: save all runs in one unit."
            )

    def _compare(
        self, archive: Archive, layout: Layout, node_names: tuple[str, ...], options: DataOptions
    ) -> None:
        quantities = named_quantities(f"Run {self.name}", archive.quantities, options.fields)
        first = f"Run {self.name}, time {times_of(archive.records[self.index], options)[0]:g}"
        remedy = "All runs must share one mesh: interpolate them onto it, or leave this run out."
        for quantity, field in zip(quantities, layout.fields, strict=True):
            found = (quantity.nodes, quantity.components, quantity.location)
            if found != (field.nodes, field.components, field.location):
                raise PodstepError(
                    f"{first}: field `{field.name}` has {found[0]} x {found[1]} {found[2]} values, "
                    f"but {field.nodes} x {field.components} {field.location} values in "
                    f"{self.model.path.name}. {remedy}"
                )
            if quantity.name != field.name:
                raise PodstepError(
                    f"{first}: `{quantity.name}` is `{field.name}` in {self.model.path.name}. "
                    "Use one name."
                )
            if field.name not in options.units:
                self._check_unit(field.name, quantity.unit, field.unit)
        if options.time_unit is None and options.dt is None:
            self._check_unit("time", archive.time_unit, layout.time_unit)
        for name, other_name in zip(archive.node_names, node_names, strict=False):
            if name != other_name:
                raise PodstepError(
                    f"{first}: column `{name}` stands where {self.model.path.name} has "
                    f"`{other_name}`. Give all runs the same columns, in the same order."
                )
        if options.mesh is None and archive.mesh is not None and layout.mesh is not None:
            mesh, other = archive.mesh, layout.mesh
            if difference := cell_difference(mesh, other) or point_difference(mesh, other):
                raise PodstepError(
                    f"{first}: the mesh of field `{layout.fields[0].name}` is not that of "
                    f"{self.model.path.name}: {difference}. {remedy}"
                )


@dataclass(frozen=True, eq=False)
class ArrayCase:
    """One run of arrays that the caller holds."""

    name: str
    record: Record
    layout: Layout
    inputs: tuple[Variable, ...]
    options: DataOptions
    role: None = None

    def key(self) -> None:
        return None

    @property
    def parameters(self) -> Array:
        return self.record.parameters

    def load(self) -> FullRun:
        return run_of(self.name, self.record, self.layout, self.inputs, self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker gets this run alone, and not the arrays of all runs that the record refers to.
        found = self.record.read(self.layout.fields)
        record = replace(self.record, read=partial(_already_read, found))
        return ArrayCase, (self.name, record, self.layout, self.inputs, self.options)


def _already_read(found: Reading, fields: Sequence[Field]) -> Reading:
    return found


@lru_cache(maxsize=1)
def _shared_layout(model: Model) -> tuple[Layout, tuple[str, ...]]:
    """Return the layout, and the names of the nodes if they have any."""
    options = DataOptions.model_validate_json(model.options)
    archive = open_archive(model.path, options)
    return layout_in(str(model.path), archive, options), archive.node_names


def layout_in(
    place: str, archive: Archive, options: DataOptions, given: Mesh | None = None
) -> Layout:
    """Return the layout of the fields that the options name, on any mesh that is `given`."""
    fields = stacked(named_quantities(place, archive.quantities, options.fields), options.units)
    mesh, volumes = archive.mesh, archive.volumes
    if options.mesh is not None:
        given = read_mesh(options.mesh)
    if given is not None:
        mesh, volumes = given, None
        counts = {len(mesh.cell_types): "cell", len(mesh.points): "point"}
        if odd := [field for field in fields if field.nodes not in counts]:
            raise PodstepError(
                f"{options.mesh or 'The mesh'} has {len(mesh.points)} points and "
                f"{len(mesh.cell_types)} cells, but field `{odd[0].name}` has {odd[0].nodes} "
                "values. Give the solver's own mesh."
            )
        fields = tuple(
            field if counts[field.nodes] == "point" else replace(field, location="cell")
            for field in fields
        )
    time_unit = archive.time_unit if options.time_unit is None else options.time_unit
    if options.mass is not None:
        return layout_of(fields, mesh, read_mass(options.mass), time_unit=time_unit)
    if archive.weights is None:
        return layout_of(fields, mesh, volumes=volumes, time_unit=time_unit)
    layout = layout_of(fields, mesh, checked_mass(archive.weights, place), time_unit=time_unit)
    diagonal = archive.weights.nnz == archive.weights.shape[0]
    return replace(layout, weights_origin="given weights") if diagonal else layout


def times_of(record: Record, options: DataOptions) -> Array:
    if options.dt is None:
        return np.array(record.times, dtype=np.float64)
    return np.arange(len(record.times), dtype=np.float64) * options.dt


def run_of(
    name: str, record: Record, layout: Layout, inputs: Sequence[Variable], options: DataOptions
) -> FullRun:
    """Read a record's snapshots, and check them."""
    times = times_of(record, options)
    signals: Array = np.empty((len(times), 0))
    if record.inputs is not None:
        signals = one_row_a_time(f"Run {name}", record.inputs, inputs, len(times))
    found = record.read(layout.fields)
    if found.steps is not None:
        times, signals = times[found.steps], signals[found.steps]
    notes = (*record.notes, *(f"Run {name}: {note}" for note in found.notes))
    return checked(FullRun(name, layout, record.parameters, times, signals, found.snapshots, notes))
