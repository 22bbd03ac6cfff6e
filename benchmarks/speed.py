"""The speed of the generated C, with its checks on, against every target set for it.

    python benchmarks/speed.py [BUNDLE]... [--only step|batch|run|agreement|load]...

Without bundles it builds `plate`, and the paper's network on `advection1d` at quick effort, once.
Rivals take turns, and a figure is the least over the rounds. Python's calls on one thread are timed
in CPU time, and all else by the wall clock.
It needs the `benchmarks` extra, a C compiler, Linux and, for the threads, two idle cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from peers import PEERS, Data
from solved import FOLDER, solved
from speed_c import Loops, generate

import podstep
import podstep_builder
from podstep.bundle import open_bundle
from podstep.bundle.graphs import STEP
from podstep.engines.sessions import open_session
from podstep_builder.exports.c import write_c
from podstep_builder.problems import example_study
from podstep_builder.runs.source import solver_cases
from runtime import table

NATIVE, PORTABLE = "-O3 -march=native", "-O2"
PARTS = ["step", "batch", "run", "agreement", "load"]
BATCH, LARGE_BATCH = 1024, 8192
# pyMOR imports its parts one by one. These are what its kernel model is built with.
MODULES = {"pyMOR": "pymor.algorithms.hapod, pymor.algorithms.ml.vkoga"}
HEADER = ["Bundle", "Measure", "podstep", "Rival", "Ratio", "Target", "Met"]


class Subject:
    """A bundle, its library, and runs to time."""

    def __init__(self, path, folder):
        self.path, self.folder, self.bundle = path, folder, open_bundle(path)
        self.library = write_c(self.bundle, folder, name="model", field=False, compile=True)[-1]
        self.model = model = podstep.load(path, library=self.library, threads=1)
        stepper = self.bundle.compact.stepper
        step = stepper.step_program
        self.paper = any(getattr(x, "function", "") == "elu" for x in step.operations)
        self.name, self.multiply_adds = model.name + ", paper" * self.paper, step.multiply_adds

    def runs(self, count):
        """Return random parameters (count, P) and inputs (count, times, m), inside the ranges."""
        rng, model = np.random.default_rng(0), self.model

        def within(variables, *shape):
            low, high = np.reshape([(v.minimum, v.maximum) for v in variables], (-1, 2)).T
            return rng.uniform(low, high, (*shape, len(low)))

        return within(model.parameters, count), within(model.inputs, count, model.horizon + 1)

    def row(self, measure, ours, rival, target=None):
        ratio = rival / ours
        verdict = (
            ["", ""] if target is None else [f"{target:,}", "yes" if ratio >= target else "NO"]
        )
        return [self.name, measure, duration(ours), duration(rival), f"{ratio:,.2f}", *verdict]


def duration(seconds):
    scale, unit = next(u for u in ((1e9, "ns"), (1e6, "us"), (1e3, "ms")) if seconds * u[0] < 1e4)
    return f"{seconds * scale:,.1f} {unit}"


def race(rivals, repeats=1, rounds=15, clock=time.process_time):
    """Return the seconds that one call of each function takes."""
    best = [np.inf] * len(rivals)
    for _ in range(rounds):
        for i, rival in enumerate(rivals):
            start = clock()
            for _ in range(repeats):
                rival()
            best[i] = min(best[i], (clock() - start) / repeats)
    return best


def bare_run(graph, batch=1):
    """Return a call of `session.run` for this many runs, on a prepared feed."""
    session, types = (
        open_session(graph, plan_memory=True),
        {"tensor(float)": "f4", "tensor(double)": "f8"},
    )
    feed = {
        port.name: np.full(
            [batch if n == "batch" else n for n in port.shape], 0.5, types[port.type]
        )
        for port in session.get_inputs()
    }
    return lambda: session.run(["next_state"], feed)


def step_rows(subject, loops):
    runs, graphs = subject.runs(16), subject.bundle.graphs
    ours, emx = loops[NATIVE].steps(*runs)
    portable, tuned = race([bare_run(graphs["stepper.onnx"]), bare_run(graphs[STEP])], 50, 100)
    rows = [
        subject.row("Step, against `session.run` of `stepper.onnx`", ours, portable, 50),
        subject.row("Step, against `session.run` of the runtime's own graph", ours, tuned),
        subject.row(f"Step, against emx-onnx-cgen at `{NATIVE}`", ours, emx, 5),
        subject.row(
            f"Step, against emx-onnx-cgen at `{PORTABLE}`", *loops[PORTABLE].steps(*runs), 3
        ),
    ]
    if subject.paper:
        # A bound on what any quicker ELU could give.
        floor = Loops(subject.bundle, subject.folder, NATIVE, "floor.c").steps(*runs)
        rows.append(subject.row(f"Step with `max` for our ELU, at `{NATIVE}`", *floor))
    return rows


def thread_ceiling(loops):
    """Return the seconds of pure arithmetic on two threads and on one. Two may share one core."""

    def on(threads):
        with ThreadPoolExecutor(threads) as executor:
            list(executor.map(lambda _: loops.peak(), range(4)))

    return race([lambda: on(2), lambda: on(1)], rounds=7, clock=time.perf_counter)


def batch_rows(subject, loops):
    """Return the rows, and the seconds for one step of one run of the batch."""
    model, steps = subject.model, subject.model.horizon
    graph, both = (
        podstep.load(subject.path),
        podstep.load(subject.path, library=subject.library, threads=2),
    )
    parameters, inputs = subject.runs(LARGE_BATCH)

    def roll(model, count):
        return lambda: model.rollout(parameters[:count], inputs[:count], steps=steps)

    one_step = bare_run(subject.bundle.graphs["stepper.onnx"], BATCH)
    ours, looped, stepped = race([roll(model, BATCH), roll(graph, BATCH), one_step])
    ours, rival = ours / BATCH / steps, min(looped / steps, stepped) / BATCH
    two, one = race(
        [roll(both, LARGE_BATCH), roll(model, LARGE_BATCH)], rounds=7, clock=time.perf_counter
    )
    rows = [
        subject.row(f"Step in a batch of {BATCH:,}, against onnxruntime", ours, rival, 2),
        subject.row(f"Batch of {LARGE_BATCH:,} runs, two threads against one", two, one, 1.7),
        subject.row("The same for multiply-adds alone", *thread_ceiling(loops)),
    ]
    return rows, ours


def agreement(subject):
    """Return the largest difference from `stepper.onnx` over whole runs, relative to the state."""
    description, (parameters, inputs) = subject.bundle.compact.description, subject.runs(16)
    session = open_session(subject.bundle.graphs["stepper.onnx"], plan_memory=True)
    ours = subject.model.rollout(parameters, inputs, steps=description.horizon).coefficients
    states = [subject.bundle.compact.stepper.start(parameters).astype(ours.dtype)]
    for k in range(description.horizon):
        given = {"parameters": parameters, "inputs": inputs[:, k], "next_inputs": inputs[:, k + 1]}
        feed = {name: values.astype(ours.dtype) for name, values in given.items()}
        feed |= {
            "state": states[-1],
            "time": np.full((16, 1), description.start_time + k * description.dt),
        }
        states += session.run(None, {port.name: feed[port.name] for port in session.get_inputs()})
    difference = np.stack(states, axis=1)[..., : ours.shape[-1]] - ours
    return (abs(difference).max(axis=(1, 2)) / abs(ours).max(axis=(1, 2))).max()


def run_rows(subject):
    """Whole runs from Python, for the two examples that have a target."""
    model = subject.model
    (parameters,), (inputs,) = subject.runs(1)
    if model.name == "advection1d":
        runs = solved("advection1d", "train")
        low, span = runs.parameters.min(axis=0), np.ptp(runs.parameters, axis=0)
        start = runs.snapshots[0, 0]
        data = Data((runs.parameters - low) / span * 2 - 1, runs.inputs, runs.snapshots - start)
        kernel = PEERS["pyMOR"].prepare(data, model.rank)(length_scale=1.0, reg=1e-12)
        rivals = [
            lambda: model.rollout(parameters).field(),
            lambda: start + kernel((parameters[None] - low) / span * 2 - 1, None),
        ]
        return [subject.row("Run with its field, against pyMOR", *race(rivals, 20, 200), 1)]
    if model.name == "plate":
        (case,) = solver_cases(example_study("plate"), parameters[None], "test", 0, [inputs])
        (ours,) = race([lambda: model.rollout(parameters, inputs[:-1]).outputs], 20, 200)
        (solver,) = race([case.load], rounds=5)
        return [subject.row("Outputs of a run, against the solver", ours, solver, 1000)]
    return []


def fresh_process(label, code):
    """Return the least time that the code takes in a new interpreter, and the peak memory."""
    script = (
        f"import time; start = time.perf_counter(); {code}; seconds = time.perf_counter() - start\n"
        "print(seconds, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    outputs = (subprocess.check_output([sys.executable, "-c", script]) for _ in range(2))
    seconds, kibibytes = min(tuple(map(float, output.split()[-2:])) for output in outputs)
    return [label, f"{seconds * 1e3:,.0f}", f"{kibibytes / 1024:,.0f}"]


def load_rows(subject):
    load, library = f"import podstep; podstep.load({str(subject.path)!r}", str(subject.library)
    codes = {
        f"Import podstep and load {subject.name}, compiled": f"{load}, library={library!r})",
        f"Import podstep and load {subject.name}, onnxruntime": f"{load})",
    }
    for name, peer in PEERS.items():
        if find_spec(peer.module.split(".")[0]):
            codes[f"Import {name}"] = f"import {MODULES.get(name, peer.module)}"
    return [fresh_process(*item) for item in codes.items()]


def built(example, **options):
    folder = FOLDER / "speed" / example
    if not (folder / "model.podstep").exists():
        podstep_builder.build(example, folder, **options)
    return folder / "model.podstep"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bundles", nargs="*", type=Path)
    parser.add_argument("--only", action="append", choices=PARTS)
    arguments = parser.parse_args()
    parts = arguments.only or PARTS
    paths = arguments.bundles or [built("plate"), built("advection1d", paper=True, effort="quick")]
    warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
    rows, spreads, shares, differences = [], [], [], []
    with tempfile.TemporaryDirectory() as scratch:
        subjects = [Subject(path, Path(scratch, str(i))) for i, path in enumerate(paths)]
        for subject in subjects:
            if "step" in parts or "batch" in parts:
                generate(subject.bundle, subject.folder)
                loops = {f: Loops(subject.bundle, subject.folder, f) for f in (NATIVE, PORTABLE)}
            if "step" in parts:
                rows += step_rows(subject, loops)
                seconds = loops[NATIVE].each_step(*(values[0] for values in subject.runs(1)))
                spreads.append([subject.name, *map(duration, np.percentile(seconds, [50, 99.9]))])
            if "batch" in parts:
                more, seconds = batch_rows(subject, loops[NATIVE])
                rows += more
                rate, peak = subject.multiply_adds / seconds, loops[NATIVE].peak()
                figures = [subject.multiply_adds, rate / 1e9, peak / 1e9, f"{rate / peak:.0%}"]
                shares.append([subject.name, *figures])
            if "run" in parts:
                rows += run_rows(subject)
            if "agreement" in parts:
                differences.append([subject.name, f"{agreement(subject):.1e}", "1e-5"])
        loads = load_rows(subjects[0]) if "load" in parts else []
    for header, content in [
        (HEADER, rows),
        (["Bundle", "Median step and clock reading", "99.9th percentile"], spreads),
        (["Bundle", "Multiply-adds a step", "Batch, G/s", "Peak, G/s", "Share"], shares),
        (["Bundle", "Difference from onnxruntime", "Target"], differences),
        (["In a new process", "Time, ms", "Peak memory, MiB"], loads),
    ]:
        if content:
            table(header, content)


if __name__ == "__main__":
    main()
