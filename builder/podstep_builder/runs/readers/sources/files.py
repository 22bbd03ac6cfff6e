"""A data file, a folder or a table of runs as a source of runs."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Literal

import numpy as np

from podstep.errors import PodstepError
from podstep_builder.runs.readers.archive import Archive, SavedRun
from podstep_builder.runs.readers.damage import reading, stamp
from podstep_builder.runs.readers.opening import files_of, open_archive
from podstep_builder.runs.readers.sources.cases import FileCase, Reference
from podstep_builder.runs.readers.sources.run_table import Entry, RunList, runs_listed
from podstep_builder.runs.readers.sources.selection import changing_quantities, named_quantities
from podstep_builder.runs.readers.sources.snapshots import are_snapshots
from podstep_builder.runs.run import FullRun, Source, Variable
from podstep_builder.study.data import DataOptions
from podstep_builder.text import match_name, suggestion
from podstep_builder.text.paths import is_pattern

Interpolations = Mapping[str, Literal["hold", "linear"]]
"""Of some inputs, by name, where a study or a model says more than the options do."""
AS_IN_OPTIONS: Interpolations = MappingProxyType({})

_RUNS_SURVEYED = 5


def open_data(
    path: Path | str,
    options: DataOptions | None = None,
    interpolations: Interpolations = AS_IN_OPTIONS,
) -> Source:
    """Return the runs in a file, a folder or a table of runs. Each is read when it is loaded."""
    path, options = Path(path).absolute(), options or DataOptions()
    with reading(path):
        return _source(path, runs_listed(path, options.levels), options, interpolations)


def read_runs(path: Path | str, options: DataOptions | None = None) -> list[FullRun]:
    """Return all the runs in a file, read, each with the notes on the file."""
    source = open_data(path, options)
    runs = (case.load() for case in source.cases)
    return [replace(run, notes=source.notes + run.notes) for run in runs]


def _source(
    path: Path, listing: RunList, options: DataOptions, interpolations: Interpolations
) -> Source:
    first = listing.entries[0].path
    paths, notes = [entry.path for entry in listing.entries], listing.notes
    if listing.inputs:
        options = options.model_copy(update={"inputs": None})
    elif paths[1:] and are_snapshots(paths, options):
        options = options.model_copy(update={"steady": True})
        notes += ("Each file was taken as one steady snapshot. Set `steady = false` if it is not.",)
    archive = open_archive(first, options)
    notes += archive.notes
    if options.inputs and not (archive.inputs or interpolations):
        raise PodstepError(
            f"`{options.inputs[0]}` is named as an input, but {first.name} is not a log. "
            "Give its inputs as an array `inputs`, or in a table of runs with a column `inputs`."
        )
    extras = {key: p.absolute() for key in ("mass", "mesh") if (p := getattr(options, key))}
    options = options.model_copy(update={**archive.recognised, **extras, "file": None})
    if options.fields:
        chosen = named_quantities(str(first), archive.quantities, options.fields)
    else:
        saved_runs = _some_runs(archive, listing.entries, options)
        chosen, left_out = changing_quantities(str(first), archive.quantities, saved_runs)
        notes += left_out
    listed = [parameter.name for parameter in listing.parameters]
    own = [p for p in archive.parameters if match_name(p.name, listed) is None]
    options, parameters, inputs = declared(
        archive,
        [*listing.parameters, *own],
        listing.inputs or archive.inputs,
        options,
        interpolations,
    )
    options = options.model_copy(update={"fields": tuple(quantity.name for quantity in chosen)})
    files = [*files_of(first), *extras.values()]
    reference = Reference(
        first, stamp(files) + options.model_dump_json(), options, parameters, inputs
    )
    cases = []
    for entry in listing.entries:
        # Opening every file would be slow, and is needed only where each has several runs.
        alike = entry.path == first or len(archive.runs) == 1
        held = (archive if alike else open_archive(entry.path, options)).runs
        for index, saved in enumerate(held):
            name = f"{entry.name} ({saved.name})" if len(held) > 1 else entry.name
            cases.append(
                FileCase(name, reference, entry.path, index, len(held), entry.values, entry.signals)
            )
    # The folder is the same in all of them, and only makes them hard to read.
    notes = tuple(note.replace(f"{first.parent}{os.sep}", "") for note in notes)
    return Source(_name(path), parameters, inputs, cases, notes, options.fields * archive.logged)


def declared(
    archive: Archive,
    parameters: Sequence[Variable],
    inputs: Sequence[Variable],
    options: DataOptions,
    interpolations: Interpolations,
) -> tuple[DataOptions, tuple[Variable, ...], tuple[Variable, ...]]:
    """Return the options with their units under exact names, and the variables with those units."""
    known = [named.name for group in (archive.quantities, parameters, inputs) for named in group]
    for name in sorted({p.name for p in parameters} & {i.name for i in inputs}):
        raise PodstepError(f"The data has both a parameter and an input `{name}`. Rename one.")
    units = {}
    for name, unit in options.units.items():
        if (found := match_name(name, known)) is None:
            raise PodstepError(
                f"`units` names `{name}`, which is unknown. {suggestion(name, known)}"
            )
        units[found] = unit

    def interpolation(name: str) -> Literal["hold", "linear"]:
        found = match_name(name, interpolations)
        return options.interpolation if found is None else interpolations[found]

    return (
        options.model_copy(update={"units": units}),
        tuple(replace(p, unit=units.get(p.name, p.unit)) for p in parameters),
        tuple(
            replace(i, unit=units.get(i.name, i.unit), interpolation=interpolation(i.name))
            for i in inputs
        ),
    )


def _some_runs(
    first: Archive, entries: Sequence[Entry], options: DataOptions
) -> Iterator[SavedRun]:
    yield first.runs[0]
    for index in np.unique(np.linspace(0, len(entries) - 1, _RUNS_SURVEYED).astype(int))[1:]:
        yield open_archive(entries[index].path, options).runs[0]


def _name(path: Path) -> str:
    """A table that is just called `runs` is named for its folder."""
    path = path.resolve()
    while is_pattern(path.parent):
        path = path.parent
    stem = path.name if path.is_dir() else path.stem
    plain = stem.lower() in ("runs", "cases", "controldict") or set("*?") & set(stem)
    return (path.parent.name if plain else stem) or "model"
