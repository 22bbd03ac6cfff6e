"""The C's own figures, and emx-onnx-cgen's for the same bundle. Part of `speed.py`."""

import ctypes
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from podstep.bundle.graphs import graph_ports
from podstep_builder.exports.c.compiler import find_compiler, run_compiler, zig_compiler

LOOPS = Path(__file__).with_name("speed_steps.c")
# Its fastest form: sizes fixed for one run, no heap, and the weights in the source.
EMX = ["--input-dim", "batch=1", "--large-temp-threshold", "0", "--large-weight-threshold", "0"]
BATCH = 256


def compiled(folder, label, compiler, flags):
    """Return the timed loops, with the folder's model.c."""
    # Bound inside the library, so that neither side's calls go through a table.
    shared = ["-shared", "-fPIC", "-fno-semantic-interposition", "-Wl,-Bsymbolic"]
    sources = [f"-I{folder}", str(LOOPS), "model.c", "-lm", "-o", f"{label}.so"]
    run_compiler(compiler, [*flags, *shared, *sources], folder)
    library = ctypes.CDLL(str(folder / f"{label}.so"))
    for name in ("time_podstep", "time_emx", "time_batch", "time_observer", "peak"):
        if hasattr(library, name):
            getattr(library, name).restype = ctypes.c_double
    return library


def emx_flags(bundle, folder):
    """Write emx-onnx-cgen's C for `stepper.onnx`, and return what compiles it in."""
    (folder / "stepper.onnx").write_bytes(bundle.graphs["stepper.onnx"])
    command = ["-m", "emx_onnx_cgen", "compile", "stepper.onnx", "emx.c", "--model-name", "emx"]
    subprocess.run([sys.executable, *command, *EMX], cwd=folder, check=True, capture_output=True)
    ports = list(graph_ports(bundle.compact)["stepper.onnx"][0])
    types = ", ".join(["const void *"] * len(ports))
    return [f"-DEMX_PORTS={', '.join(ports)}", f"-DEMX_TYPES={types}", "emx.c"]


class Loops:
    """One bundle's C, built for this processor, for any x86-64, and as an FMU's binaries are."""

    def __init__(self, bundle, folder):
        # A continuous model's `stepper.onnx` computes an exponential in every step: no fair rival.
        rival = [] if bundle.compact.stepper.continuous else emx_flags(bundle, folder)
        self.native = compiled(folder, "native", find_compiler(), ["-O3", "-march=native", *rival])
        portable = compiled(folder, "portable", find_compiler(), ["-O2"])
        flags = ["-target", "x86_64-linux-gnu.2.17", "-std=c99", "-O2", "-DPODSTEP_ONE_RUN"]
        fmu = compiled(folder, "fmu", zig_compiler(), flags)
        self.loops = {"native": self.native.time_podstep, "portable": portable.time_podstep}
        self.loops |= {"fmu": fmu.time_podstep} | ({"emx": self.native.time_emx} if rival else {})
        self.real = np.dtype(bundle.compact.description.precision)
        self.size = bundle.compact.stepper.state_size

    def given(self, *arrays):
        return [np.asarray(array, self.real).tobytes() for array in arrays]

    def steps(self, parameters, inputs, rounds=100):
        """Return the seconds of a step in each build: the median over runs, at their least."""
        seconds = np.empty((rounds, len(parameters), len(self.loops)))
        last = np.empty((len(self.loops), self.size), self.real)
        for turn, run in np.ndindex(seconds.shape[:2]):
            given = self.given(parameters[run], inputs[run])
            for i, loop in enumerate(self.loops.values()):
                seconds[turn, run, i] = loop(inputs.shape[1] - 1, *given, last[i].ctypes)
            if seconds[turn, run].min() < 0 or np.ptp(last, axis=0).max() > 1e-3 * abs(last).max():
                raise RuntimeError(f"The builds disagree: {last}")
        return dict(zip(self.loops, np.median(seconds.min(axis=0), axis=0), strict=True))

    def batch(self, parameters, inputs, seconds=6.0):
        """Return the seconds for a step of one run, with its state recorded and without.

        Then the core's multiply-adds a second. Rounds go on for so many `seconds`.
        """
        runs, times, _ = inputs.shape
        states = np.zeros((runs, times, self.size), self.real)
        roll = partial(self.native.time_batch, runs, times - 1, *self.given(parameters, inputs))
        turns, end = [], time.process_time() + seconds
        while time.process_time() < end:
            turns.append((roll(states.ctypes), roll(None), 1 / self.native.peak()))
        recorded, unrecorded, each = np.min(turns, axis=0)
        return recorded, unrecorded, 1 / each

    def observer(self, parameters, inputs, readings, noise):
        """Return the seconds of one step."""
        given = self.given(parameters, inputs, readings, noise)
        return min(self.native.time_observer(len(readings), *given) for _ in range(20))

    def each_step(self, parameters, inputs, total=1_000_000):
        """Return the seconds of many steps of one run, each with one reading of the clock."""
        steps = len(inputs) - 1
        seconds = np.zeros((total // steps, steps))
        self.native.time_each_step(
            len(seconds), steps, *self.given(parameters, inputs), seconds.ctypes
        )
        return seconds.ravel()
