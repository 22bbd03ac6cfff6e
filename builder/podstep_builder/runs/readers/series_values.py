"""The values of a series of instants, all on one mesh."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep.space.mesh import POSITION, Mesh
from podstep.variables import Field
from podstep_builder.runs.checks import real_if_close
from podstep_builder.runs.meshes.cells import padded
from podstep_builder.runs.meshes.transfer import Transfer
from podstep_builder.runs.readers.archive import Reading, Survey, allocate
from podstep_builder.runs.readers.instant import InstantReader, Key

_TIMES_SURVEYED = 32
_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Series:
    place: str
    times: Array
    steps: Indices
    read: InstantReader
    keys: Mapping[str, Key]
    mesh: Mesh | None

    def snapshots(self, fields: Sequence[Field]) -> Reading:
        keys = [self.keys[field.name] for field in fields]
        snapshots = allocate(self.place, (len(self.times), fields[-1].stop))
        lost = np.zeros((len(self.times), len(fields)))
        kept: list[int] = []
        missing: dict[str, float] = {}
        moves = False
        for index, (values, losses, moved) in enumerate(
            self._on_mesh(range(len(self.times)), keys)
        ):
            at, moves = f"{self.place}, time {self.times[index]:g}", moves or moved
            if lacking := [f.name for f, k in zip(fields, keys, strict=True) if k not in values]:
                missing.setdefault(lacking[0], self.times[index])
                continue
            for field, key in zip(fields, keys, strict=True):
                snapshots[len(kept), field.rows] = _entries(at, field, values[key])
            lost[len(kept)] = [losses.get(key, 0.0) for key in keys]
            kept.append(index)
        notes = [
            f"`{name}` is missing at time {time:g}, so only the {len(kept)} of "
            f"{len(self.times)} times that have every field are used."
            for name, time in missing.items()
        ]
        if missing and len(kept) < 2:
            raise PodstepError(f"{self.place}: {notes[0]} Choose other fields with --field.")
        if moves and ("point", POSITION) not in keys:
            notes.append(
                f"the mesh moves. Values follow its nodes: --field {POSITION} adds where those lie."
            )
        if lost.any():
            notes.append(
                "the mesh changes in time. All times were interpolated onto one, and what "
                "that loses counts in the error."
            )
        count = len(kept)
        return Reading(
            snapshots[:count], np.array(kept), tuple(notes), lost[:count] if lost.any() else None
        )

    def survey(self, names: Sequence[str]) -> Survey:
        last = len(self.times) - 1
        spread = np.linspace(0, last, _TIMES_SURVEYED).astype(int)
        indices = dict.fromkeys([0, last, min(1, last), *spread])
        keys = {name: self.keys[name] for name in names if name in self.keys}
        earlier: dict[str, NDArray[Any]] = {}
        static, incomplete = set(names), set(names) - keys.keys()
        for visited, (found, *_) in enumerate(self._on_mesh(indices, list(keys.values()))):
            for name, key in keys.items():
                if (values := found.get(key)) is None:
                    incomplete.add(name)
                    continue
                first = earlier.setdefault(name, values)
                # A part that lacks it only at first, unlike values that turn NaN in a failed run.
                if first.size == values.size and _gains(first, values):
                    incomplete.add(name)
                if name in static and not _same(first, values):
                    static.discard(name)
            if not static and visited >= 2:
                break
        return Survey(frozenset(names) - static, frozenset(incomplete))

    def _on_mesh(
        self, indices: Iterable[int], keys: Sequence[Key]
    ) -> Iterator[tuple[dict[Key, NDArray[Any]], dict[Key, float], bool]]:
        """Yield the values on the main mesh, what that has lost of each, and if the mesh moved."""
        transfer = None
        for index in indices:
            instant = self.read(int(self.steps[index]), keys)
            values = {key: instant.values[key] for key in keys if key in instant.values}
            losses = {}
            if (mesh := instant.mesh) is None or self.mesh is None:
                yield values, {}, False
                continue
            if transfer is None or not _identical(mesh, transfer.mesh):
                transfer = Transfer(mesh, self.mesh)
            for key in values if transfer.kind == "other" else ():
                if obstacle := transfer.obstacle(key[0]):
                    raise PodstepError(
                        f"{self.place}, time {self.times[index]:g}: the mesh of field `{key[1]}` "
                        f"{obstacle}. A mesh may move or be refined, but not both."
                    )
                values[key], squares = transfer(values[key].reshape(mesh.count(key[0]), -1), key[0])
                losses[key] = float(squares.real.mean())
            if ("point", POSITION) in keys:
                points = (mesh if transfer.kind == "moved" else self.mesh).points
                values.setdefault(("point", POSITION), padded(points, self.mesh.points.shape[1]))
            yield values, losses, transfer.kind == "moved"


def _gains(first: NDArray[Any], later: NDArray[Any]) -> bool:
    return bool((np.isnan(first).ravel() & ~np.isnan(later).ravel()).any())


def _identical(mesh: Mesh, other: Mesh) -> bool:
    pairs = (mesh.points, other.points), (mesh.connectivity, other.connectivity)
    return mesh is other or all(np.array_equal(*pair) for pair in pairs)


def _same(values: NDArray[Any], others: NDArray[Any]) -> bool:
    """Whether they differ by no more than a solver's rounding."""
    if values.size != others.size:
        return False
    values, others = values.ravel(), others.ravel()
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    return np.allclose(values, others, rtol=0, atol=_ROUNDING * size, equal_nan=True)


def _entries(at: str, field: Field, values: NDArray[Any]) -> NDArray[Any]:
    if values.size != field.stop - field.start:
        raise PodstepError(
            f"{at}: field `{field.name}` has {values.size} values, where other times have "
            f"{field.stop - field.start}. Save every time on one mesh."
        )
    if np.iscomplexobj(real_if_close(values)):
        raise PodstepError(
            f"{at}: field `{field.name}` is complex. "
            "Save the real and imaginary parts as two fields."
        )
    return values.real.ravel()
