"""Which array of a surrogate is which member of a bundle, and the shapes that they must have."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep import limits
from podstep.bundle.archive import MANIFEST, REMEDY
from podstep.bundle.manifest import Contents
from podstep.bundle.npy import Header
from podstep.bundle.programs import check_equations, check_program
from podstep.bundle.self_test import SelfTest
from podstep.errors import PodstepError
from podstep.program import Program
from podstep.readout import Readout
from podstep.space.mesh import GEOMETRY, REGION_ARRAYS, mesh_from_arrays
from podstep.stepper import Scaling, Stepper
from podstep.surrogate import Description, Space, Surrogate, Weights

NamedArrays = Mapping[str, NDArray[Any]]
"""By the member's name, without `.npy`."""

_SCALING = ("centre", "gain", "logarithmic")
_SELF_TEST = ("parameters", "inputs", "states", "outputs")
_MESH = (*GEOMETRY, *REGION_ARRAYS)
_WEIGHTS = ("values", "columns", "row_starts")
_BY_ENTRY = ("basis", "reference", "truncation", "inverse_gram")
_MATRICES = ("weights", "functionals")
_SPACE = {*_BY_ENTRY, *(f"mesh/{n}" for n in _MESH)}
_SPACE |= {f"{matrix}/{n}" for matrix in _MATRICES for n in _WEIGHTS}
_BESIDE_STEPPER = {
    "state_bounds": "state_bounds",
    "process_noise": "process_noise",
    "initial_noise": "initial_noise",
    "outputs/truncation": "output_truncation",
}
_INTEGERS = (
    "ramped",
    "degrees",
    "indices",
    "columns",
    "row_starts",
    "connectivity",
    "offsets",
    "cell_types",
    *REGION_ARRAYS,
)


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


def to_arrays(surrogate: Surrogate, self_test: SelfTest) -> NamedArrays:
    """Return the arrays that a bundle stores beside its programs, as yet in their own types."""
    stepper, space = surrogate.stepper, surrogate.space
    arrays = {name: getattr(surrogate, field) for name, field in _BESIDE_STEPPER.items()}
    groups: list[tuple[str, object, tuple[str, ...]]] = [
        ("stepper/", stepper, ("ramped",)),
        ("stepper/parameter_", stepper.parameter_scaling, _SCALING),
        ("stepper/input_", stepper.input_scaling, _SCALING),
        ("self_test/", self_test, _SELF_TEST),
    ]
    if surrogate.readout.is_linear:
        groups += [("outputs/", surrogate.readout, ("matrix", "offset"))]
    if space is not None:
        groups += [("", space, _BY_ENTRY), ("weights/", space.weights, _WEIGHTS)]
        arrays |= {f"mesh/{k}": v for k, v in space.mesh.arrays().items()} if space.mesh else {}
        groups += [("functionals/", space.functionals, _WEIGHTS)] if space.functionals else []
    for prefix, record, names in groups:
        arrays |= {prefix + name: getattr(record, name) for name in names}
    return {name: array for name, array in arrays.items() if array is not None}


def to_surrogate(
    arrays: NamedArrays,
    program: Program,
    readout: Readout,
    description: Description,
    contents: Contents,
) -> Surrogate:
    """Return the surrogate without its space, from arrays of the right shapes."""
    scalings = (
        Scaling(*(arrays[f"stepper/{kind}_{name}"] for name in _SCALING))
        for kind in ("parameter", "input")
    )
    stepper = Stepper(next(scalings), next(scalings), arrays["stepper/ramped"], program)
    rank, n, m = contents.rank, contents.state_size, len(description.inputs)
    fixed = {"parameters": len(description.parameters)}
    driven = {"inputs": m, "next_inputs": m * bool(len(stepper.ramped)), "step": 1}
    results = {
        "learned_start": (rank, fixed),
        "initial_state": (n, {"coefficients": rank, **fixed}),
        "next_state": (n, {"state": n, **fixed, **driven}),
    }
    if stepper.feeds_through:
        results["fed_state"] = n, {"state": n, "inputs": m, **fixed}
    check_program("the stepper's program", program, results)
    if stepper.continuous:
        check_equations(program, n, m, fixed)
    linear = [i for i, input_ in enumerate(description.inputs) if input_.interpolation == "linear"]
    if sorted(stepper.ramped.tolist()) != linear:
        raise PodstepError(f"stepper/ramped.npy disagrees with the inputs in {MANIFEST}. {REMEDY}")
    beside = {field: arrays[name] for name, field in _BESIDE_STEPPER.items() if name in arrays}
    return Surrogate(description, stepper, readout, space=None, trust=None, **beside)


def to_readout(arrays: NamedArrays, program: Program | None, outputs: int, rank: int) -> Readout:
    """Return the outputs, which a bundle holds as a matrix if all are linear."""
    if program is None:
        return Readout.affine(arrays["outputs/matrix"], arrays["outputs/offset"])
    widths = {name: x.width for name, x in program.results.items()} | {"outputs": outputs}
    results = {name: (width, {"coefficients": rank}) for name, width in widths.items()}
    check_program("the outputs' program", program, results)
    return Readout(program, rank)


def check_trust(surrogate: Surrogate) -> None:
    """Refuse a trust program that disagrees with the gaps, the outputs or the stepper."""
    about, program = surrogate.description, surrogate.trust or Program.of({})
    watch = program.results["next_watch"].width if "next_watch" in program.results else 0
    fixed = {"parameters": len(about.parameters)}
    moving = {"state": surrogate.stepper.state_size, "watch": watch, **fixed}
    driven, kinds = {"inputs": len(about.inputs), **moving}, [gap.kind for gap in about.gaps]
    due = {
        "parameter_gaps": (kinds.count("parameters"), fixed),
        "instability": (int("instability" in program.results), fixed),
        "input_gaps": (kinds.count("inputs"), driven),
        "next_watch": (max(watch, 1) * ("inputs" in kinds), driven),
        "quiet_watch": (watch * (watch > 1), driven),
        "bands": (len(about.outputs) * ("bands" in program.results), {"elapsed": 1, **moving}),
    }
    named = {name: form for name, form in due.items() if form[0] or name in program.results}
    check_program("the trust program", program, named)


def to_self_test(arrays: NamedArrays, contents: Contents) -> SelfTest:
    """Return the run with known results."""
    stored = {name: arrays[f"self_test/{name}"] for name in _SELF_TEST}
    return SelfTest(tolerance=contents.self_test_tolerance, **stored)


def to_space(arrays: NamedArrays) -> Space:
    """Return the space, once sure that none of its indices points outside an array."""
    weights = _to_matrix(arrays, "weights")
    functionals = _to_matrix(arrays, "functionals") if "functionals/values" in arrays else None
    mesh = None
    if "mesh/points" in arrays:
        parts = {name: arrays[f"mesh/{name}"] for name in _MESH if f"mesh/{name}" in arrays}
        if "region_names" in parts:
            _check_indices("mesh/region_names", parts["region_names"], sys.maxunicode + 1)
            listed = len(parts["region_indices"])
            _check_starts("mesh/region_offsets", parts["region_offsets"], listed)
        mesh = mesh_from_arrays(parts)
        for region in mesh.regions.values():
            _check_indices("mesh/region_indices", region.indices, mesh.count(region.location))
        _check_indices("mesh/connectivity", mesh.connectivity, len(mesh.points))
        _check_starts("mesh/offsets", mesh.offsets, len(mesh.connectivity))
    optional = arrays.get("truncation"), functionals, arrays.get("inverse_gram")
    return Space(arrays["basis"], arrays["reference"], weights, mesh, *optional)


def _to_matrix(arrays: NamedArrays, name: str) -> Weights:
    columns, row_starts = arrays.get(f"{name}/columns"), arrays.get(f"{name}/row_starts")
    if columns is not None and row_starts is not None:
        _check_indices(f"{name}/columns", columns, len(arrays["reference"]))
        _check_starts(f"{name}/row_starts", row_starts, len(columns))
    return Weights(arrays[f"{name}/values"], columns, row_starts)


def check_values(name: str, array: NDArray[Any]) -> None:
    """Refuse numbers that are not finite. A bound may be infinite, and a missing entry NaN."""
    if array.dtype.kind != "f" or not array.size:
        return
    if name == "reference":
        array = array[~np.isnan(array)] if not np.isnan(array).all() else array
    # The extremes are NaN if any value is, and finding them copies nothing.
    low, high = float(array.min()), float(array.max())
    if not (low <= high if name == "state_bounds" else -np.inf < low <= high < np.inf):
        raise PodstepError(f"{name}.npy holds numbers that are not finite. {REMEDY}")


def expect_shape(
    headers: Mapping[str, Header], description: Description, name: str, *shape: int | range
) -> tuple[int, ...]:
    """Return the shape of an array, once sure of its type and of the size of each axis."""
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


def check_shapes(
    headers: Mapping[str, Header], description: Description, contents: Contents
) -> None:
    """Refuse arrays that disagree with the manifest or with each other."""
    expect = partial(expect_shape, headers, description)
    rank, n = contents.rank, contents.state_size
    p, m, q = len(description.parameters), len(description.inputs), len(description.outputs)
    many = range(limits.MEMBER_BYTES)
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
            expect("mesh/points", many, many)
            expect("mesh/connectivity", many)
            expect("mesh/offsets", expect("mesh/cell_types", many)[0] + 1)
        if any(name.startswith("mesh/region_") for name in headers):
            regions = expect("mesh/region_names", range(1, limits.REGIONS + 1), many)[0]
            expect("mesh/region_on_cells", regions)
            expect("mesh/region_offsets", regions + 1)
            expect("mesh/region_indices", many)
    for name in _SCALING:
        expect(f"stepper/parameter_{name}", p)
        expect(f"stepper/input_{name}", m)
    expect("stepper/ramped", range(m + 1))
    if "outputs/program.json" not in contents.members:
        expect("outputs/matrix", q, rank)
        expect("outputs/offset", q)
    expect("state_bounds", 2, n)
    expect("process_noise", n, n)
    optional = {
        "initial_noise": (n, n),
        "inverse_gram": (rank, rank),
        "outputs/truncation": (q,),
        "truncation": (description.fields[-1].stop,),
    }
    for name in sorted(optional.keys() & headers.keys()):
        expect(name, *optional[name])
    times = expect("self_test/states", range(1, 257), n)[0]
    expect("self_test/parameters", p)
    expect("self_test/inputs", times, m)
    expect("self_test/outputs", times, q)


def _check_indices(name: str, indices: NDArray[Any], stop: int) -> None:
    if indices.size and not 0 <= indices.min() <= indices.max() < stop:
        raise PodstepError(f"{name}.npy has values outside the limits 0 and {stop - 1}. {REMEDY}")


def _check_starts(name: str, starts: NDArray[Any], total: int) -> None:
    if starts[0] != 0 or starts[-1] != total or (starts[1:] < starts[:-1]).any():
        raise PodstepError(f"{name}.npy does not rise from 0 to {total}. {REMEDY}")
