"""The speed of the generated C and of Python's calls, with the checks on.

    python benchmarks/speed.py [BUNDLE]... [--only c|python|threads|run|agreement|load]...

Without bundles it takes `plate`, and builds a board with 16 sources and `cold_plate`, once.
Rivals take turns, and a figure is the least over the rounds. Single steps in C, threads and loading
are timed by the wall clock, and all else in CPU time.
It needs the `benchmarks` and `fmu` extras, a C compiler, Linux and, for threads, two idle cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cached_property, partial
from importlib.util import find_spec
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
from peers import PEERS, Data
from solved import FOLDER, solved
from speed_c import BATCH, Loops

import board
import podstep
import podstep_builder
from podstep.bundle import open_bundle
from podstep.engines.sessions import open_session
from podstep_builder.exports.c import write_c
from podstep_builder.problems import example_study
from podstep_builder.runs.source import solver_cases
from runtime import bare_run, middle, table

LARGE_BATCH = 8192
OBSERVED_STEPS = 20
# pyMOR imports its parts one by one. These are what its kernel model is built with.
MODULES = {"pyMOR": "pymor.algorithms.hapod, pymor.algorithms.ml.vkoga"}


class Subject:
    """A bundle, its library, and runs to time."""

    def __init__(self, path, folder):
        self.path, self.folder, self.bundle = path, folder, open_bundle(path)
        self.library = write_c(self.bundle, folder, name="model", field=False, compile=True)[-1]
        self.model = podstep.load(path, library=self.library, threads=1)
        self.multiply_adds = self.bundle.compact.stepper.step_program.multiply_adds

    def runs(self, count):
        """Return random parameters (count, P) and inputs (count, times, m), inside the ranges."""
        rng, model = np.random.default_rng(0), self.model

        def within(variables, *shape):
            low, high = np.reshape([(v.minimum, v.maximum) for v in variables], (-1, 2)).T
            return rng.uniform(low, high, (*shape, len(low)))

        return within(model.parameters, count), within(model.inputs, count, model.horizon + 1)

    @cached_property
    def loops(self):
        return Loops(self.bundle, self.folder)


def duration(seconds):
    scale, unit = next(u for u in ((1e9, "ns"), (1e6, "µs"), (1e3, "ms")) if seconds * u[0] < 999)
    return f"{seconds * scale:.3g} {unit}"


def race(rivals, repeats=1, rounds=15, clock=time.process_time, before=lambda: None):
    """Return the seconds that one call of each function takes."""
    best = [np.inf] * len(rivals)
    for _ in range(rounds):
        for i, rival in enumerate(rivals):
            before()
            start = clock()
            for _ in range(repeats):
                rival()
            best[i] = min(best[i], (clock() - start) / repeats)
    return best


def c_figures(subject):
    steps = subject.loops.steps(*subject.runs(8))
    step, (batched, unrecorded, peak) = steps["native"], subject.loops.batch(*subject.runs(BATCH))
    (bare,) = race([bare_run(subject.bundle.graphs["stepper.onnx"])], 20, 30)
    each = subject.loops.each_step(*(values[0] for values in subject.runs(1)), total=200_000)
    return {
        "Modes, and multiply-adds in a step": f"{subject.model.rank}, {subject.multiply_adds:,}",
        "A step at `-O3 -march=native`": duration(step),
        "Its 99.9th percentile, with a reading of the clock": duration(np.percentile(each, 99.9)),
        "At plain `-O2`, over that": steps["portable"] / step,
        "With an FMU's compiler and flags, over that": steps["fmu"] / step,
        "emx-onnx-cgen, over that": steps["emx"] / step if "emx" in steps else "",
        "`session.run` of `stepper.onnx`, over that": f"{bare / step:,.0f}",
        f"A step in a batch of {BATCH}": duration(batched),
        "Its share of the core's peak": f"{subject.multiply_adds / batched / peak:.0%}",
        "The same, if it records nothing": f"{subject.multiply_adds / unrecorded / peak:.0%}",
        "The peak, G multiply-adds a second": f"{peak / 1e9:.0f}",
    }


def python_figures(subject):
    library, default = subject.model, podstep.load(subject.path)
    figures = _calls(library, "library") | _calls(default, "onnxruntime")
    parameters, inputs = subject.runs(1024)
    rolls = [partial(m.rollout, parameters, inputs, steps=m.horizon) for m in (library, default)]
    for name, seconds in zip(("library", "onnxruntime"), race(rolls, rounds=5), strict=True):
        figures[f"A step in a batch of 1,024, {name}"] = duration(seconds / 1024 / library.horizon)
    return figures | (_observer(subject, default) if library.outputs else {})


def _calls(model, engine):
    parameters, inputs = middle(model.parameters), middle(model.inputs)
    sim, names = model.start(parameters), [y.name for y in model.outputs[:1]]
    saved = sim.get_state()

    def steps():
        for _ in range(100):
            sim.step(inputs)

    def steps_with_outputs(name=names[0] if names else None):
        for _ in range(100):
            sim.step(inputs)
            sim.outputs[name] if name else None

    rivals = [steps, steps_with_outputs, lambda: [model.start(parameters).time for _ in range(10)]]
    step, both, start = race(rivals, rounds=150, before=lambda: sim.set_state(saved))
    return {
        f"`step`, {engine}": duration(step / 100),
        f"With one output, over that, {engine}": both / step,
        f"`start`, over that, {engine}": 10 * start / step,
    }


def _observer(subject, default):
    """Time one that estimates all the parameters, from noisy readings of the linear outputs."""
    model, linear = subject.model, subject.bundle.compact.readout.linear
    parameters, inputs = middle(model.parameters), middle(model.inputs)
    noise = np.array([(y.maximum - y.minimum) / 100 for y in model.outputs])
    readings = np.array(model.rollout(parameters, inputs or None, steps=OBSERVED_STEPS).outputs)[1:]
    readings += np.where(linear, noise, np.nan) * np.random.default_rng(0).normal(
        size=readings.shape
    )
    names = [y.name for y, readable in zip(model.outputs, linear, strict=True) if readable]

    def seconds(model):
        observer = podstep.Observer(
            model, parameters, sensors=names, noise=noise[linear], estimate=True
        )
        start = time.process_time()
        for row in readings[:, linear]:
            observer.step(inputs, row)
        return (time.process_time() - start) / len(readings)

    in_c = subject.loops.observer(parameters, inputs, readings, noise)
    return {
        "A step of the observer in C": duration(in_c),
        "From Python, over that, library": min(seconds(model) for _ in range(20)) / in_c,
        "From Python, over that, numpy": min(seconds(default) for _ in range(3)) / in_c,
    }


def thread_figures(subject):
    both, runs = (
        podstep.load(subject.path, library=subject.library, threads=2),
        subject.runs(LARGE_BATCH),
    )
    rolls = [partial(m.rollout, *runs, steps=m.horizon) for m in (both, subject.model)]
    two, one = race(rolls, rounds=7, clock=time.perf_counter)
    return {f"One thread over two, on {LARGE_BATCH:,} runs": one / two}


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
    largest = (abs(difference).max(axis=(1, 2)) / abs(ours).max(axis=(1, 2))).max()
    return {"Largest difference from onnxruntime over whole runs": f"{largest:.1e}"}


def run_figures(subject):
    """Whole runs from Python, for the two examples that have a rival."""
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
        ours, theirs = race(rivals, 20, 200)
        return {"pyMOR's kernel model, over a run with its field": theirs / ours}
    if model.name == "plate":
        (case,) = solver_cases(example_study("plate"), parameters[None], "test", 0, [inputs])
        (ours,) = race([lambda: model.rollout(parameters, inputs[:-1]).outputs], 20, 200)
        (solver,) = race([case.load], rounds=5)
        return {"The solver, over the outputs of a run": f"{solver / ours:,.0f}"}
    return {}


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


def built(name, source=None, **options):
    folder = FOLDER / "speed" / name
    if not (folder / "model.podstep").exists():
        arrays = source() if source else {}
        podstep_builder.build(arrays.pop("snapshots", name), folder, name=name, **arrays, **options)
    return folder / "model.podstep"


def usual_bundles():
    probes = {f"probe{i}": {"node": node} for i, node in enumerate((140, 300, 550, 900))}
    return [
        FOLDER.parent / "demo.podstep",
        built("board", lambda: board.runs(40), tolerance=1e-5, outputs=probes, continuous=False),
        built("cold_plate", continuous=True),
    ]


def main():
    parts = {"c": c_figures, "python": python_figures, "threads": thread_figures}
    parts |= {"run": run_figures, "agreement": agreement}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("bundles", nargs="*", type=Path)
    parser.add_argument("--only", action="append", choices=[*parts, "load"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
    with tempfile.TemporaryDirectory() as scratch:
        paths = enumerate(arguments.bundles or usual_bundles())
        subjects = [Subject(path, Path(scratch, str(i))) for i, path in paths]
        for part in arguments.only or [*parts, "load"]:
            if part == "load":
                table(["In a new process", "Time, ms", "Peak memory, MiB"], load_rows(subjects[0]))
                continue
            columns = list(map(parts[part], subjects))
            measures = dict.fromkeys(measure for column in columns for measure in column)
            rows = [[measure, *(c.get(measure, "") for c in columns)] for measure in measures]
            table(["Measure", *(subject.model.name for subject in subjects)], rows)


if __name__ == "__main__":
    main()
