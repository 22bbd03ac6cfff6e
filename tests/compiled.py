"""Compile generated C, and call it through ctypes as a C host would."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from podstep.bundle import open_bundle
from podstep_builder.bundle import write_bundle
from podstep_builder.exports.c import write_c

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
FUSSY = [
    *STRICT,
    "-Wshadow",
    "-Wconversion",
    "-Wdouble-promotion",
    "-Wstrict-prototypes",
    "-Wundef",
]


def tool(name):
    """Return the path of a program, or skip the test."""
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def run(command, folder):
    """Return what a command prints. It must succeed."""
    done = subprocess.run(list(map(str, command)), cwd=folder, capture_output=True)
    assert done.returncode == 0, (done.stdout + done.stderr).decode(errors="replace")[-3000:]
    return done.stdout.decode()


def exported(surrogate, folder, name="model", **options):
    """Write the surrogate's bundle and its C into the folder, and return the bundle."""
    write_bundle(surrogate, folder / f"{name}.podstep")
    bundle = open_bundle(folder / f"{name}.podstep")
    write_c(bundle, folder, name=name, **options)
    return bundle


class Compiled:
    """A surrogate's C. Arrays are converted on the way in, and a simulation is a numpy record."""

    def __init__(self, surrogate, folder, flags=("-O1",), compiler=None, **options):
        compiler = compiler or [tool("gcc")]
        self.surrogate, self.bundle = surrogate, exported(surrogate, folder, **options)
        self.folder, self.path = folder, folder / "model.so"
        # Copies for other widths would triple the time to compile.
        flags = [*flags, *["-DPODSTEP_ONE_WIDTH"] * ("-O1" in flags)]
        run(
            [*compiler, *FUSSY, *flags, "-shared", "-fPIC", "model.c", "-lm", "-o", self.path],
            folder,
        )
        self.library = ctypes.CDLL(str(self.path))
        self.library.model_identity.restype = ctypes.c_char_p
        self.library.model_time.restype = ctypes.c_double
        _, _, precision, size, _ = self.library.model_identity().decode().split()
        self.real = np.dtype(precision)
        state = (self.real, (surrogate.stepper.state_size,))
        self.layout = {"names": ["steps", "state"], "formats": ["i8", state], "itemsize": int(size)}

    def __call__(self, function, *arguments):
        """Call a function. Lists are reals, and arrays are passed as they are."""
        given = [np.array(a, self.real) if isinstance(a, list) else a for a in arguments]
        given = [ctypes.c_size_t(a) if isinstance(a, int) else a for a in given]
        pointers = [a.ctypes if isinstance(a, np.ndarray) else a for a in given]
        return getattr(self.library, f"model_{function}")(*pointers)

    def sim(self, parameters=None):
        sim = np.zeros((), self.layout)
        assert parameters is None or self("start", sim, parameters) == 0
        return sim

    def rollout(self, parameters, inputs, initial=None):
        """Return the overall status, the statuses, the states and the outputs."""
        runs, times, width = inputs.shape
        states = np.zeros((runs, times, self.surrogate.stepper.state_size), self.real)
        outputs = np.zeros((runs, times, len(self.surrogate.description.outputs)), self.real)
        statuses = np.zeros(runs, np.intc)
        given = parameters.tolist(), initial, inputs.tolist(), times * width
        overall = self("rollout", runs, times - 1, *given, states, outputs, statuses)
        return overall, statuses, states, outputs


class CompiledObserver:
    """A started `model_observer`, as a numpy record. Call it with the name of a function."""

    def __init__(self, c, parameters, uncertainty, parameter_std):
        d, n = c.surrogate.description, c.surrogate.stepper.state_size
        self.c, p = c, len(d.parameters)
        lengths = {
            "process_noise": 1,
            "input_noise": len(d.inputs),
            "drift": p,
            "innovations": len(d.outputs),
            "surprise": len(d.outputs),
            "factor": (n + p) * (n + p + 1) // 2,
        }
        members = [(name, c.real, (max(length, 1),)) for name, length in lengths.items()]
        self.record = np.zeros((), np.dtype([("sim", c.layout), *members], align=True))
        assert c("start", self.record, list(parameters)) >= 0
        scalar = np.ctypeslib.as_ctypes_type(c.real)(uncertainty)
        assert self("start", scalar, parameter_std) >= 0

    def __call__(self, function, *arguments):
        return self.c(f"observer_{function}", self.record, *arguments)

    @property
    def parameters(self):
        # They follow the step count and the state, which is padded to 32 bytes.
        start = 8 + -(-self.record["sim"]["state"].nbytes // 32) * 32
        count = len(self.c.surrogate.description.parameters)
        return np.frombuffer(self.record.tobytes(), self.c.real, count, start)

    def std(self):
        """Return that of the outputs, and that of the parameters."""
        d = self.c.surrogate.description
        sizes = np.zeros(len(d.outputs), self.c.real), np.zeros(len(d.parameters), self.c.real)
        self("std", *sizes)
        return sizes

    def field(self):
        """Return the field and its standard deviation."""
        field, sizes = np.zeros((2, len(self.c.surrogate.space.reference)), self.c.real)
        self.c("field", self.record, field)
        assert self("field_std", 0, len(sizes), sizes) == 0
        return field, sizes


def random_runs(surrogate, runs, steps=50):
    """Return parameters (runs, P) and inputs (runs, steps + 1, m) that float32 holds exactly."""
    rng, d = np.random.default_rng(1), surrogate.description

    def within(variables, *shape):
        low, high = np.reshape([(v.minimum, v.maximum) for v in variables], (-1, 2)).T
        return rng.uniform(low, high, (*shape, len(low))).astype("f4").astype("f8")

    return within(d.parameters, runs), within(d.inputs, runs, steps + 1)
