"""What Exodus leaves unsaid of its variables: which form vectors, and where each lives."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Indices, Mask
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
    mesh: Mesh, blocks: Indices, snapshots: Iterable[NDArray[Any]], moose: bool
) -> Mask:
    """Return the points off the blocks of a nodal variable, where MOOSE writes 0 at all times.

    `blocks` has each cell's, and `snapshots` go from the last time to the first.

    In another program's file, a variable must also be nowhere 0 on its own blocks at the start,
    since a wave or a load may just not have reached the rest.
    """
    owners = np.repeat(blocks, np.diff(mesh.offsets))
    members = [np.unique(mesh.connectivity[owners == block]) for block in np.unique(blocks)]
    shared = np.bincount(np.concatenate(members), minlength=len(mesh.points)) > 1
    moved = np.zeros(len(mesh.points), bool)
    for values in snapshots:
        moved |= values.any(axis=1)
        inside = np.zeros(len(mesh.points), bool)
        for points in members:
            inside[points] |= (moved & ~shared)[points].any()
        # A thin layer has no points of its own.
        for points in members:
            inside[points] |= (moved & ~inside)[points].any()
        if inside[mesh.connectivity].all():
            return np.zeros_like(inside)
    certain = inside.any() and (moose or values[inside].any(axis=1).all())
    return ~inside & ~moved & certain
