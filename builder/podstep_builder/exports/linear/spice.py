"""A SPICE subcircuit, in which powers are currents and temperatures are voltages."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg

from podstep import PodstepError
from podstep.bundle import Bundle
from podstep.surrogate import Surrogate
from podstep.variables import Input, Output, ranges_of
from podstep_builder.atomic import write_text
from podstep_builder.exports.c.names import comment, prefix, symbols
from podstep_builder.exports.fmu.ports import time_scale
from podstep_builder.exports.fmu.units import Unit, recognise
from podstep_builder.exports.linear.logarithm import in_continuous_time, sampled, sampling_error
from podstep_builder.exports.linear.netlist import Netlist
from podstep_builder.exports.linear.system import (
    LinearSystem,
    OperatingPoint,
    linear_system,
    operating_point,
    settings_text,
)

WORST_CONDITION = 1e3
"""Of modes that serve as states. SPICE's own error in each is multiplied by up to this."""
LEAST_ALLOWED = 1e-3
"""The error that continuous time may add even to an exact model: SPICE's own default tolerance."""
MOST_CHECKED_STEPS = 1000


def write_spice(bundle: Bundle, path: Path, constants: Mapping[str, float], *, name: str) -> None:
    """Write a subcircuit whose pins are the inputs and then the outputs."""
    surrogate, point = bundle.compact, operating_point(bundle, constants)
    d, seconds = surrogate.description, time_scale(surrogate.description)[0]
    system = linear_system(bundle, point, continuous=surrogate.stepper.continuous)
    system = _in_modes(_continuous(system, surrogate) if system.dt else system, surrogate)
    if not point.exact:
        warnings.warn(
            "The model is not linear, so the subcircuit holds only near the inputs that were set.",
            stacklevel=3,
        )
    pins = [f"in_{word.lower()}" for word in symbols((u.name for u in d.inputs), 40)]
    pins += [f"out_{word.lower()}" for word in symbols((y.name for y in d.outputs), 40)]
    net, nodes = Netlist(), [f"x{i + 1}" for i in range(len(system.A))]

    net.lines.append("* The inputs, less those of the operating point")
    for u, pin, level in zip(d.inputs, pins, point.inputs, strict=False):
        if _is_temperature(u):
            nodes.append(net.summed([pin], np.ones(1), -level))
        else:
            nodes.append(net.summed([], np.zeros(0), -level))
            net.add("F", "0", nodes[-1], net.add("V", pin, "0", "DC", 0.0), 1.0)
    net.lines.append("* The states")
    for i, row in enumerate(np.hstack([system.A, system.B])):
        lag = 1 / max(abs(row[i]), 1 / (d.horizon * d.dt))
        net.add("C", nodes[i], "0", lag * seconds, f"IC={float(system.start[i])!r}")
        if row[i] < 0:
            net.add("R", nodes[i], "0", -1 / (lag * row[i]))
            row[i] = 0
        net.drive(nodes[i], nodes, lag * row, lag * system.drift[i])
    net.lines.append("* The outputs")
    program, matrix = surrogate.readout.program.only("outputs"), np.hstack([system.C, system.D])
    values = net.outputs(program, nodes, matrix, system.offset)
    for pin, value in zip(pins[len(d.inputs) :], values, strict=True):
        net.buffered(value, pin)
    heading = [f"* {line}".rstrip() for line in _heading(surrogate, point, name, pins)]
    opening = [f".subckt {prefix(name)}", *(f"+ {pin}" for pin in pins)]
    write_text(path, "\n".join([*heading, *opening, *net.lines, f".ends {prefix(name)}", ""]))


def _continuous(system: LinearSystem, surrogate: Surrogate) -> LinearSystem:
    d = surrogate.description
    ramped = np.array([u.interpolation == "linear" for u in d.inputs], bool)
    spans = np.ptp(ranges_of(d.inputs), axis=0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        found = in_continuous_time(system, ramped)
        again = sampled(found, system.dt, ramped)
        error = sampling_error(system, again, spans, min(d.horizon, MOST_CHECKED_STEPS))
    if not error <= max(LEAST_ALLOWED, d.accuracy.max if d.accuracy else 0):
        raise PodstepError(
            "The model was fitted in discrete time, and no circuit takes its steps: it has a dead "
            f"time, or a mode that changes sign at each step. A circuit would err by {error:.2g}. "
            "Build from runs saved at a shorter step, or export --to statespace or fmu."
        )
    return found


def _in_modes(system: LinearSystem, surrogate: Surrogate) -> LinearSystem:
    """Return the system with few couplings, and with states of about the size of the outputs."""
    values, vectors = np.linalg.eig(system.A)
    a, frame = linalg.cdf2rdf(values, vectors) if len(values) else (system.A, system.A)
    if len(values) and np.linalg.cond(frame) > WORST_CONDITION:
        a, frame = linalg.schur(system.A)
    slopes = surrogate.readout.slopes(system.offset)
    sizes = np.abs(slopes @ system.C @ frame).max(axis=0, initial=0)
    sizes = np.maximum(sizes, sizes.max(initial=0) / WORST_CONDITION or 1.0)
    frame = frame / sizes
    b, drift, start = (np.linalg.solve(frame, x) for x in (system.B, system.drift, system.start))
    a = sizes[:, None] * a / sizes
    return replace(system, A=a, B=b, C=system.C @ frame, drift=drift, start=start)


def _is_temperature(variable: Input) -> bool:
    found, kelvin = (recognise(unit) or Unit() for unit in (variable.unit, "K"))
    return found.exponents == kelvin.exponents or variable.unit.strip() in ("C", "F")


def _heading(surrogate: Surrogate, point: OperatingPoint, name: str, pins: list[str]) -> list[str]:
    d = surrogate.description
    lines = [f"{comment(name)}: a reduced-order model, generated by podstep."]
    if d.accuracy:
        lines.append(f"Relative error on unseen runs: {d.accuracy.max:.2g} at most.")
    settings = settings_text(d, point)[: len(d.parameters) if point.exact else None]
    if settings:
        lines.append("It is for:" if point.exact else "It is linearised at the steady state for:")
    lines += [f"  {comment(setting)}" for setting in settings]
    lines.append("Pins, with one ampere or one volt to ground for each unit:")
    variables: tuple[Input | Output, ...] = (*d.inputs, *d.outputs)
    for pin, v in zip(pins, variables, strict=True):
        way = "the voltage that it gives"
        if isinstance(v, Input):
            way = "the voltage put on it" if _is_temperature(v) else "the current into it"
        span = f"{v.minimum:.6g} to {v.maximum:.6g} in training"
        lines.append(f"  {pin}: {way} is {comment(v.name)} in {comment(v.unit)}, {span}.")
    return [*lines, "A run starts from the steady state, or with UIC from the start of training."]
