"""A run that is yet to be read, from a file or from arrays."""

import dataclasses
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
from podstep.variables import Field
from podstep_builder.runs.layouts import REMEDY, is_alike, layout_difference
from podstep_builder.runs.readers.archive import Archive, Reading, SavedRun
from podstep_builder.runs.readers.damage import reading, stamp
from podstep_builder.runs.readers.opening import files_of, open_archive
from podstep_builder.runs.readers.sources.loading import (
    inputs_of,
    layout_in,
    located,
    run_of,
    times_of,
)
from podstep_builder.runs.readers.sources.selection import named_quantities, stacked
from podstep_builder.runs.readers.tables.signals import inputs_at
from podstep_builder.runs.run import FullRun, Layout, Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import match_name, units_differ

_READER_VERSION = 3
"""Raised when the same files come to be read differently, so that cached runs are read again."""


@dataclass(frozen=True)
class Reference:
    """What all the runs of a source share. The layout is that of one file, and is read from it."""

    path: Path
    stamp: str
    """Of its files and the options."""
    options: DataOptions = dataclasses.field(compare=False)
    """With the fields and all that was recognised filled in."""
    parameters: tuple[Variable, ...]
    inputs: tuple[Variable, ...]


@dataclass(frozen=True)
class FileCase:
    """One run of a file. It holds only names and a few numbers."""

    name: str
    reference: Reference
    path: Path
    index: int
    runs: int
    """How many runs the file should have."""
    values: tuple[float, ...] = ()
    """The first parameters, as a table of runs gives them. The file gives the rest."""
    signals: Path | None = None
    role: None = None

    def key(self) -> str:
        options = self.reference.options
        with reading(self.path):
            files = files_of(self.path)
        files += [path for path in (self.signals, options.mass, options.mesh) if path]
        inputs = [(signal.name, signal.interpolation) for signal in self.reference.inputs]
        parameters = [parameter.name for parameter in self.reference.parameters]
        facts = [_READER_VERSION, self.name, options.model_dump_json(), self.index, self.values]
        return hashlib.sha256(
            json.dumps([*facts, parameters, inputs, stamp(files)]).encode()
        ).hexdigest()

    def load(self) -> FullRun:
        options = self.reference.options
        layout, node_names = _shared_layout(self.reference)
        archive = open_archive(self.path, options)
        if len(archive.runs) != self.runs:
            raise PodstepError(
                f"{self.path} holds {len(archive.runs)} runs, where {self.runs} was expected "
                f"from {self.reference.path.name}. Give each run a file of its own."
            )
        if self.path != self.reference.path or archive.runs[self.index].own:
            layout = self._layout(archive.as_seen_by(self.index), layout, node_names)
        saved = replace(self._with_inputs(archive), parameters=self._parameters(archive))
        with reading(self.path):
            return run_of(self.name, saved, layout, self.reference.inputs, options)

    @property
    def inputs(self) -> Array:
        archive = open_archive(self.path, self.reference.options)
        return inputs_of(self.name, self._with_inputs(archive), self.reference.inputs)

    @property
    def parameters(self) -> Array:
        if len(self.values) == len(self.reference.parameters):
            return np.array(self.values)
        return self._parameters(open_archive(self.path, self.reference.options))

    def _with_inputs(self, archive: Archive) -> SavedRun:
        saved, wanted = archive.runs[self.index], self.reference.inputs
        if self.signals is not None:
            times = times_of(saved, self.reference.options)
            unit = _shared_layout(self.reference)[0].time_unit
            inputs, notes = inputs_at(self.signals, wanted, times, unit)
            return replace(saved, inputs=inputs, notes=saved.notes + notes)
        if saved.inputs is None and not wanted:
            return saved
        order = self._positions("input", wanted, archive.inputs)
        return replace(saved, inputs=np.asarray(saved.inputs)[:, order])

    def _parameters(self, archive: Archive) -> Array:
        own = self.reference.parameters[len(self.values) :]
        positions = self._positions("parameter", own, archive.parameters)
        return np.append(self.values, archive.runs[self.index].parameters[positions])

    def _positions(
        self, kind: str, wanted: Sequence[Variable], found: Sequence[Variable]
    ) -> list[int]:
        names = [variable.name for variable in found]
        matches = [match_name(variable.name, names) for variable in wanted]
        if None in matches:
            raise PodstepError(
                f"{self.path} has no {kind} `{wanted[matches.index(None)].name}`, which "
                f"{self.reference.path.name} has. All runs need the same {kind}s."
            )
        positions = [names.index(str(match)) for match in matches]
        for variable, position in zip(wanted, positions, strict=True):
            own, unit = found[position].unit, variable.unit
            if variable.name not in self.reference.options.units and units_differ(own, unit):
                raise PodstepError(
                    f"Run {self.name}: `{variable.name}` is in {own}, but in {unit} in "
                    f"{self.reference.path.name}. Nothing is converted: save all runs in one unit."
                )
        return positions

    def _layout(self, archive: Archive, layout: Layout, node_names: tuple[str, ...]) -> Layout:
        """Return the reference's layout, or the run's own if only its mesh differs."""
        place, options = f"Run {self.name}", self.reference.options
        fields = stacked(named_quantities(place, archive.quantities, options.fields), options.units)
        if options.mesh and layout.mesh:
            fields = located(fields, layout.mesh, options)
        time_unit = archive.time_unit if options.time_unit is None and options.dt is None else ""
        own = Layout(fields, (), "uniform", None if options.mesh else archive.mesh, time_unit)
        if difference := layout_difference(own, layout):
            raise PodstepError(
                f"{place} does not match {self.reference.path.name}: {difference}. {REMEDY}"
            )
        for name, other_name in zip(archive.node_names, node_names, strict=False):
            if name != other_name:
                raise PodstepError(
                    f"{place}: column `{name}` stands where {self.reference.path.name} has "
                    f"`{other_name}`. Give all runs the same columns, in the same order."
                )
        if options.mesh and archive.mesh:
            return layout_in(place, archive, options)
        return layout if is_alike(own, layout) else layout_in(place, archive, options)


@dataclass(frozen=True, eq=False)
class ArrayCase:
    """One run of arrays that the caller holds."""

    name: str
    saved: SavedRun
    layout: Layout
    declared: tuple[Variable, ...]
    options: DataOptions
    role: None = None

    def key(self) -> None:
        return None

    @property
    def parameters(self) -> Array:
        return self.saved.parameters

    @property
    def inputs(self) -> Array:
        return inputs_of(self.name, self.saved, self.declared)

    def load(self) -> FullRun:
        return run_of(self.name, self.saved, self.layout, self.declared, self.options)

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker gets this run alone, and not the arrays of all runs that its reader refers to.
        found = self.saved.read(self.layout.fields)
        saved = replace(self.saved, read=partial(_already_read, found))
        return ArrayCase, (self.name, saved, self.layout, self.declared, self.options)


def _already_read(found: Reading, fields: Sequence[Field]) -> Reading:
    return found


@lru_cache(maxsize=1)
def _shared_layout(reference: Reference) -> tuple[Layout, tuple[str, ...]]:
    """Return the layout, and the names of the nodes if they have any."""
    archive = open_archive(reference.path, reference.options)
    return layout_in(str(reference.path), archive, reference.options), archive.node_names
