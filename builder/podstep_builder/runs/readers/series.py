"""One run from a format that stores each time apart, with the mesh and whatever else it likes."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.variables import Field
from podstep_builder.runs.checks import increasing_steps
from podstep_builder.runs.meshes.blocks import cell_difference, mesh_difference
from podstep_builder.runs.readers.archive import (
    Archive,
    Quantity,
    Reading,
    SavedRun,
    Survey,
    allocate,
)
from podstep_builder.text import split_unit

Location = Literal["point", "cell"]
Key = tuple[Location, str]

LOCATIONS: tuple[Location, ...] = ("point", "cell")
_TIMES_SURVEYED = 32
_ROUNDING = 1e-14
_BOOKKEEPING = re.compile(
    r"vtk[A-Z].*|ObjectId|(Global|Pedigree)(Node|Element|Cell|Point)?_?Ids?|TimeValue"
    r"|(?i:bulk_(node|elem|element|face)_ids|(cell|point|patch|proc|processor)_?id|mpi_?rank)"
)


@dataclass(frozen=True, eq=False)
class Instant:
    """What a file holds at one time."""

    values: Mapping[Key, NDArray[Any]]
    """Each (nodes,) or (nodes, components)."""
    mesh: Mesh | None
    volumes: Array | None = None
    parts: Collection[Key] = ()
    """The values that are also components of others."""
    time: float | None = None
    """Where a file of one snapshot gives it."""


InstantReader = Callable[[int, Collection[Key] | None], Instant]
"""Takes a step, and what is wanted of it or None for all. It may give more, or lack some."""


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
    found = _quantities(first)
    if len(steps) > 1:
        # Derived fields are often not written with the initial condition.
        last = _quantities(read(int(steps[-1]), None))
        # And an initial condition may be in whole numbers, unlike what comes of it.
        found = last | {k: (*q[:2], q[2] and last.get(k, q)[2]) for k, q in found.items()}
    keys: dict[str, Key] = {}
    quantities = []
    for key, (nodes, components, on_request) in sorted(
        found.items(), key=lambda i: i[0][0] == "cell"
    ):
        name, unit = split_unit(key[1]) if key[1].endswith("]") else (key[1], "")
        if name in keys:
            on_request |= keys[name][1] == key[1]
            name = f"{name}_cell" if keys[name][1] == key[1] else key[1]
        keys[name] = key
        quantities.append(Quantity(name, nodes, components, key[0], unit, on_request))
    series = _Series(place, times[steps], steps, read, keys, first.mesh)
    saved = SavedRun(
        "", series.times, series.snapshots, survey=series.survey, notes=run_notes + restart
    )
    return Archive(tuple(quantities), (saved,), mesh=first.mesh, volumes=first.volumes, notes=notes)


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


@dataclass(frozen=True, eq=False)
class _Series:
    place: str
    times: Array
    steps: Indices
    read: InstantReader
    keys: Mapping[str, Key]
    mesh: Mesh | None

    def snapshots(self, fields: Sequence[Field]) -> Reading:
        keys = [self.keys[field.name] for field in fields]
        snapshots = allocate(self.place, (len(self.times), fields[-1].stop))
        kept: list[int] = []
        missing: dict[str, float] = {}
        moves = False
        for index, time in enumerate(self.times):
            instant = self.read(int(self.steps[index]), keys)
            at = f"{self.place}, time {time:g}"
            moves |= self._has_moved(at, instant.mesh, fields[0])
            lacking = [
                f.name for f, key in zip(fields, keys, strict=True) if key not in instant.values
            ]
            if lacking:
                missing.setdefault(lacking[0], time)
                continue
            for field, key in zip(fields, keys, strict=True):
                snapshots[len(kept), field.rows] = _entries(at, field, instant.values[key])
            kept.append(index)
        notes = [
            f"`{name}` is missing at time {time:g}, so only the {len(kept)} of "
            f"{len(self.times)} times that have every field are used."
            for name, time in missing.items()
        ]
        if missing and len(kept) < 2:
            raise PodstepError(f"{self.place}: {notes[0]} Choose other fields with --field.")
        if moves:
            notes.append(
                "the mesh moves. Values follow its nodes, which are shown as at the start."
            )
        return Reading(snapshots[: len(kept)], np.array(kept), tuple(notes))

    def survey(self, names: Sequence[str]) -> Survey:
        last = len(self.times) - 1
        spread = np.linspace(0, last, _TIMES_SURVEYED).astype(int)
        earlier: dict[str, NDArray[Any]] = {}
        static, incomplete = set(names), set()
        for visited, index in enumerate(dict.fromkeys([0, last, min(1, last), *spread])):
            if not static and visited > 2:
                break
            instant = self.read(
                int(self.steps[index]), [self.keys[n] for n in names if n in self.keys]
            )
            for name in names:
                if name not in self.keys or (values := instant.values.get(self.keys[name])) is None:
                    incomplete.add(name)
                elif name in static and not _same(earlier.setdefault(name, values), values):
                    static.discard(name)
        return Survey(frozenset(names) - static, frozenset(incomplete))

    def _has_moved(self, at: str, mesh: Mesh | None, field: Field) -> bool:
        if mesh is None or self.mesh is None or mesh is self.mesh:
            return False
        if difference := cell_difference(mesh, self.mesh):
            raise PodstepError(
                f"{at}: the mesh of field `{field.name}` {difference} as at the start. "
                "Turn adaptive meshing off, or interpolate onto one mesh."
            )
        return mesh_difference(mesh, self.mesh) is not None


def _same(values: NDArray[Any], others: NDArray[Any]) -> bool:
    """Whether they differ by no more than a solver's rounding."""
    if values.shape != others.shape:
        return False
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    return np.allclose(values, others, rtol=0, atol=_ROUNDING * size, equal_nan=True)


def _entries(at: str, field: Field, values: NDArray[Any]) -> NDArray[Any]:
    if values.size != field.stop - field.start:
        raise PodstepError(
            f"{at}: field `{field.name}` has {values.size} values, where other times have "
            f"{field.stop - field.start}. Save every time on one mesh."
        )
    if np.iscomplexobj(values) and values.imag.any():
        raise PodstepError(
            f"{at}: field `{field.name}` is complex. "
            "Save the real and imaginary parts as two fields."
        )
    return values.real.ravel()
