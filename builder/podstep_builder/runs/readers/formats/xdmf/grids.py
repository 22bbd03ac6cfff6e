"""XDMF 2 and 3: the grids of each time, gathered from collections in time and in space.

VTK's readers crash on the files of DOLFINx and OpenGeoSys.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.checks import increasing_steps
from podstep_builder.runs.meshes.blocks import flattened, with_regions
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.markup import MAX_DEPTH
from podstep_builder.runs.readers.formats.xdmf.elements import (
    function_location,
    function_notes,
    function_values,
    is_function,
)
from podstep_builder.runs.readers.formats.xdmf.items import Document, setting
from podstep_builder.runs.readers.formats.xdmf.mesh import grid_mesh
from podstep_builder.runs.readers.instant import Instant, Key, Keys
from podstep_builder.runs.readers.partitions import GHOSTS, GLOBAL_IDS, merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions

_Nesting = tuple[int, ...]
"""A grid's place in the spatial collections around it."""


def read(path: Path, options: DataOptions) -> Archive:
    document = Document(path)
    notes: list[str] = []
    grids = [
        found
        for domain in document.children(document.root, "Domain")
        for grid in document.children(domain, "Grid")
        for found in _uniform_grids(document, grid, None, (), notes, 0)
    ]
    # Some solvers write a collection for each field, so one time may be spread over several.
    steps: dict[float, dict[_Nesting, list[Any]]] = {}
    for time, piece, grid in grids:
        if time is not None:
            steps.setdefault(time, {}).setdefault(piece, []).append(grid)
    if not steps:
        raise PodstepError(
            f"{path} has no grid with a `Time`. Name the file of results, and not that of the mesh."
        )
    times = sorted(steps)
    reader = _Reader(document, [steps[time] for time in times], grids[0][2])
    last = (grid for grids in steps[times[-1]].values() for grid in grids)
    attributes = (attribute for grid in last for attribute in document.children(grid, "Attribute"))
    losses = dict.fromkeys(
        note for a in filter(is_function, attributes) for note in function_notes(a)
    )
    return series_archive(str(path), times, reader.instant, (*losses,), (*dict.fromkeys(notes),))


def _uniform_grids(
    document: Document,
    grid: Any,
    time: float | None,
    piece: _Nesting,
    notes: list[str],
    depth: int,
) -> Iterator[tuple[float | None, _Nesting, Any]]:
    if depth > MAX_DEPTH:
        raise document.error(grid, f"grids are nested past the limit of {MAX_DEPTH}. Flatten them.")
    inner = list(document.children(grid, "Grid"))
    own = _times(document, grid)
    if not inner or setting(grid, "CollectionType") != "temporal":
        time = own[0] if own else time
        if setting(grid, "GridType", default="uniform") == "uniform" and not inner:
            yield time, piece, grid
        for index, child in enumerate(inner):
            yield from _uniform_grids(document, child, time, (*piece, index), notes, depth + 1)
        return
    steps = []
    for index, child in enumerate(inner):
        given = own[index] if index < len(own) else float(index)
        if found := list(_uniform_grids(document, child, given, piece, notes, depth + 1)):
            steps.append(found)
    kept, restart = increasing_steps(np.array([s[0][0] for s in steps]), document.path.name)
    notes += restart
    for index in kept:
        yield from steps[index]


def _times(document: Document, grid: Any) -> list[float]:
    element = next(document.children(grid, "Time"), None)
    if element is None:
        return []
    if element.get("Value") is not None:
        return [float(element.get("Value").split()[0])]
    values = document.array(next(document.children(element, "DataItem"))).ravel()
    if setting(element, "TimeType", "Type") == "hyperslab":
        values = values[0] + values[1] * np.arange(len(grid))
    return [float(value) for value in values]


@dataclass(eq=False)
class _Reader:
    document: Document
    steps: list[dict[_Nesting, list[Any]]]
    first: Any
    """The grid whose mesh serves those that have none."""
    meshes: dict[_Nesting, tuple[list[Any], Mesh]] = field(default_factory=dict)

    def instant(self, step: int, keys: Keys) -> Instant:
        self.document.renew()
        pieces = self.steps[step]
        instants = [
            self._piece(piece, grids, keys, len(pieces) == 1) for piece, grids in pieces.items()
        ]
        return merged(instants) if len(instants) > 1 else instants[0]

    def _piece(self, piece: _Nesting, grids: list[Any], keys: Keys, alone: bool) -> Instant:
        mesh = self._mesh(piece, grids, alone)
        values: dict[Key, Any] = {}
        for attribute in (a for grid in grids for a in self.document.children(grid, "Attribute")):
            centre, name = setting(attribute, "Center", default="node"), attribute.get("Name", "u")
            if is_function(attribute):
                location = function_location(attribute)
                if location and (keys is None or (location, name) in keys):
                    values[location, name] = function_values(self.document, attribute, mesh)
                continue
            key: Key = ("point" if centre == "node" else "cell", name)
            if centre not in ("node", "cell") or not (
                keys is None or key in keys or name in GHOSTS or GLOBAL_IDS.fullmatch(name)
            ):
                continue
            array = self.document.array(next(self.document.children(attribute, "DataItem")))
            count = mesh.count(key[0])
            if not (count and array.size) or array.size % count:
                raise self.document.error(
                    attribute,
                    f"`{name}` has {array.size} values for {count} {key[0]}s. "
                    "Save all fields on one mesh, or each in a file of its own.",
                )
            values[key] = array.reshape(count, -1)
        ids = {key[0]: v.ravel() for key, v in values.items() if GLOBAL_IDS.fullmatch(key[1])}
        if not alone:
            mesh = with_regions(
                mesh, [(grids[0].get("Name", ""), "cell", np.arange(mesh.count("cell")))]
            )
        return Instant(values, mesh, ids=ids)

    def _mesh(self, piece: _Nesting, grids: list[Any], alone: bool) -> Mesh:
        parts = [
            next((e for g in (*grids, self.first) for e in self.document.children(g, tag)), None)
            for tag in ("Topology", "Geometry")
        ]
        if any(part is None for part in parts):
            raise self.document.error(grids[0], "the grid has no mesh. Write the mesh too.")
        source = [(e.tag, e.items(), e.text) for part in parts for e in part.iter()]  # type: ignore[union-attr]
        if piece not in self.meshes or self.meshes[piece][0] != source:
            mesh = grid_mesh(self.document, *parts)
            mesh = replace(mesh, points=flattened(mesh.points)) if alone else mesh
            self.meshes[piece] = (source, mesh)
        return self.meshes[piece][1]
