"""Exodus II, read straight from its netCDF.

VTK's reader fills a file that is cut short with zeros, and changes the order of the nodes.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.containers.sample import Sample, arrays_in
from podstep_builder.runs.readers.formats.exodus.pieces import BLOCKS, PIECE, Piece
from podstep_builder.runs.readers.formats.exodus.regions import texts_in
from podstep_builder.runs.readers.formats.exodus.variables import outside_blocks
from podstep_builder.runs.readers.instant import Instant, Key, Keys
from podstep_builder.runs.readers.numbering import by_value
from podstep_builder.runs.readers.partitions import merged
from podstep_builder.runs.readers.series import series_archive
from podstep_builder.study.data import DataOptions


def recognises(sample: Sample) -> bool:
    if sample.start.startswith(b"CDF"):
        return b"num_dim" in sample.start and b"num_nodes" in sample.start
    return {"time_whole", "connect1"} <= sample.roots


def files(path: Path) -> list[Path]:
    """Return the file and its sequels, or all of `out.e.4.0` to `out.e.4.3` for a parallel run."""
    found = PIECE.fullmatch(path.name)
    base, ends = path.name, [""]
    if found:
        base, count, own = found.groups()
        ends = [f".{count}.{i:0{len(own)}}" for i in range(min(int(count), 2**17))]
    sequel = re.compile(rf"({re.escape(base)}-s\d+){re.escape(ends[0])}")
    later = (
        match[1]
        for file in by_value(path.parent.glob("*-s[0-9]*"))
        if (match := sequel.fullmatch(file.name))
    )
    return [path.with_name(name + end) for name in (base, *later) for end in ends]


def read(path: Path, options: DataOptions) -> Archive:
    pieces = [Piece(arrays_in(file), str(file)) for file in files(path)]
    if not {"coord", "coordx"} & pieces[0].variables.keys():
        raise PodstepError(f"{path} has no coordinates, so it is not an Exodus file.")
    # After each refinement the run goes on in a file of its own: `out.e-s002` and so on.
    parts: dict[str, list[Piece]] = {}
    for piece in pieces:
        parts.setdefault(PIECE.sub(r"\1", piece.place), []).append(piece)
    moose = "MOOSE" in "".join(texts_in(str(path), pieces[0].variables, "info_records")[:10])
    wholes = [_Whole(part, moose) for part in parts.values()]
    steps = [(whole, step) for whole in wholes for step in range(len(whole.times))]
    times = np.concatenate([whole.times for whole in wholes])
    uneven = any(len({len(piece.times) for piece in part}) > 1 for part in parts.values())
    note = f"{path.name}: the last times are not in all of its pieces, and are left out."
    return series_archive(
        str(path),
        times,
        lambda k, keys: steps[k][0].instant(steps[k][1], keys),
        run_notes=(note,) * uneven,
    )


@dataclass(frozen=True, eq=False)
class _Whole:
    """The pieces of one mesh."""

    pieces: Sequence[Piece]
    moose: bool
    outside: dict[Key, Mask] = field(default_factory=dict)

    @property
    def times(self) -> Array:
        return self.pieces[0].times[: min(len(piece.times) for piece in self.pieces)]

    def instant(self, step: int, keys: Keys) -> Instant:
        """Return it with NaN off the blocks that each variable lives on."""
        found = self._joined(step, keys)
        assert found.mesh is not None
        blocks = found.values[BLOCKS]
        for key in (
            key for key in found.values if key[0] == "point" and blocks.size and np.ptp(blocks)
        ):
            if key not in self.outside:
                self.outside[key] = self._outside(key, found.mesh, blocks)
            found.values[key][self.outside[key]] = np.nan
        return found

    def _outside(self, key: Key, mesh: Mesh, blocks: Indices) -> Mask:
        # That spares reading all times of a variable that starts at 0, as most do.
        if not (self.moose or self._joined(0, [key]).values[key].any()):
            return np.zeros(len(mesh.points), bool)
        later = (self._joined(k, [key]).values[key] for k in range(len(self.times))[::-1])
        return outside_blocks(mesh, blocks, later, self.moose)

    def _joined(self, step: int, keys: Keys) -> Instant:
        instants = [piece.instant(step, keys) for piece in self.pieces]
        return merged(instants) if len(instants) > 1 else instants[0]
