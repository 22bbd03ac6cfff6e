"""One step in C, beside emx-onnx-cgen's C for the same bundle. Part of `speed.py`."""

import ctypes
import subprocess
import sys
from pathlib import Path

import numpy as np

from podstep.bundle.graphs import graph_ports
from podstep_builder.exports.c import write_c
from podstep_builder.exports.c.compiler import find_compiler, run_compiler

LOOPS = Path(__file__).with_name("speed_steps.c")
# Its fastest form: sizes fixed for one run, no heap, and the weights in the source.
EMX = ["--input-dim", "batch=1", "--large-temp-threshold", "0", "--large-weight-threshold", "0"]
ACTIVATION, CHEAPEST = " elu_of(load(", " at_least(splat(-1), load("


def generate(bundle, folder):
    """Write both generators' C into the folder, and ours with one `max` for the activation."""
    write_c(bundle, folder, name="model", field=False)
    (folder / "floor.c").write_text((folder / "model.c").read_text().replace(ACTIVATION, CHEAPEST))
    (folder / "stepper.onnx").write_bytes(bundle.graphs["stepper.onnx"])
    command = ["compile", "stepper.onnx", "emx.c", "--model-name", "emx", *EMX]
    subprocess.run(
        [sys.executable, "-m", "emx_onnx_cgen", *command],
        cwd=folder,
        check=True,
        stdout=subprocess.DEVNULL,
    )


class Loops:
    """The timed loops, compiled with one set of flags."""

    def __init__(self, bundle, folder, flags, source="model.c"):
        ports = list(graph_ports(bundle.compact)["stepper.onnx"].inputs)
        types = ", ".join(["const void *"] * len(ports))
        defines = [f"-DEMX_PORTS={', '.join(ports)}", f"-DEMX_TYPES={types}"]
        # Bound inside the library, so that neither side's calls go through a table.
        shared = ["-shared", "-fPIC", "-fno-semantic-interposition", "-Wl,-Bsymbolic"]
        name = f"{source}{flags.replace(' ', '')}.so"
        sources = ["-I.", str(LOOPS), source, "emx.c", "-lm", "-o", name]
        run_compiler(find_compiler(), [*flags.split(), *shared, *defines, *sources], folder)
        self.library = library = ctypes.CDLL(str(folder / name))
        for function in (library.time_podstep, library.time_emx, library.peak):
            function.restype = ctypes.c_double
        self.real = np.dtype(bundle.compact.description.precision)
        self.exact = source == "model.c"
        self.size = bundle.compact.stepper.state_size

    def steps(self, parameters, inputs, rounds=200):
        """Return podstep's and emx's seconds a step: the median over runs, at their least."""
        seconds = np.empty((rounds, len(parameters), 2))
        last = np.empty((2, self.size), self.real)
        for turn, run in np.ndindex(seconds.shape[:2]):
            given = [values[run].astype(self.real).tobytes() for values in (parameters, inputs)]
            for i, loop in enumerate((self.library.time_podstep, self.library.time_emx)):
                seconds[turn, run, i] = loop(inputs.shape[1] - 1, *given, last[i].ctypes)
            apart = np.ptp(last, axis=0).max() > 1e-3 * abs(last).max()
            if seconds[turn, run, 0] < 0 or (self.exact and apart):
                raise RuntimeError(f"The two generators disagree: {last}")
        return np.median(seconds.min(axis=0), axis=0)

    def each_step(self, parameters, inputs, total=1_000_000):
        """Return the seconds of many steps of one run, each with one reading of the clock."""
        steps = len(inputs) - 1
        seconds = np.zeros((total // steps, steps))
        given = [values.astype(self.real).tobytes() for values in (parameters, inputs)]
        self.library.time_each_step(len(seconds), steps, *given, seconds.ctypes)
        return seconds.ravel()

    def peak(self):
        """Return the multiply-adds a second that one core can do."""
        return max(self.library.peak() for _ in range(30))
