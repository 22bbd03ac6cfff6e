"""What a file holds at one time."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.space.mesh import Mesh
from podstep_builder.runs.meshes.cells import Location

Key = tuple[Location, str]
Keys = Collection[Key] | None
"""What is wanted of an instant, or None for all. A reader may give more, or lack some."""


@dataclass(frozen=True, eq=False)
class Instant:
    values: Mapping[Key, NDArray[Any]]
    """Each (nodes,) or (nodes, components), with NaN where there is no value."""
    mesh: Mesh | None
    volumes: Array | None = None
    parts: Collection[Key] = ()
    """The values that are read only on request, such as components of others."""
    time: float | None = None
    """Where a file of one snapshot gives it."""
    ids: Mapping[Location, Indices] = field(default_factory=dict)
    """Of one piece of a mesh: the numbers that its points or cells have in the whole."""


InstantReader = Callable[[int, Keys], Instant]
"""Takes a step."""


def heading_of(name: str, unit: str) -> str:
    """Return the name in a `Key` that carries a unit too."""
    return f"{name} [{unit}]" if unit else name
