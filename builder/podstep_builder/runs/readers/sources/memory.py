"""Runs from arrays that the caller holds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from podstep.errors import PodstepError
from podstep_builder.runs.meshes.weights import checked_mass
from podstep_builder.runs.readers.archive import Archive
from podstep_builder.runs.readers.arrays.companions import parameter_rows
from podstep_builder.runs.readers.arrays.groups import joined
from podstep_builder.runs.readers.arrays.named import array_archive
from podstep_builder.runs.readers.containers.stored import in_memory
from podstep_builder.runs.readers.mesh_files import as_mesh
from podstep_builder.runs.readers.sources.cases import ArrayCase
from podstep_builder.runs.readers.sources.files import AS_IN_OPTIONS, Interpolations, declared
from podstep_builder.runs.readers.sources.loading import layout_in
from podstep_builder.runs.run import Source
from podstep_builder.study.data import DataOptions

ARRAYS = ("times", "parameters", "parameter_names", "inputs", "input_names", "weights", "points")
"""Those of the `.npz` format, beside the snapshots."""
_PLACE = "The data"


def from_arrays(
    snapshots: ArrayLike | Mapping[str, ArrayLike],
    *,
    times: ArrayLike | None = None,
    parameters: ArrayLike | Mapping[str, ArrayLike] | None = None,
    parameter_names: Sequence[str] | None = None,
    inputs: ArrayLike | Mapping[str, ArrayLike] | None = None,
    input_names: Sequence[str] | None = None,
    weights: Any = None,
    points: ArrayLike | None = None,
    mesh: Any = None,
    name: str = "model",
    options: DataOptions | None = None,
    interpolations: Interpolations = AS_IN_OPTIONS,
) -> Source:
    """Return the runs in arrays that are named and shaped as those of a `.npz` file.

    Fields, parameters and inputs may each be a mapping from names to values. Runs of different
    lengths are lists of arrays. `weights` may be a mass matrix, and `mesh` a file or points too.
    """
    options = options or DataOptions()
    beside = dict(snapshots) if isinstance(snapshots, Mapping) else {"snapshots": snapshots}
    # A mapping may be a whole `.npz` file.
    named = ["snapshots"] if "snapshots" in beside else [k for k in beside if k not in ARRAYS]
    fields = {key: beside.pop(key) for key in named}
    weights = beside.pop("weights", None) if weights is None else weights
    if isinstance(parameters, Mapping):
        parameter_names, parameters = list(parameters), _columns("parameters", parameters)
    if isinstance(inputs, Mapping):
        input_names, inputs = list(inputs), _columns("inputs", inputs)
    given = {
        "times": times,
        "parameters": parameters,
        "parameter_names": parameter_names,
        "inputs": inputs,
        "input_names": input_names,
        "points": points,
    }
    given = beside | {key: value for key, value in given.items() if value is not None}
    archive = _archive(fields, given, options)
    if weights is not None:
        archive = replace(archive, weights=checked_mass(weights, "`weights`"))
    options, declared_parameters, declared_inputs = declared(
        archive, archive.parameters, archive.inputs, options, interpolations
    )
    chosen = options.fields or tuple(quantity.name for quantity in archive.quantities)
    options = options.model_copy(update={"fields": chosen})
    given_mesh = None if mesh is None else as_mesh(mesh, "`mesh`")
    layout = layout_in(_PLACE, archive, options, given_mesh)
    cases = []
    for index, run in enumerate(archive.runs):
        own = (
            layout_in(_PLACE, archive.as_seen_by(index), options, given_mesh) if run.own else layout
        )
        cases.append(ArrayCase(run.name or "1", run, own, declared_inputs, options))
    return Source(name, declared_parameters, declared_inputs, cases, archive.notes)


def _archive(fields: dict[str, Any], given: dict[str, Any], options: DataOptions) -> Archive:
    def opened(arrays: Mapping[str, Any], options: DataOptions) -> Archive:
        stored = {key: in_memory(_array(key, value)) for key, value in arrays.items()}
        return array_archive(_PLACE, stored, options, native=True, fields=list(fields))

    first: Any = next(iter(fields.values()), None)
    if not _is_ragged(first):
        return opened(fields | given, options)
    runs = len(first)
    each = fields | {key: given[key] for key in ("times", "inputs") if key in given}
    if isinstance(points := given.get("points"), list | tuple) and np.ndim(points[0]) == 2:
        each["points"] = points
    if "parameters" in given:
        values = _array("parameters", given["parameters"])
        each["parameters"] = parameter_rows(_PLACE, values, runs, None)
    for key, value in each.items():
        if len(value) != runs:
            raise PodstepError(
                f"The {runs} runs differ in size, so `{key}` must be a list with an array for "
                f"each, but it has {len(value)} entries."
            )
    return joined(
        _PLACE,
        {str(run + 1): given | {k: v[run] for k, v in each.items()} for run in range(runs)},
        lambda _, arrays, options: opened(arrays, options),
        options,
    )


def _is_ragged(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and len({np.shape(run) for run in value if np.ndim(run) > 1}) > 1
    )


def _array(name: str, value: Any) -> NDArray[Any]:
    try:
        array = np.asarray(value.toarray() if sparse.issparse(value) else _unmasked(value))
        return array.astype(float) if array.dtype.hasobject else array
    except (TypeError, ValueError):
        raise PodstepError(
            f"`{name}` is not an array of numbers with rows of one length. Give an array, "
            "or a mapping from names to arrays. All runs must have the same nodes."
        ) from None


def _unmasked(value: Any) -> Any:
    """Put NaN for what is masked, which `asarray` would take at whatever value lies under it."""
    if isinstance(value, list | tuple) and value and not np.isscalar(value[0]):
        return [_unmasked(part) for part in value]
    return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value


def _columns(kind: str, named: Mapping[str, Any]) -> Any:
    """Return the values with the names along a last axis."""
    values = list(named.values())
    try:
        if values and isinstance(values[0], list | tuple) and len(set(map(np.size, values[0]))) > 1:
            return [np.stack(run, axis=-1) for run in zip(*values, strict=True)]
        return np.stack(np.broadcast_arrays(*values), axis=-1) if values else None
    except ValueError:
        raise PodstepError(f"The {kind} {', '.join(named)} must all have one shape.") from None
