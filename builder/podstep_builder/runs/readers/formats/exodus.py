"""Exodus II, read straight from its netCDF.

VTK's reader fills a file that is cut short with zeros, and changes the order of the nodes.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Indices
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.blocks import cell_block, flattened, mesh_from_blocks
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.netcdf import Variables
from podstep_builder.runs.readers.containers.sample import Sample, arrays_in
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import LOCATIONS, Instant, Key, series_archive
from podstep_builder.study.data import DataOptions

_PIECE = re.compile(r"(.+\.(?:e|exo|ex2))\.(\d+)\.(\d+)", re.IGNORECASE)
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
_COMPONENTS = (
    ("xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"),
    ("xx", "yy", "zz", "xy", "yz", "zx"),
    ("xx", "yy", "zz", "xy", "yz", "xz"),
    ("xx", "xy", "yx", "yy"),
    ("xx", "yy", "zz", "xy"),
    ("xx", "yy", "xy"),
    ("x", "y", "z"),
    ("x", "y"),
    ("r", "z"),
)


def recognises(sample: Sample) -> bool:
    if sample.start.startswith(b"CDF"):
        return b"num_dim" in sample.start and b"num_nodes" in sample.start
    return {"time_whole", "connect1"} <= sample.roots


def files(path: Path) -> list[Path]:
    """Return the file, or all of `out.e.4.0` to `out.e.4.3` for one of a parallel run."""
    if (found := _PIECE.fullmatch(path.name)) is None:
        return [path]
    base, count, own = found.groups()
    return [
        path.with_name(f"{base}.{count}.{i:0{len(own)}}") for i in range(min(int(count), 2**17))
    ]


def read(path: Path, options: DataOptions) -> Archive:
    pieces = [_Piece(arrays_in(file), str(file)) for file in files(path)]
    if not {"coord", "coordx"} & pieces[0].variables.keys():
        raise PodstepError(f"{path} has no coordinates, so it is not an Exodus file.")
    clock = pieces[0].variables.get("time_whole")
    times = clock.whole(str(path)) if clock else np.empty(0)
    # A solver that was stopped leaves the last step reserved but not written.
    times = times[: np.count_nonzero(times < _UNWRITTEN / 2)]

    def instant(step: int, keys: Collection[Key] | None) -> Instant:
        instants = [piece.instant(step, keys) for piece in pieces]
        return merged(instants) if len(instants) > 1 else instants[0]

    notes = list(pieces[0].notes)
    if path.with_name(f"{path.name}-s002").exists():
        notes.append(f"{path.name} goes on with another mesh in -s002, which is left out.")
    return series_archive(str(path), times, instant, tuple(notes))


@dataclass(frozen=True, eq=False)
class _Piece:
    variables: Variables
    place: str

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
        alone = not _PIECE.fullmatch(self.place)
        blocks = [self._cells(number) for number in self.blocks]
        return mesh_from_blocks(self.place, flattened(points) if alone else points, blocks)

    @cached_property
    def scalars(self) -> dict[Key, int]:
        """The number of each variable, from 1."""
        return {
            (location, row.tobytes().partition(b"\0")[0].decode(errors="replace").strip()): number
            for location, names in zip(LOCATIONS, ("name_nod_var", "name_elem_var"), strict=True)
            if names in self.variables
            for number, row in enumerate(self._whole(names), 1)
        }

    @cached_property
    def groups(self) -> dict[Key, list[Key]]:
        """Exodus has only scalars: `disp_x` and `disp_y` are the vector `disp`."""
        groups: dict[Key, list[Key]] = {}
        taken: set[Key] = set()
        for endings in _COMPONENTS:
            for location, name in self.scalars:
                stem, ending = name[: -len(endings[0])], name[-len(endings[0]) :]
                spelt = [e.upper() if ending.isupper() else e for e in endings]
                parts: list[Key] = [(location, stem + e) for e in spelt]
                key = (location, stem.rstrip("_- "))
                free = key[1] and key not in self.scalars and key not in groups
                if ending == spelt[0] and free and set(parts) <= self.scalars.keys() - taken:
                    groups[key] = parts
                    taken.update(parts)
        groups |= {key: [key] for key in self.scalars}
        return dict(sorted(groups.items(), key=lambda group: self.scalars[group[1][0]]))

    @property
    def notes(self) -> Sequence[str]:
        return [
            f"`{name}` is not defined on every block of {self.place}, and is 0 on the others."
            for (location, name), number in self.scalars.items()
            if location == "cell"
            and any(f"vals_elem_var{number}eb{b}" not in self.variables for b in self.blocks)
        ]

    def instant(self, step: int, keys: Collection[Key] | None) -> Instant:
        values = {
            key: np.column_stack([self._scalar(part, step) for part in parts])
            for key, parts in self.groups.items()
            if keys is None or key in keys
        }
        parts = {part for group in self.groups.values() if group[1:] for part in group}
        return Instant(values, self.mesh, parts=parts)

    def _scalar(self, key: Key, step: int) -> NDArray[Any]:
        number = self.scalars[key]
        if key[0] == "cell":
            names = {f"vals_elem_var{number}eb{b}": size for b, size in self.blocks.items()}
            values = np.concatenate(
                [
                    self.variables[name].read((step,)) if name in self.variables else np.zeros(size)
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
