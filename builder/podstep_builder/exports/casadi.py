"""A bundle as CasADi functions of native expressions, for optimal control.

Each operation of the program is translated.
They take column vectors and compute in float64. Every operation expands to SX and generates C.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from podstep.arrays import Array
from podstep.bundle import Bundle
from podstep.bundle.graphs import graph_ports
from podstep.errors import PodstepError
from podstep.program import Program
from podstep.program import operations as op
from podstep.stepper import Scaling
from podstep.surrogate import Surrogate
from podstep_builder.atomic import write_text
from podstep_builder.exports.c.names import prefix

Symbolic = Any

# CasADi saves each as 16 characters.
MOST_FIELD_NUMBERS = 50_000_000

_FUNCTIONS: Mapping[op.Function, Callable[[Symbolic], Symbolic]] = {
    "tanh": ca.tanh,
    "elu": lambda x: ca.fmax(x, 0) + ca.expm1(ca.fmin(x, 0)),
    "relu": lambda x: ca.fmax(x, 0),
    "clip": lambda x: ca.fmin(ca.fmax(x, -1), 1),
    "heaviside": lambda x: ca.ge(x, 0),
    "exp": ca.exp,
    "log": ca.log,
    "reciprocal": lambda x: 1 / x,
    "sqrt": ca.sqrt,
}


def write_casadi(bundle: Bundle, path: Path | str, *, name: str, field: bool = True) -> list[Path]:
    """Save the step as `path`, and the start, the outputs and the field beside it.

    For `plate.casadi`, those are `plate_start.casadi`, `plate_outputs.casadi` and
    `plate_field.casadi`. Maxima and minima add `plate_candidates.casadi`, and feed-through
    `plate_feed.casadi`. Returns the paths.
    """
    path = Path(path)
    if path.is_dir():
        raise PodstepError(f"{path} is a folder. Give a file, such as {path / 'model.casadi'}.")
    functions = casadi_functions(bundle.surrogate if field else bundle.compact, prefix(name))
    paths = []
    for role, function in functions.items():
        paths.append(path if role == "step" else path.with_stem(f"{path.stem}_{role}"))
        # CasADi does not check its writes, nor open every path that Python can.
        serializer = ca.StringSerializer()
        serializer.pack(function)
        write_text(paths[-1], serializer.encode())
    return paths


def casadi_functions(surrogate: Surrogate, name: str) -> dict[str, Any]:
    """Return the step, the start, the outputs, any candidates and any field, by those words."""
    stepper, space = surrogate.stepper, surrogate.space
    if space is not None and space.basis.size > MOST_FIELD_NUMBERS:
        raise PodstepError(
            f"The field has {space.basis.size:,} numbers, too many for CasADi. Export with "
            "--no-field, after adding the places that matter as outputs with `podstep sensors`."
        )
    used = graph_ports(surrogate)["stepper.onnx"][0]
    ports = {port: ca.MX.sym(port, int(shape[1])) for port, (_, shape) in used.items()}
    state, given = ports["state"], _program_ports(surrogate, ports)
    coefficients = state[: stepper.rank]

    def function(role: str, taken: list[str], result: str, value: Symbolic) -> Any:
        names = [port for port in taken if port in ports]
        symbols = [ports[port] for port in names]
        return ca.Function(f"{name}_{role}", symbols, [ca.densify(value)], names, [result])

    next_state = translated(stepper.program, "next_state", given)
    given["coefficients"] = translated(stepper.program, "learned_start", given)
    read = partial(translated, surrogate.readout.program, ports={"coefficients": coefficients})
    functions = {
        "step": function("step", list(ports), "next_state", next_state),
        "start": function(
            "start", ["parameters"], "state", translated(stepper.program, "initial_state", given)
        ),
        "outputs": function("outputs", ["state"], "outputs", read("outputs")),
    }
    candidates = {
        output.name: ca.densify(read(f"candidates_{i}"))
        for i, output in enumerate(surrogate.description.outputs)
        if f"candidates_{i}" in surrogate.readout.program.results
    }
    if candidates:
        # A limit on each of them is smooth, where one on their extreme has corners.
        results, values = list(candidates), list(candidates.values())
        taken = "state" if "state" not in results else "state" + "_" * max(map(len, results))
        functions["candidates"] = ca.Function(
            f"{name}_candidates", [state], values, [taken], results
        )
    if stepper.feeds_through:
        fed = translated(stepper.program, "fed_state", given)
        functions["feed"] = function("feed", ["state", "parameters", "inputs"], "fed_state", fed)
    if space is not None:
        snapshot = _affine(coefficients, space.basis.T, space.reference)
        functions["field"] = function("field", ["state"], "field", snapshot)
    return functions


def translated(program: Program, result: str, ports: Mapping[str, Symbolic]) -> Symbolic:
    """Return one result of a program, as a column."""
    values: dict[op.Operation, Symbolic] = {}
    for x in program.only(result).operations:
        operands = [values[operand] for operand in x.operands]
        values[x] = ports[x.name] if isinstance(x, op.Port) else _operation(x, *operands)
    return values[program.results[result]]


def _operation(x: op.Operation, *operands: Symbolic) -> Symbolic:
    # CasADi stores by columns, so a matrix that is stored by rows reshapes to its transpose.
    match x:
        case op.Constant():
            return ca.MX(_constant(x.values))
        case op.Affine():
            pairs = zip(operands[1::2], operands[2::2], strict=True)
            return sum(
                (ca.mtimes(ca.reshape(w, x.width, -1), row) for row, w in pairs), operands[0]
            )
        case op.MatMul():
            left, right = ca.reshape(operands[0], x.inner, -1), ca.reshape(operands[1], -1, x.inner)
            return ca.vec(ca.mtimes(right, left))
        case op.Add():
            return operands[0] + operands[1]
        case op.Multiply():
            return operands[0] * operands[1]
        case op.Map():
            return _FUNCTIONS[x.function](operands[0])
        case op.Take():
            whole: Symbolic = ca.vertcat(*operands)
            return ca.vec(whole[x.indices.tolist()])
        case op.Maximum():
            return ca.mmax(operands[0])
        case op.Wave():
            turns = ca.fmod(operands[0] * _constant(x.frequencies), 1) + _constant(x.phases)
            return ca.sin(2 * np.pi * turns)
        case op.Lookup():
            # Chosen by comparison, because an index that varies would not expand to SX.
            row = ca.fmin(ca.fmax(operands[0], 0), len(x.table) - 1)
            return ca.mtimes(
                _constant(x.table.T), ca.eq(row, _constant(np.arange(0.0, len(x.table))))
            )
    raise ValueError(f"{x} has no translation")


def _program_ports(surrogate: Surrogate, ports: Mapping[str, Symbolic]) -> dict[str, Symbolic]:
    stepper, description = surrogate.stepper, surrogate.description
    given = {"state": ports["state"]}
    for name in ports.keys() & {"parameters", "inputs", "next_inputs"}:
        scaling = stepper.parameter_scaling if name == "parameters" else stepper.input_scaling
        given[name] = _scaled(ports[name], scaling)
    if "time" in ports:
        given["step"] = ca.floor((ports["time"] - description.start_time) / description.dt + 0.5)
    return given


def _scaled(values: Symbolic, scaling: Scaling) -> Symbolic:
    entries = [
        ((ca.log(ca.fabs(values[i])) if logarithmic else values[i]) - centre) * gain
        for i, (centre, gain, logarithmic) in enumerate(
            zip(scaling.centre.tolist(), scaling.gain.tolist(), scaling.logarithmic, strict=True)
        )
    ]
    return ca.vertcat(ca.MX(0, 1), *entries)


def _affine(values: Symbolic, weight: Array, bias: Array) -> Symbolic:
    return ca.mtimes(_constant(weight.T), values) + _constant(bias)


def _constant(values: Array) -> Any:
    return ca.DM(np.array(values, dtype=np.float64))
