"""Which axis of an array is time, and whether it holds several fields end to end."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array
from podstep_builder.study.data import Axis

Axes = tuple[Axis, ...]

_MOST_FIELDS = 8
_FEWEST_NODES = 8
_JUMP = 10.0
_ROUGH, _SMOOTH = 0.5, 0.05


@dataclass(frozen=True)
class Sizes:
    """What the other arrays of a file say of the snapshots' shape."""

    times: int | None = None
    runs: Collection[int] = ()
    nodes: int | None = None
    steady: int | None = None
    """The number of runs, if there is no axis of time."""


def possible_axes(shape: tuple[int, ...], sizes: Sizes) -> list[Axes]:
    """Return the readings of a shape that fit the known sizes best, the usual ones first."""
    indices = range(len(shape))
    found = [
        _roles(shape, run, time, sizes.nodes)
        for run in ([0, None, *indices[1:]] if len(shape) > 2 else [None])
        for time in indices
        if time != run and (shape[time] > 1 if sizes.times is None else shape[time] == sizes.times)
    ]
    # A size that no reading fits is reported later, against the array that gave it.
    found = [axes for axes in found if size_of("runs", shape, axes) in sizes.runs] or found
    if sizes.nodes:
        exact = [axes for axes in found if size_of("nodes", shape, axes) == sizes.nodes]
        stacked = [axes for axes in found if size_of("nodes", shape, axes) % sizes.nodes == 0]
        found = exact or stacked or found
    return found


def size_of(role: Axis, shape: tuple[int, ...], axes: Axes) -> int:
    return prod(size for size, axis in zip(shape, axes, strict=True) if axis == role)


def _roles(shape: tuple[int, ...], run: int | None, time: int, nodes: int | None) -> Axes:
    roles: list[Axis] = [
        "runs" if axis == run else "times" if axis == time else "nodes"
        for axis in range(len(shape))
    ]
    rest = [axis for axis, role in enumerate(roles) if role == "nodes"]
    entries = prod(shape[axis] for axis in rest)
    if len(rest) > 1:
        for axis in (rest[-1], rest[0]):
            if (shape[axis] <= 3) if nodes is None else (nodes * shape[axis] == entries):
                # More than a tensor's nine are components only if the runs have their own axis.
                if shape[axis] <= 9 or run is not None:
                    roles[axis] = "components"
                break
    return tuple(roles)


def time_axis(values: NDArray[Any]) -> tuple[int, str] | None:
    """Return the axis of a matrix that must be time, and why, if its values show that.

    The smoother axis need not be time: a fine grid is often smoother. But values in time neither
    leap in size at equal intervals nor are unrelated to their neighbours, as those of nodes can.
    """
    stacked = [stacked_fields(values) > 1, stacked_fields(values.T) > 1]
    # Three columns are more likely coordinates or components than times.
    if stacked[0] != stacked[1] and min(values.shape) > 3:
        return stacked.index(True), "the other axis has blocks of very different sizes"
    if min(values.shape) < _FEWEST_NODES:
        return None
    roughness = [_roughness(values), _roughness(values.T)]
    if min(roughness) < _SMOOTH and max(roughness) > _ROUGH:
        return int(np.argmin(roughness)), "only along it do the values vary smoothly"
    return None


def is_unordered(values: NDArray[Any]) -> bool:
    """Tell whether each row of a matrix is unrelated to the next, as no times of a run are."""
    return len(values) >= _FEWEST_NODES and _roughness(values) > _ROUGH


def stacked_fields(snapshots: NDArray[Any]) -> int:
    """Return how many equal blocks of very different sizes lie end to end in each row, or 1.

    The leap between two blocks must dwarf the spread within any, which a decay does not.
    """
    sample = _some_rows(snapshots)
    with np.errstate(all="ignore"):
        levels = np.log(np.abs(sample).max(axis=0, initial=0.0))
        for count in range(2, _MOST_FIELDS + 1):
            if len(levels) % count or len(levels) < count * _FEWEST_NODES:
                continue
            blocks = levels.reshape(count, -1)
            low, middle, high = np.quantile(blocks, [0.1, 0.5, 0.9], axis=1, method="nearest")
            least = max(np.log(_JUMP), 2 * np.max(high - low))
            if np.isfinite(low).all() and any(
                abs(middle[a] - middle[b]) > least
                and blocks[a if middle[a] < middle[b] else b].max() < (middle[a] + middle[b]) / 2
                for a, b in pairwise(range(count))
            ):
                return count
    return 1


def _roughness(values: NDArray[Any]) -> float:
    """Return about 1 if each row is unrelated to the next, and about 0 if it is close to it."""
    sample = _some_rows(values.T).T
    with np.errstate(all="ignore"):
        return float(np.mean(np.diff(sample, axis=0) ** 2) / (2 * np.mean(sample.var(axis=0))))


def _some_rows(values: NDArray[Any]) -> Array:
    most = max(4, min(64, 2**21 // max(1, values.shape[1])))
    rows = np.unique(np.linspace(0, len(values) - 1, most).astype(int))
    return np.asarray(values[rows].real, dtype=np.float64)
