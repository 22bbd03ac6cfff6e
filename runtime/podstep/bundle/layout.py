"""Which array of a surrogate is which member of a bundle, and the shapes that they must have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep import limits
from podstep.bundle.archive import MANIFEST, REMEDY
from podstep.bundle.manifest import Contents
from podstep.bundle.npy import Header
from podstep.bundle.self_test import SelfTest
from podstep.errors import PodstepError
from podstep.space.mesh import Mesh
from podstep.stepper import Layer, Scaling, Stepper
from podstep.surrogate import Description, Space, Surrogate, Weights

Arrays = Mapping[str, NDArray[Any]]
"""By the member's name, without `.npy`."""

_TABLES = (
    "ramped",
    "degrees",
    "frequencies",
    "schedule",
    "transition",
    "forcing",
    "start_coefficients",
    "start_memory",
)
_SCALING = ("centre", "gain", "logarithmic")
_SELF_TEST = ("parameters", "inputs", "states", "outputs")
_MESH = ("points", "connectivity", "offsets", "cell_types")
_WEIGHTS = ("values", "columns", "row_starts")
_BY_ENTRY = ("basis", "reference", "truncation")
_MATRICES = ("weights", "functionals")
_SPACE = {*_BY_ENTRY, *(f"mesh/{n}" for n in _MESH)}
_SPACE |= {f"{matrix}/{n}" for matrix in _MATRICES for n in _WEIGHTS}
_BESIDE_STEPPER = {
    "outputs/matrix": "output_matrix",
    "outputs/offset": "output_offset",
    "state_bounds": "state_bounds",
    "process_noise": "process_noise",
    "initial_noise": "initial_noise",
    "outputs/truncation": "output_truncation",
}
_INTEGERS = ("ramped", "degrees", "columns", "row_starts", "connectivity", "offsets", "cell_types")


def grows_with_mesh(member: str) -> bool:
    """Return whether a member is one of those that a bundle without its field leaves out."""
    return member.removesuffix(".npy") in _SPACE and member.endswith(".npy")


def dtype_of(name: str, description: Description) -> np.dtype[Any]:
    """Return the type in which an array is stored."""
    if name == "basis":
        return np.dtype(description.precision)
    if name.endswith("logarithmic"):
        return np.dtype(bool)
    return np.dtype(np.int64 if name.endswith(_INTEGERS) else np.float64)


def to_arrays(surrogate: Surrogate, self_test: SelfTest) -> Arrays:
    """Return all the arrays that a bundle stores, as yet in their own types."""
    stepper, space = surrogate.stepper, surrogate.space
    arrays = {name: getattr(surrogate, field) for name, field in _BESIDE_STEPPER.items()}
    groups: list[tuple[str, object, tuple[str, ...]]] = [
        ("stepper/", stepper, _TABLES),
        ("stepper/parameter_", stepper.parameter_scaling, _SCALING),
        ("stepper/input_", stepper.input_scaling, _SCALING),
        ("self_test/", self_test, _SELF_TEST),
    ]
    for b, block in enumerate(stepper.blocks):
        groups += [(_layer(b, i), layer, ("weight", "bias")) for i, layer in enumerate(block)]
    if space is not None:
        groups += [("", space, _BY_ENTRY), ("weights/", space.weights, _WEIGHTS)]
        groups += [("mesh/", space.mesh, _MESH)] if space.mesh else []
        groups += [("functionals/", space.functionals, _WEIGHTS)] if space.functionals else []
    for prefix, record, names in groups:
        arrays |= {prefix + name: getattr(record, name) for name in names}
    return {name: array for name, array in arrays.items() if array is not None}


def to_surrogate(arrays: Arrays, description: Description, contents: Contents) -> Surrogate:
    """Return the surrogate without its space, from arrays of the right shapes."""
    stepper = Stepper(
        parameter_scaling=Scaling(*(arrays[f"stepper/parameter_{name}"] for name in _SCALING)),
        input_scaling=Scaling(*(arrays[f"stepper/input_{name}"] for name in _SCALING)),
        blocks=tuple(
            tuple(
                Layer(arrays[_layer(b, i) + "weight"], arrays[_layer(b, i) + "bias"])
                for i in range(layers)
            )
            for b, layers in enumerate(contents.layers)
        ),
        activation=contents.activation,
        **{name: arrays[f"stepper/{name}"] for name in _TABLES},
    )
    _check_indices("stepper/degrees", stepper.degrees, limits.DEGREE + 1)
    linear = [i for i, input_ in enumerate(description.inputs) if input_.interpolation == "linear"]
    if sorted(stepper.ramped.tolist()) != linear:
        raise PodstepError(f"stepper/ramped.npy disagrees with the inputs in {MANIFEST}. {REMEDY}")
    beside = {field: arrays[name] for name, field in _BESIDE_STEPPER.items() if name in arrays}
    return Surrogate(description=description, stepper=stepper, space=None, **beside)


def to_self_test(arrays: Arrays, contents: Contents) -> SelfTest:
    """Return the run with known results."""
    stored = {name: arrays[f"self_test/{name}"] for name in _SELF_TEST}
    return SelfTest(tolerance=contents.self_test_tolerance, **stored)


def to_space(arrays: Arrays) -> Space:
    """Return the space, once sure that none of its indices points outside an array."""
    weights = _to_matrix(arrays, "weights")
    functionals = _to_matrix(arrays, "functionals") if "functionals/values" in arrays else None
    mesh = None
    if "mesh/points" in arrays:
        mesh = Mesh(*(arrays[f"mesh/{name}"] for name in _MESH))
        _check_indices("mesh/connectivity", mesh.connectivity, len(mesh.points))
        _check_starts("mesh/offsets", mesh.offsets, len(mesh.connectivity))
    truncation = arrays.get("truncation")
    return Space(arrays["basis"], arrays["reference"], weights, mesh, truncation, functionals)


def _to_matrix(arrays: Arrays, name: str) -> Weights:
    columns, row_starts = arrays.get(f"{name}/columns"), arrays.get(f"{name}/row_starts")
    if columns is not None and row_starts is not None:
        _check_indices(f"{name}/columns", columns, len(arrays["reference"]))
        _check_starts(f"{name}/row_starts", row_starts, len(columns))
    return Weights(arrays[f"{name}/values"], columns, row_starts)


def check_values(name: str, array: NDArray[Any]) -> None:
    """Refuse numbers that are not finite. Only a bound may be infinite."""
    if array.dtype.kind != "f" or not array.size:
        return
    # The extremes are NaN if any value is, and finding them copies nothing.
    low, high = float(array.min()), float(array.max())
    if not (low <= high if name == "state_bounds" else -np.inf < low <= high < np.inf):
        raise PodstepError(f"{name}.npy holds numbers that are not finite. {REMEDY}")


def check_shapes(
    headers: Mapping[str, Header], description: Description, contents: Contents
) -> None:
    """Refuse arrays that disagree with the manifest or with each other."""

    def expect(name: str, *shape: int | range) -> tuple[int, ...]:
        if name not in headers:
            raise PodstepError(f"the member {name}.npy is missing from {MANIFEST}. {REMEDY}")
        found, dtype = headers[name], dtype_of(name, description)
        allowed = [range(size, size + 1) if isinstance(size, int) else size for size in shape]
        fits = len(shape) == len(found.shape) and all(map(range.__contains__, allowed, found.shape))
        if not fits or found.dtype != dtype:
            sizes = (f"{r.start}" if len(r) == 1 else f"{r.start} to {r.stop - 1}" for r in allowed)
            raise PodstepError(
                f"{name}.npy disagrees with {MANIFEST}: it is {found.dtype} of shape "
                f"{found.shape}, where {dtype} of shape ({', '.join(sizes)}) is due. {REMEDY}"
            )
        return found.shape

    rank, n = contents.rank, contents.state_size
    p, m, q = len(description.parameters), len(description.inputs), len(description.outputs)
    some, many = range(limits.WIDTH + 1), range(limits.MEMBER_BYTES)
    if any(map(grows_with_mesh, contents.members)):
        entries = description.fields[-1].stop
        expect("basis", entries, rank)
        expect("reference", entries)
        if "weights/columns" in headers or "weights/row_starts" in headers:
            expect("weights/columns", *expect("weights/values", many))
            expect("weights/row_starts", entries + 1)
        else:
            expect("weights/values", entries)
        if any(name.startswith("functionals/") for name in headers):
            expect("functionals/columns", *expect("functionals/values", many))
            expect("functionals/row_starts", range(1, q + 2))
        if any(name.startswith("mesh/") for name in headers):
            expect("mesh/points", many, some)
            expect("mesh/connectivity", many)
            expect("mesh/offsets", expect("mesh/cell_types", many)[0] + 1)
    for name in _SCALING:
        expect(f"stepper/parameter_{name}", p)
        expect(f"stepper/input_{name}", m)
    features = range(expect("stepper/degrees", some, p)[0] + 1)
    drive = m + expect("stepper/ramped", range(m + 1))[0]
    drive += 2 * expect("stepper/frequencies", some)[0]
    drive += expect("stepper/schedule", many[1:], some)[1]
    expect("stepper/transition", features, n, n)
    expect("stepper/forcing", features, drive + 1, n)
    expect("stepper/start_coefficients", features, rank)
    expect("stepper/start_memory", features, rank + 1, n - rank)
    width = n + drive + p
    if width > limits.WIDTH:
        raise PodstepError(f"a step takes {width:,} numbers, and the limit is {limits.WIDTH:,}.")
    for b, layers in enumerate(contents.layers):
        last = n if b == len(contents.layers) - 1 else range(n, width + 1)
        for i in range(layers):
            width = expect(_layer(b, i) + "weight", width, last if i == layers - 1 else some)[1]
            expect(_layer(b, i) + "bias", width)
    expect("outputs/matrix", q, rank)
    expect("outputs/offset", q)
    expect("state_bounds", 2, n)
    expect("process_noise", n, n)
    optional = {
        "initial_noise": (n, n),
        "outputs/truncation": (q,),
        "truncation": (description.fields[-1].stop,),
    }
    for name in sorted(optional.keys() & headers.keys()):
        expect(name, *optional[name])
    times = expect("self_test/states", range(1, 257), n)[0]
    expect("self_test/parameters", p)
    expect("self_test/inputs", times, m)
    expect("self_test/outputs", times, q)


def _layer(block: int, layer: int) -> str:
    return f"stepper/block{block}_layer{layer}_"


def _check_indices(name: str, indices: NDArray[Any], stop: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < stop:
        raise PodstepError(f"{name}.npy has values outside the limits 0 and {stop - 1}. {REMEDY}")


def _check_starts(name: str, starts: NDArray[Any], total: int) -> None:
    if starts[0] != 0 or starts[-1] != total or (starts[1:] < starts[:-1]).any():
        raise PodstepError(f"{name}.npy does not rise from 0 to {total}. {REMEDY}")
