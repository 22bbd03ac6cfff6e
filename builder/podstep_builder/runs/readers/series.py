"""One run from a format that stores each time apart, with the mesh and whatever else it likes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.space.mesh import POSITION
from podstep_builder.runs.checks import increasing_steps
from podstep_builder.runs.meshes.cells import padded
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.readers.archive import Archive, Quantity, SavedRun
from podstep_builder.runs.readers.instant import Instant, InstantReader, Key
from podstep_builder.runs.readers.series_values import Series
from podstep_builder.text import split_unit

_BOOKKEEPING = re.compile(
    r"vtk[A-Z].*|ObjectId|UserI[dD]s?|(Global|Pedigree)(Node|Element|Cell|Point)?_?Ids?|TimeValue"
    r"|(?i:bulk_(node|elem|element|face)_ids|(cell|point|patch|proc|processor)_?id|mpi_?rank)"
)


def series_archive(
    place: str,
    times: Sequence[float] | Array,
    read: InstantReader,
    notes: tuple[str, ...] = (),
    run_notes: tuple[str, ...] = (),
) -> Archive:
    if not len(times):
        raise PodstepError(f"{place} has no times. Save the solution at every time step.")
    times = np.asarray(times, dtype=np.float64)
    steps, restart = increasing_steps(times, "/".join(Path(place).parts[-2:]))
    first = read(int(steps[0]), None)
    last = read(int(steps[-1]), None) if len(steps) > 1 else first
    main, moves = _main_instant(first, last, steps[1:-1].tolist(), read)
    # Derived fields are often not written with the initial condition.
    found, later = _quantities(first), _quantities(last)
    # And an initial condition may be in whole numbers, unlike what comes of it.
    found = later | {k: (*q[:2], q[2] and later.get(k, q)[2]) for k, q in found.items()}
    if main.mesh and main is not first:
        found = {key: (main.mesh.count(key[0]), q[1], q[2]) for key, q in found.items()}
    if main.mesh and POSITION not in (name for _, name in found):
        found["point", POSITION] = (len(main.mesh.points), main.mesh.points.shape[1], not moves)
    keys: dict[str, Key] = {}
    quantities = []
    for key, (nodes, components, on_request) in sorted(
        found.items(), key=lambda i: (i[0][1] == POSITION, i[0][0] == "cell")
    ):
        name, unit = split_unit(key[1]) if key[1].endswith("]") else (key[1], "")
        if name in keys:
            on_request |= keys[name][1] == key[1]
            name = f"{name}_cell" if keys[name][1] == key[1] else key[1]
        keys[name] = key
        quantities.append(Quantity(name, nodes, components, key[0], unit, on_request))
    series = Series(place, times[steps], steps, read, keys, main.mesh)
    saved = SavedRun(
        "", series.times, series.snapshots, survey=series.survey, notes=run_notes + restart
    )
    return Archive(tuple(quantities), (saved,), mesh=main.mesh, volumes=main.volumes, notes=notes)


def _main_instant(
    first: Instant, last: Instant, between: list[int], read: InstantReader
) -> tuple[Instant, bool]:
    """Return the instant whose mesh serves all, the first or the finest, and whether it moves."""
    if (mesh := first.mesh) is None:
        return first, False
    # A motion that comes back to its start shows only in between.
    later = [last, *(read(step, ()) for step in between[:1])]
    meshes = [instant.mesh or mesh for instant in later]
    if all(len(other.points) == len(mesh.points) for other in meshes):
        moves = any(Transfer(other, mesh).kind == "moved" for other in meshes)
        dimension = max(other.points.shape[1] for other in meshes)
        if dimension > mesh.points.shape[1]:
            first = replace(first, mesh=replace(mesh, points=padded(mesh.points, dimension)))
        return first, moves

    def size(instant: Instant) -> int:
        return len((instant.mesh or mesh).points)

    sizes = {step: size(read(step, ())) for step in between}
    finest = [read(max(sizes, key=sizes.__getitem__), None)] if sizes else []
    return max([first, last, *finest], key=size), False


def _quantities(instant: Instant) -> dict[Key, tuple[int, int, bool]]:
    return {
        key: (
            len(values),
            values.size // len(values),
            values.dtype.kind not in "fc" or key in instant.parts,
        )
        for key, values in instant.values.items()
        if values.size and values.dtype.kind in "fciub" and not _BOOKKEEPING.fullmatch(key[1])
    }
