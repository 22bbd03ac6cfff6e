"""What Exodus leaves unsaid of its variables: which form vectors, and where each lives."""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Mask
from podstep.space.mesh import Mesh
from podstep_builder.runs.readers.instant import Key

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


def vectors_among(scalars: list[Key]) -> dict[Key, list[Key]]:
    """Exodus has only scalars: `disp_x` and `disp_y` are the vector `disp`."""
    groups: dict[Key, list[Key]] = {}
    taken: set[Key] = set()
    for endings in _COMPONENTS:
        for location, name in scalars:
            stem, ending = name[: -len(endings[0])], name[-len(endings[0]) :]
            spelt = [e.upper() if ending.isupper() else e for e in endings]
            parts: list[Key] = [(location, stem + e) for e in spelt]
            key = (location, stem.rstrip("_- "))
            free = key[1] and key not in scalars and key not in groups
            if ending == spelt[0] and free and set(parts) <= set(scalars) - taken:
                groups[key] = parts
                taken.update(parts)
    groups |= {key: [key] for key in scalars}
    return dict(sorted(groups.items(), key=lambda group: scalars.index(group[1][0])))


def outside_blocks(
    mesh: Mesh,
    blocks: Mapping[int, int],
    at: Callable[[int], NDArray[Any]],
    steps: int,
    moose: bool,
) -> Mask:
    """Return the points off the blocks of a nodal variable, where MOOSE writes 0 at all times.

    In another program's file, a variable must also be nowhere 0 on its own blocks at the start,
    since a wave or a load may just not have reached the rest.
    """
    edges = mesh.offsets[np.cumsum([0, *blocks.values()])]
    members = [np.unique(mesh.connectivity[start:stop]) for start, stop in pairwise(edges)]
    shared = np.bincount(np.concatenate(members), minlength=len(mesh.points)) > 1
    moved = np.zeros(len(mesh.points), bool)
    for step in reversed(range(steps)):
        moved |= (values := at(step)).any(axis=1)
        inside = np.zeros(len(mesh.points), bool)
        for points in members:
            inside[points] |= (moved & ~shared)[points].any()
        # A thin layer has no points of its own.
        for points in members:
            inside[points] |= (moved & ~inside)[points].any()
        if inside.all():
            return ~inside
    certain = inside.any() and (moose or values[inside].any(axis=1).all())
    return ~inside & ~moved & certain
