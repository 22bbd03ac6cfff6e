"""The arrays that go with snapshots: times, points, parameters, inputs and weights."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep_builder.runs.checks import real_if_close
from podstep_builder.runs.readers.containers.stored import Arrays, Stored
from podstep_builder.runs.run import Variable
from podstep_builder.text import folded, split_unit

TIME_NAMES = (
    *("times", "time", "t", "tt", "ts", "tspan", "tout", "tlist", "t_eval", "t_star"),
    *("t_coordinate", "time_values", "timesteps", "time_steps", "zeit", "temps", "tiempo"),
)
NO_PARAMETERS = ("dt", "seed", "seeds", "id", "ids", "index", "run", "runs", "run_id", "case")
"""Numbers that differ between runs, and yet are not what makes the runs differ."""
_NAMES = {
    "snapshots": ("snapshots",),
    "times": TIME_NAMES,
    "dt": ("dt",),
    "parameters": ("parameters", "parameter", "params", "param", "mu"),
    "parameter_names": ("parameter_names", "param_names"),
    "inputs": ("inputs", "input"),
    "input_names": ("input_names",),
    "weights": ("weights",),
    "points": ("points", "coordinates", "coords", "nodes", "xyz", "xy", "x_star"),
    "x": ("x", "xx", "x_coordinate"),
    "y": ("y", "yy", "y_coordinate"),
    "z": ("z", "zz", "z_coordinate"),
}


def leaf(name: str) -> str:
    """Return an array's or an attribute's own name, without those of the groups around it."""
    return name.rpartition("/")[2].lstrip("@")


def roles_of(arrays: Arrays, times: str | None) -> dict[str, str]:
    """Return the name of the array that plays each role, for the roles that some array plays."""
    roles = {} if times is None else {"times": times}
    for role, aliases in _NAMES.items():
        alike = [
            (aliases.index(folded(own)), own != own.lower(), name.count("/"), name)
            for name, array in arrays.items()
            if folded(own := leaf(name)) in aliases
            and name != times
            and ((own == role and len(role) > 2) or _can_be(role, array))
        ]
        if alike:
            roles.setdefault(role, min(alike)[-1])
    if "times" in roles:
        # Solvers of ordinary differential equations call their states `x` or `y`.
        count = max(arrays[roles["times"]].shape, default=1)
        grid = [arrays[roles[axis]].shape for axis in "xyz" if axis in roles]
        for axis in "xyz":
            shape = arrays[roles[axis]].shape if axis in roles else ()
            if count in shape and prod(shape) > count and grid.count(shape) == 1:
                del roles[axis]
    return roles


def _can_be(role: str, array: Stored) -> bool:
    if role.endswith("names"):
        return True
    # `T` is as often a temperature, or the final time, as it is the times.
    return array.numeric and {
        "times": len(array.long_axes) == 1,
        "dt": not array.long_axes,
        "parameters": len(array.shape) <= 2,
        "points": 1 <= len(array.long_axes) <= 2,
    }.get(role, bool(array.long_axes))


def numbers(place: str, name: str, array: Stored) -> Array:
    """Return a small array whole. Its values must be real."""
    values = real_if_close(array.whole(place))
    if values.dtype.kind not in "fiub":
        kind = "complex values" if values.dtype.kind == "c" else f"values of type {values.dtype}"
        raise PodstepError(f"{place}: `{name}` holds {kind}. Save it as real numbers.")
    return values.astype(np.float64)


def variables(place: str, kind: str, names: Stored | None, count: int) -> tuple[Variable, ...]:
    """Return the parameters or the inputs. A name may end in a unit, as in `power [W]`."""
    if names is None:
        return tuple(Variable(f"{kind}_{index + 1}") for index in range(count))
    labels = [
        label.decode(errors="replace") if isinstance(label, bytes) else str(label)
        for label in names.whole(place).ravel()
    ]
    found = tuple(Variable(*split_unit(label)) for label in labels)
    if len(found) != count or len({variable.name for variable in found} - {""}) != count:
        raise PodstepError(
            f"{place}: `{kind}_names` is {labels}, but there are {count} {kind}s. "
            "Give each a name of its own."
        )
    return found


def parameter_rows(place: str, values: Array, runs: int, count: int | None) -> Array:
    """Return (runs, parameters), from that, its transpose, or a vector."""
    if values.ndim == 2 and len(values) == runs and count in (None, values.shape[1]):
        return values
    if values.ndim == 2 and values.shape[1] == runs:
        return values.T
    if values.ndim == 2 and len(values) == runs:
        return values
    if values.ndim < 2 and runs in (1, values.size):
        return values.reshape(runs, -1)
    raise PodstepError(
        f"{place}: `parameters` has shape {values.shape}, but the snapshots are of {runs} "
        f"run{'s' * (runs != 1)}. Its axes must be (runs, parameters)."
    )


def input_rows(place: str, values: Array, runs: int, times: int, count: int | None) -> Array:
    """Return (runs, times or times - 1, inputs). Axes of length one may be left out."""
    forms: list[NDArray[Any]] = []
    if values.ndim == 3:
        forms = [values, values.transpose(0, 2, 1), values.transpose(2, 0, 1), values.T]
    elif runs > 1 and values.ndim == 2:
        forms = [values[:, :, None], values.T[:, :, None]]
    if values.ndim in (1, 2):
        # Failing those, every run has the same inputs.
        matrix = values.reshape(len(values), -1)
        forms += [np.broadcast_to(one, (runs, *one.shape)) for one in (matrix, matrix.T)]
    forms = [form for form in forms if len(form) == runs and form.shape[1] in (times, times - 1)]
    if not forms:
        raise PodstepError(
            f"{place}: `inputs` has shape {values.shape}, but there are {times} times in {runs} "
            f"run{'s' * (runs != 1)}. Its axes must be (runs, {times} or {times - 1}, inputs)."
        )
    return next((form for form in forms if form.shape[2] == count), forms[0])


def points_of_each_run(
    place: str, arrays: Arrays, roles: Mapping[str, str], shape: tuple[int, ...]
) -> Array | None:
    """Return (runs, nodes, dimension), if the points are that and not those of a grid."""
    own = arrays[roles["points"]].shape if "points" in roles else ()
    if len(own) != 3 or (own[:2] != (shape[0], *shape[2:3])) or own[:2] == shape[-2:]:
        return None
    return numbers(place, roles["points"], arrays[roles["points"]])


def coordinates(
    place: str, arrays: Arrays, roles: Mapping[str, str], shape: tuple[int, ...]
) -> tuple[Array | None, tuple[str, ...]]:
    """Return (nodes, dimension) for snapshots of this shape, and notes."""
    if "points" in roles:
        points = numbers(place, roles["points"], arrays[roles["points"]])
        if points.ndim == 2 and len(points) <= 3 and points.shape[1] > 3:
            points = points.T
        points = points.reshape(-1, points.shape[-1] if points.ndim > 1 else 1)
        return points, ()
    axes = [numbers(place, roles[a], arrays[roles[a]]).squeeze() for a in "xyz" if a in roles]
    if not axes:
        return None, ()
    lengths = [axis.size for axis in axes]
    vectors = all(axis.ndim == 1 for axis in axes)
    if vectors and len(axes) > 1 and all(shape.count(n) >= lengths.count(n) for n in lengths):
        order = sorted(range(len(axes)), key=lambda axis: shape.index(lengths[axis]))
        grids = np.meshgrid(*(axes[axis] for axis in order), indexing="ij")
        points = np.column_stack([grids[order.index(axis)].ravel() for axis in range(len(axes))])
        if len(set(lengths)) == len(lengths):
            return points, ()
        return points, (f"{place}: the grid's axes of equal length were taken as x, then y.",)
    if len({axis.shape for axis in axes}) == 1:
        return np.column_stack([axis.ravel() for axis in axes]), ()
    return None, ()
