"""A bundle as CasADi functions of native expressions, for optimal control.

They take column vectors and compute in float64. Every operation expands to SX and generates C.
"""

from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from podstep.arrays import Array
from podstep.bundle import Bundle
from podstep.bundle.graphs import graph_ports
from podstep.errors import PodstepError
from podstep.stepper import Scaling, Stepper
from podstep.surrogate import Surrogate
from podstep_builder.atomic import write_text
from podstep_builder.exports.c.names import prefix

Expression = Any

# CasADi saves each as 16 characters.
MOST_FIELD_NUMBERS = 50_000_000


def write_casadi(bundle: Bundle, path: Path | str, *, name: str, field: bool = True) -> list[Path]:
    """Save the step as `path`, and the start, the outputs and the field beside it.

    For `plate.casadi`, those are `plate_start.casadi`, `plate_outputs.casadi` and
    `plate_field.casadi`. Returns the paths.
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
    """Return the step, the start, the outputs and any field, by those words."""
    stepper, space = surrogate.stepper, surrogate.space
    if space is not None and space.basis.size > MOST_FIELD_NUMBERS:
        raise PodstepError(
            f"The field has {space.basis.size:,} numbers, too many for CasADi. Export with "
            "--no-field, after adding the places that matter as outputs with `podstep sensors`."
        )
    used = graph_ports(surrogate)["stepper.onnx"].inputs
    ports = {port: ca.MX.sym(port, int(shape[1])) for port, (_, shape) in used.items()}
    state, nothing = ports["state"], ca.MX(0, 1)
    scaled = _scaled(ports.get("parameters", nothing), stepper.parameter_scaling)
    features = _features(scaled, stepper)
    coefficients = state[: stepper.rank]

    def function(role: str, given: list[str], result: str, value: Expression) -> Any:
        names = [port for port in given if port in ports]
        symbols = [ports[port] for port in names]
        return ca.Function(f"{name}_{role}", symbols, [ca.densify(value)], names, [result])

    next_state = _step(stepper, state, _drive(surrogate, ports), scaled, features)
    outputs = _affine(coefficients, surrogate.output_matrix.T, surrogate.output_offset)
    functions = {
        "step": function("step", list(ports), "next_state", next_state),
        "start": function("start", ["parameters"], "state", _start(stepper, features)),
        "outputs": function("outputs", ["state"], "outputs", outputs),
    }
    if space is not None:
        snapshot = _affine(coefficients, space.basis.T, space.reference)
        functions["field"] = function("field", ["state"], "field", snapshot)
    return functions


def _step(
    stepper: Stepper, state: Expression, drive: Expression, scaled: Expression, features: Expression
) -> Expression:
    x: Expression = ca.vertcat(state, drive, scaled)
    for block in stepper.blocks:
        hidden = x
        for layer in block[:-1]:
            hidden = _affine(hidden, layer.weight, layer.bias)
            if stepper.activation == "tanh":
                hidden = ca.tanh(hidden)
            else:
                hidden = ca.fmax(hidden, 0) + ca.expm1(ca.fmin(hidden, 0))
        x = x[: len(block[-1].bias)] + _affine(hidden, block[-1].weight, block[-1].bias)
    free = _tabulated(state, stepper.transition, features)
    forced = _tabulated(ca.vertcat(drive, 1), stepper.forcing, features)
    return x[: stepper.state_size] + (free + forced)


def _start(stepper: Stepper, features: Expression) -> Expression:
    coefficients = _tabulated(ca.MX(1), stepper.start_coefficients[:, None], features)
    memory = _tabulated(ca.vertcat(coefficients, 1), stepper.start_memory, features)
    return ca.vertcat(coefficients, memory)


def _drive(surrogate: Surrogate, ports: dict[str, Expression]) -> Expression:
    stepper, description = surrogate.stepper, surrogate.description
    parts = [_scaled(ports.get("inputs", ca.MX(0, 1)), stepper.input_scaling)]
    for i in stepper.ramped.tolist():
        rise = ports["next_inputs"][i] - ports["inputs"][i]
        parts.append(rise * float(stepper.input_scaling.gain[i]))
    if "time" in ports:
        number = ca.floor((ports["time"] - description.start_time) / description.dt + 0.5)
        phases = [2 * np.pi * ca.fmod(number * f, 1) for f in stepper.frequencies.tolist()]
        parts += [*map(ca.sin, phases), *map(ca.cos, phases)]
        rows, columns = stepper.schedule.shape
        if columns:
            # Chosen by comparison, because an index that varies would not expand to SX.
            chosen = ca.eq(ca.fmin(ca.fmax(number, 0), rows - 1), _constant(np.arange(0.0, rows)))
            parts.append(ca.mtimes(_constant(stepper.schedule.T), chosen))
    return ca.vertcat(*parts)


def _scaled(values: Expression, scaling: Scaling) -> Expression:
    entries = [
        ((ca.log(ca.fabs(values[i])) if logarithmic else values[i]) - centre) * gain
        for i, (centre, gain, logarithmic) in enumerate(
            zip(scaling.centre.tolist(), scaling.gain.tolist(), scaling.logarithmic, strict=True)
        )
    ]
    return ca.vertcat(ca.MX(0, 1), *entries)


def _features(scaled: Expression, stepper: Stepper) -> Expression:
    features = ca.MX.ones(len(stepper.degrees))
    for i, degrees in enumerate(stepper.degrees.T):
        polynomials = [ca.MX(1), scaled[i]]
        while len(polynomials) <= degrees.max(initial=0):
            polynomials.append(2 * scaled[i] * polynomials[-1] - polynomials[-2])
        features *= ca.vertcat(ca.MX(0, 1), *(polynomials[degree] for degree in degrees))
    return features


def _tabulated(values: Expression, table: Array, features: Expression) -> Expression:
    """Return `values @ sum(features[f] * table[f])`, as a column.

    The sum comes first: it then folds to a constant wherever the parameters are numbers.
    """
    count, rows, width = table.shape
    if not table.size:
        return ca.MX.zeros(width, 1)
    summed = ca.mtimes(_constant(table.reshape(count, -1).T), features[:count])
    return ca.mtimes(ca.reshape(summed, width, rows), values)


def _affine(values: Expression, weight: Array, bias: Array) -> Expression:
    if not weight.size:
        return ca.MX(_constant(bias)) if len(bias) else ca.MX(0, 1)
    return ca.mtimes(_constant(weight.T), values) + _constant(bias)


def _constant(values: Array) -> Any:
    return ca.DM(np.array(values, dtype=np.float64))
