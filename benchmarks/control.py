"""Derivatives, the observer, predictive control and the trust signal.

    python benchmarks/control.py [--only derivatives|observer|mpc|trust]... [--bundles FOLDER]

It builds each example that it needs once, as FOLDER/NAME/model.podstep. It needs a C compiler and
the `casadi` extra.
"""

import argparse
import ctypes
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.extend(str(Path(__file__).parents[1] / part) for part in ("examples/control", "tests"))

import numpy as np
from control_trust import KINDS, trust_row
from problems import random_steps
from solved import FOLDER

import podstep
import podstep_builder
from podstep.bundle import open_bundle
from podstep_builder.exports.c import write_c
from podstep_builder.exports.c.compiler import find_compiler, run_compiler
from podstep_builder.problems import EXAMPLES, plate
from runtime import table

PARTS = ["derivatives", "observer", "mpc", "trust"]
FLAGS = ["-O3 -march=native", "-O2"]
SEED = 31415
"""Not one of those on which any setting was chosen."""


def loops(bundle, folder, flags):
    """Return `control_loops.c`, compiled with the bundle's C."""
    write_c(open_bundle(bundle), folder, name="model")
    name = f"{bundle.stem}{flags.replace(' ', '')}.so"
    shared = ["-shared", "-fPIC", "-fno-semantic-interposition", "-Wl,-Bsymbolic"]
    sources = ["-I.", str(Path(__file__).with_name("control_loops.c")), "model.c", "-lm"]
    run_compiler(find_compiler(), [*flags.split(), *shared, *sources, "-o", name], folder)
    library = ctypes.CDLL(str(folder / name))
    library.time_derivatives.restype = library.observe.restype = ctypes.c_double
    return library


def derivatives(bundle, folder):
    model, stepper = podstep.load(bundle), open_bundle(bundle).compact.stepper
    p, u, n = np.float32([30, 20]), np.float32([30, 10]), stepper.state_size
    sim = model.start(p)
    sim.advance(10 * model.dt, u)
    lin = sim.linearize(u)
    exact = lin.A, lin.B, lin.B_parameters

    def error(*found):
        pairs = zip(found, exact, strict=True)
        return f"{max(abs(a - b).max() / abs(b).max() for a, b in pairs):.1e}"

    rows = []
    shapes = {"a": (n, n), "b": (2, n), "p": (2, n), "rise": (2, n), "c": lin.C.size, "next": n}
    results = np.zeros(2, [(name, "f4", shape) for name, shape in shapes.items()])
    for flags in FLAGS:
        timed = loops(bundle, folder, flags).time_derivatives
        rounds = [
            [timed(i, p.ctypes, u.ctypes, results[i:].ctypes) for i in (0, 1)] for _ in range(6000)
        ]
        slow, fast = 1e6 * np.min(rounds, axis=0)
        rough, fine = (error(r["a"].T, r["b"].T, r["p"].T) for r in results)
        rows.append(
            [f"C, `{flags}`", fine, f"{fast:.2f}", rough, f"{slow:.2f}", f"{slow / fast:.1f}"]
        )
    return ["Path", "Error", "µs", "Differences: error", "µs", "Ratio"], rows


def scenario(number, rng):
    """Return true and guessed parameters, the powers, the plant's snapshots and a guessed start."""
    true = rng.uniform([21.5, 7.2], [46, 38])  # So that a guess that is 30% off is in range.
    half_step = plate.stepper({"conductivity": true[0], "film": true[1]}, 1.0)
    powers, snapshots = 40 * random_steps(130, 2, rng), [np.full(33 * 33, plate.AMBIENT)]
    # In turn: the plant is hotter than thought, colder than thought, and already running.
    snapshots[0] += 30 * (number % 3 == 0)
    first = 30 * (number % 3 == 2)
    for row in powers[: first + 100]:
        snapshots.append(half_step(half_step(snapshots[-1], row), row))
    start = snapshots[first] + (30 if number % 3 else -30)
    guess = true * (1 + 0.3 * rng.choice([-1, 1], 2))
    return true, guess, powers[first : first + 100], np.array(snapshots[first + 1 :]), start


def observer(bundle, folder, runs=24):
    sensed = folder / "sensed.podstep"
    nodes = [place["node"] for place in podstep_builder.place_sensors(bundle, 4, out=sensed)]
    model, rng = podstep.load(sensed), np.random.default_rng(SEED)
    library, names, scores = loops(sensed, folder, FLAGS[0]), [y.name for y in model.outputs], []
    for number in range(runs):
        true, guess, powers, snapshots, start = scenario(number, rng)
        readings = snapshots[:, nodes] + rng.normal(0, 0.2, (100, 4))
        ekf = podstep.Observer(
            model, guess, sensors=names[-4:], noise=0.2, estimate=True, initial=start
        )
        inside, seconds = [], []
        for u, y, snapshot in zip(powers, readings, snapshots, strict=True):
            before = time.perf_counter()
            ekf.step(u, y)
            seconds.append(time.perf_counter() - before)
            inside.append(np.mean(abs(ekf.field() - snapshot) < 2 * ekf.field_std()))
        found = ekf.get_state().parameters
        padded = np.pad(readings, ((0, 0), (len(names) - 4, 0)), constant_values=np.nan)
        in_c, noise = np.inf, np.full(len(names), 0.2)
        for _ in range(10):
            given = [np.float32(array) for array in (guess, start, powers, padded, noise)]
            in_c = np.minimum(in_c, library.observe(100, *(array.ctypes for array in given)))
        scores.append(
            {
                "Last field's error, K RMS": np.sqrt(np.mean((ekf.field() - snapshots[-1]) ** 2)),
                "Worse parameter's error, %": 100 * abs(found / true - 1).max(),
                "Nodes and steps within 2 standard deviations, %": 100 * np.mean(inside),
                "C in float32 against Python, K at any node": abs(given[1] - ekf.field()).max(),
                "The same in the parameters, %": 100 * abs(given[0] / found - 1).max(),
                "One step in Python, µs": 1e6 * min(seconds),
                "One step in C, µs": 1e6 * in_c,
            }
        )
    columns = {name: [score[name] for score in scores] for name in scores[0]}
    rows = [
        [name, *(f"{x:.3g}" for x in np.quantile(v, [0, 0.5, 1]))] for name, v in columns.items()
    ]
    covered = np.array(columns["Nodes and steps within 2 standard deviations, %"])
    rows.append(["Runs with at least 90% within", "", f"{sum(covered >= 90)} of {runs}", ""])
    return [f"Over {runs} runs", "Least", "Median", "Most"], rows


def full_model(example):
    """Return the controller's two functions for the finite-element model, by the trapezoid rule."""
    import casadi as ca

    area, stiffness, loads = plate.matrices(32)
    mass, laplace = ca.DM(area.tocsc()), ca.DM(stiffness.tocsc())
    x, y, p, u = (ca.SX.sym("v", size) for size in (len(loads), len(loads), 2, 2))

    def lost(t):
        surface = 2 * p[1] * (t - plate.AMBIENT) + plate.RADIATION * (t**4 - plate.AMBIENT**4)
        return plate.THICKNESS * p[0] * (laplace @ t) + mass @ surface

    gained = 2.0 / plate.CAPACITY * (ca.DM(loads) @ u - (lost(x) + lost(y)) / 2)
    # In kelvin, like the reduced model's, for the solver's tolerance to mean the same.
    miss = (mass @ (y - x) - gained) / area.sum(axis=1).mean()
    watched = x[[example.CENTRE, *example.HOT]]
    return ca.Function("defect", [x, p, u, y], [miss]), ca.Function("watched", [x], [watched])


def mpc(bundle, _, seeds=3):
    import mpc as example

    runs = [example.steer(bundle, SEED + seed) for seed in range(seeds)]
    temperatures, powers, seconds = map(np.array, zip(*runs, strict=True))
    misses = abs(temperatures[..., example.CENTRE] - example.REFERENCE)[:, example.SETTLED]
    # The full model is slow, so it solves one step: on the cap, from the plant's true state.
    k, decide = 15, example.controller(*full_model(example))
    given = temperatures[0, k - 1], [*example.TRUE.values()], example.REFERENCE[k], powers[0, k - 1]
    chosen, slow = decide(*given)
    rows = [
        ["Off the reference, in the last 20 s at each level", f"{misses.max():.2f} K"],
        ["Above the cap, at any node and step", f"{temperatures.max() - example.CAP:.2f} K"],
        ["Median solve on the reduced model", f"{1e3 * np.median(seconds):.0f} ms"],
        [f"Step {k} on the reduced model", f"{1e3 * seconds[0, k]:.0f} ms"],
        [f"Step {k} on the full model, of 1,089 nodes", f"{1e3 * slow:,.0f} ms"],
        ["Ratio", f"{slow / seconds[0, k]:.0f}"],
        ["Difference between their powers", f"{abs(chosen - powers[0, k]).max():.2f} W"],
    ]
    return [f"Over {seeds} runs", "Measured"], rows


def trust(bundle_of, runs=8):
    counts = np.array([trust_row(name, bundle_of(name), SEED, runs) for name in EXAMPLES])
    named = zip([*(f"`{name}`" for name in EXAMPLES), "All"], [*counts, counts.sum(0)], strict=True)
    rows = [[name, *(f"{a} of {b}" if b else "none" for a, b in row)] for name, row in named]
    return ["Example", "False alarms", *(f"Flagged: {kind}" for kind in KINDS)], rows


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--bundles", type=Path, default=FOLDER / "control")
    options = parser.parse_args()

    def bundle_of(name):
        path = options.bundles.resolve() / name / "model.podstep"
        return path if path.exists() else podstep_builder.build(name, path.parent).bundle

    warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
    on_plate = {"derivatives": derivatives, "observer": observer, "mpc": mpc}
    for part in options.only or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            result = (
                trust(bundle_of)
                if part == "trust"
                else on_plate[part](bundle_of("plate"), Path(folder))
            )
        table(*result)


if __name__ == "__main__":
    main()
