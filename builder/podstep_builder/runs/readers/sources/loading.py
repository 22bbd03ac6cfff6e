"""From what a file holds to a layout, and to a run that is checked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.checks import at_steps, checked
from podstep_builder.runs.meshes.blocks import rearranged
from podstep_builder.runs.meshes.matching import renumbering, same_cells
from podstep_builder.runs.meshes.weights import checked_mass, layout_of
from podstep_builder.runs.readers.archive import Archive, SavedRun
from podstep_builder.runs.readers.matrices import read_mass
from podstep_builder.runs.readers.mesh_files import read_mesh
from podstep_builder.runs.readers.sources.selection import named_quantities, stacked
from podstep_builder.runs.readers.tables.signals import one_row_a_time
from podstep_builder.runs.run import FullRun, Layout, Variable
from podstep_builder.study.data import DataOptions


def layout_in(
    place: str, archive: Archive, options: DataOptions, given: Mesh | None = None
) -> Layout:
    """Return the layout of the fields that the options name, on any mesh that is `given`."""
    fields = stacked(named_quantities(place, archive.quantities, options.fields), options.units)
    mesh, volumes = archive.mesh, archive.volumes
    if options.mesh is not None:
        given = read_mesh(options.mesh)
    if given is not None:
        fields = located(fields, given, options)
        mesh, volumes = _numbered_as(given, mesh, place), None
    time_unit = archive.time_unit if options.time_unit is None else options.time_unit
    if options.mass is not None:
        return layout_of(fields, mesh, read_mass(options.mass), time_unit=time_unit)
    if archive.weights is None:
        return layout_of(fields, mesh, volumes=volumes, time_unit=time_unit)
    layout = layout_of(fields, mesh, checked_mass(archive.weights, place), time_unit=time_unit)
    diagonal = archive.weights.nnz == archive.weights.shape[0]
    return replace(layout, weights_origin="given weights") if diagonal else layout


def _numbered_as(given: Mesh, own: Mesh | None, place: str) -> Mesh:
    """Where data has points of its own, those say which value belongs where."""
    if own is None or len(own.points) != len(given.points):
        return given
    if (points := renumbering(given, own, "point")) is None:
        if not same_cells(given, own):
            raise PodstepError(f"{place}: its points are not those of the mesh. Give its own mesh.")
        return given
    cells = renumbering(given, own, "cell")
    return rearranged(given, points, np.arange(given.count("cell")) if cells is None else cells)


def located(fields: tuple[Field, ...], mesh: Mesh, options: DataOptions) -> tuple[Field, ...]:
    """Put each field on the points or the cells of a mesh that the user gave."""
    counts = {len(mesh.cell_types): "cell", len(mesh.points): "point"}
    if odd := [field for field in fields if field.nodes not in counts]:
        raise PodstepError(
            f"{options.mesh or 'The mesh'} has {len(mesh.points)} points and "
            f"{len(mesh.cell_types)} cells, but field `{odd[0].name}` has {odd[0].nodes} "
            "values. Give the solver's own mesh."
        )
    return tuple(f if counts[f.nodes] == "point" else replace(f, location="cell") for f in fields)


def times_of(saved: SavedRun, options: DataOptions) -> Array:
    if options.dt is None:
        return np.array(saved.times, dtype=np.float64)
    return np.arange(len(saved.times), dtype=np.float64) * options.dt


def inputs_of(name: str, saved: SavedRun, inputs: Sequence[Variable]) -> Array:
    """Return (times, inputs)."""
    if saved.inputs is None:
        return np.empty((len(saved.times), 0))
    return one_row_a_time(f"Run {name}", saved.inputs, inputs, len(saved.times))


def run_of(
    name: str, saved: SavedRun, layout: Layout, inputs: Sequence[Variable], options: DataOptions
) -> FullRun:
    """Read a run's snapshots, and check them."""
    times = times_of(saved, options)
    signals = inputs_of(name, saved, inputs)
    found = saved.read(layout.fields)
    if found.steps is not None:
        times, signals = times[found.steps], signals[found.steps]
    notes = (*saved.notes, *(f"Run {name}: {note}" for note in found.notes))
    snapshots = found.snapshots
    if options.missing is not None:
        # A file in single precision holds -999.9 as another number.
        with np.errstate(over="ignore"):
            marks = options.missing, float(np.float32(options.missing))
        snapshots = np.where(np.isin(snapshots, marks), np.nan, snapshots)
    run = FullRun(name, layout, saved.parameters, times, signals, snapshots, notes, found.lost)
    return checked(at_steps(run, np.array([len(times) - 1])) if options.steady else run)
