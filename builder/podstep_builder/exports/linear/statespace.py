"""A state-space file for MATLAB, Octave, Simulink and python-control."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from podstep import PodstepError
from podstep.bundle import Bundle
from podstep_builder.atomic import replacing, write_bytes
from podstep_builder.exports.linear.matfile import mat_file
from podstep_builder.exports.linear.system import linear_system, operating_point
from podstep_builder.text import listed


def write_statespace(
    bundle: Bundle, path: Path, constants: Mapping[str, float], *, discrete: bool = False
) -> None:
    """Write the matrices, which are in continuous time if the model is and `discrete` is not."""
    if path.suffix.lower() not in (".mat", ".npz"):
        raise PodstepError(f"Cannot tell the format of {path}. End it in .mat or .npz.")
    surrogate, point = bundle.compact, operating_point(bundle, constants)
    d, readout = surrogate.description, surrogate.readout
    system = linear_system(bundle, point, continuous=surrogate.stepper.continuous and not discrete)
    # At a point that nobody chose, such as a uniform rest, a hot spot's slope would mean nothing.
    kept = readout.linear | (point.chosen and point.steady)
    if not readout.is_linear:
        names = listed(
            [y.name for y, plain in zip(d.outputs, readout.linear, strict=True) if not plain]
        )
        fate = "They are left out. To linearise them at a steady state, --set every input."
        fate = "Their rows hold only near the operating point." if kept.all() else fate
        warnings.warn(f"Some outputs are not linear: {names}. {fate}", stacklevel=3)
    slopes, outputs = readout.slopes(system.offset)[kept], [d.outputs[i] for i in kept.nonzero()[0]]
    arrays: dict[str, Any] = {
        "A": system.A,
        "B": system.B,
        "C": slopes @ system.C,
        "D": slopes @ system.D,
        "dt": system.dt,
        "x0": surrogate.stepper.start(point.parameters) - system.start,
        "u0": point.inputs,
        "y0": readout(system.offset)[kept],
        "drift": system.drift,
        "x_start": system.start,
        "parameters": point.parameters,
        "time_unit": d.time_unit,
    }
    for kind, variables in (("parameter", d.parameters), ("input", d.inputs), ("output", outputs)):
        arrays[f"{kind}_names"] = np.array([v.name for v in variables], str)
        arrays[f"{kind}_units"] = np.array([v.unit for v in variables], str)
    if path.suffix.lower() == ".mat":
        write_bytes(path, mat_file(arrays))
    else:
        with replacing(path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)
