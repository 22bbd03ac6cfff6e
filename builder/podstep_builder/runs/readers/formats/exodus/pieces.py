"""One Exodus file: a whole run, or one processor's piece of it."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import cell_block, flattened, mesh_from_blocks, with_regions
from podstep_builder.runs.meshes.cells import LOCATIONS, Location
from podstep_builder.runs.readers.containers.stored import Arrays
from podstep_builder.runs.readers.formats.exodus.regions import regions_in, texts_in
from podstep_builder.runs.readers.formats.exodus.variables import vectors_among
from podstep_builder.runs.readers.instant import Instant, Key, Keys

PIECE = re.compile(r"(.+\.(?:e|exo|ex2)(?:-s\d+)?)\.(\d+)\.(\d+)", re.IGNORECASE)
BLOCKS: Key = ("cell", "ObjectId")
"""The block of each cell, under a name that is taken for no field."""

_UNWRITTEN = 9.9692099683868690e36
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR", "NOD", "POI"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "TET": "tetra", "HEX": "hexahedron"},
    **{"WED": "wedge", "PYR": "pyramid"},
}
_SHELLS = {2: "line", 3: "triangle", 6: "triangle", 7: "triangle"}
# Exodus lists the middles of the upright edges before those of the top face, and VTK after them.
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]
_WEDGE = [*range(9), 12, 13, 14, 9, 10, 11, 15, 16, 17]


@dataclass(frozen=True, eq=False)
class Piece:
    variables: Arrays
    place: str

    @cached_property
    def times(self) -> Array:
        times = self._whole("time_whole") if "time_whole" in self.variables else np.empty(0)
        # A solver that was stopped leaves the last step reserved but not written.
        return times[: np.count_nonzero(times < _UNWRITTEN / 2)]

    @cached_property
    def blocks(self) -> dict[int, int]:
        """The number of cells in each block that has any."""
        found = (re.fullmatch(r"connect(\d+)", name) for name in self.variables)
        numbers = sorted(int(match[1]) for match in found if match)
        return {number: self.variables[f"connect{number}"].shape[0] for number in numbers}

    @cached_property
    def mesh(self) -> Mesh:
        if "coord" in self.variables:
            points = self._whole("coord").T
        else:
            axes = [f"coord{axis}" for axis in "xyz" if f"coord{axis}" in self.variables]
            points = np.column_stack([self._whole(axis) for axis in axes])
        alone = not PIECE.fullmatch(self.place)
        blocks = [self._cells(number) for number in self.blocks]
        mesh = mesh_from_blocks(self.place, flattened(points) if alone else points, blocks)
        return with_regions(mesh, regions_in(self.place, self.variables, mesh, self.blocks))

    @cached_property
    def ids(self) -> dict[Location, Indices]:
        names = zip(LOCATIONS, ("node_num_map", "elem_num_map"), strict=True)
        return {
            at: self._whole(name).astype(np.int64) for at, name in names if name in self.variables
        }

    @cached_property
    def scalars(self) -> dict[Key, int]:
        """The number of each variable, from 1."""
        return {
            (location, name): number
            for location, names in zip(LOCATIONS, ("name_nod_var", "name_elem_var"), strict=True)
            for number, name in enumerate(texts_in(self.place, self.variables, names), 1)
        }

    @cached_property
    def groups(self) -> dict[Key, list[Key]]:
        return vectors_among(list(self.scalars))

    def instant(self, step: int, keys: Keys) -> Instant:
        values = {
            key: np.column_stack([self._scalar(part, step) for part in parts])
            for key, parts in self.groups.items()
            if keys is None or key in keys
        }
        values[BLOCKS] = (
            np.repeat(list(self.blocks), list(self.blocks.values())) if self.blocks else np.empty(0)
        )
        parts = {part for group in self.groups.values() if group[1:] for part in group}
        return Instant(values, self.mesh, parts=parts, ids=self.ids)

    def _scalar(self, key: Key, step: int) -> NDArray[Any]:
        number = self.scalars[key]
        if key[0] == "cell":
            names = {f"vals_elem_var{number}eb{b}": size for b, size in self.blocks.items()}
            values = np.concatenate(
                [
                    self.variables[name].read((step,))
                    if name in self.variables
                    else np.full(size, np.nan)
                    for name, size in names.items()
                ]
            )
        elif "vals_nod_var" in self.variables:
            values = self.variables["vals_nod_var"].read((step, number - 1))
        else:
            values = self.variables[f"vals_nod_var{number}"].read((step,))
        return np.where(values == _UNWRITTEN, np.nan, values)

    def _cells(self, block: int) -> tuple[int, Indices]:
        kind = str(self._whole(f"connect{block}/@elem_type").astype(str).item()).upper()
        cells = self._whole(f"connect{block}").astype(np.int64) - 1
        cells = cells.reshape(len(cells), -1)
        count = cells.shape[1]
        shape = _SHELLS.get(count, "quad") if kind[:3] == "SHE" else _SHAPES.get(kind[:3], kind)
        if shape == "hexahedron" and count in (20, 27):
            cells = cells[:, _HEXAHEDRON[:count]]
        if shape == "wedge" and count in (15, 18):
            cells = cells[:, _WEDGE[:count]]
        return cell_block(self.place, shape, cells)

    def _whole(self, name: str) -> NDArray[Any]:
        return self.variables[name].whole(self.place)
