"""The speed and memory of the Python runtime, with all its checks on.

    python benchmarks/runtime.py [BUNDLE]... [--only step|rollout|batch|size|memory]

Without bundles it times random steppers of typical sizes: the time does not depend on the weights.
Rivals take turns, and each figure is the least CPU time over the rounds.
"""

import argparse
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

import numpy as np
import onnxruntime

import podstep
from podstep.bundle import open_bundle
from podstep.engines.graphs import fused_step, step_graph
from podstep_builder.bundle import write_bundle
from synthetic import random_surrogate

SHAPES = {
    "default, rank 20, 32 tanh": {"rank": 20, "hidden": (32,), "degree": 4},
    "linear, rank 12": {"rank": 12, "hidden": ()},
    "paper, rank 8": {"rank": 8, "inputs": 0, "paper": True},
    "clock, ramp and memory": {"rank": 12, "memory": 4, "ramped": (1,), "frequencies": (0.1,)},
}


def race(rivals, repeats, rounds=25):
    """Return the microseconds that one call of each function takes."""
    best = [np.inf] * len(rivals)
    for _ in range(rounds):
        for i, rival in enumerate(rivals):
            start = time.process_time()
            for _ in range(repeats):
                rival()
            best[i] = min(best[i], (time.process_time() - start) / repeats * 1e6)
    return best


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:,.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|")
    print()


def middle(variables):
    return [(variable.minimum + variable.maximum) / 2 for variable in variables]


def bare_run(graph):
    """Return a call of `session.run` on a prepared feed, with nothing around it."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
    feed = {
        port.name: np.full(
            [1 if size == "batch" else size for size in port.shape],
            0.5,
            np.float32 if port.type == "tensor(float)" else np.float64,
        )
        for port in session.get_inputs()
    }
    return lambda: session.run(["next_state"], feed)


def step_row(name, path):
    model, bundle = podstep.load(path), open_bundle(path)
    own = step_graph(fused_step(bundle.compact.stepper), model.precision).content
    sim, inputs = model.start(middle(model.parameters)), middle(model.inputs)
    array, named = np.array(inputs), {v.name: u for v, u in zip(model.inputs, inputs, strict=True)}
    steps = [lambda: sim.step(inputs), lambda: sim.step(array), lambda: sim.step(named)]
    bare = [bare_run(own), bare_run(bundle.graphs["stepper.onnx"])]
    *ours, tuned, portable = race([*steps, *bare], 300)
    return [name, *ours, tuned, portable, max(ours) / tuned, max(ours) / portable]


def rollout_row(name, path, steps):
    """Stepping by hand keeps the coefficients of each step, as a rollout does, or else nothing."""
    model = podstep.load(path)
    parameters, signal = middle(model.parameters), np.tile(middle(model.inputs), (steps + 1, 1))
    rows = signal[:steps].tolist()

    def by_hand():
        sim = model.start(parameters)
        coefficients = [sim.coefficients]
        for row in rows:
            sim.step(row)
            coefficients.append(sim.coefficients)
        return np.array(coefficients)

    def blind():
        sim = model.start(parameters)
        for row in rows:
            sim.step(row)

    rivals = [lambda: model.rollout(parameters, signal, steps=steps), by_hand, blind]
    whole, stepped, unread = race(rivals, 1, 40)
    return [name, steps, whole, stepped, stepped / whole, unread / whole]


def batch_row(name, path, batch=1024, steps=100):
    model = podstep.load(path)
    low, high = np.reshape([(p.minimum, p.maximum) for p in model.parameters], (-1, 2)).T
    parameters = np.random.default_rng(0).uniform(low, high, (batch, len(low)))
    inputs = middle(model.inputs)
    (one,) = race([lambda: model.rollout(parameters[0], inputs, steps=steps)], 5)
    (many,) = race([lambda: model.rollout(parameters, inputs, steps=steps)], 1, 5)
    return [name, one / steps, many / steps / batch, one * batch / many]


def size_rows(folder):
    paths = [folder / f"{nodes}.podstep" for nodes in (1000, 1_000_000)]
    for path in paths:
        write_bundle(random_surrogate(rank=10, nodes=int(path.stem)), path)
    sims = [podstep.load(path).start([3, 4]) for path in paths]
    measures = {
        "load": race([lambda path=path: podstep.load(path) for path in paths], 1, 40),
        "step": race([lambda sim=sim: sim.step([5.0, 6.0]) for sim in sims], 300),
        "outputs": race([lambda sim=sim: sim.outputs["y0"] for sim in sims], 300),
    }
    return [[name, small, large, large / small] for name, (small, large) in measures.items()]


def resident_kib():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") // 1024


def memory_row(name, path, steps=10_000_000):
    model = podstep.load(path)
    sim, inputs, marks = model.start(middle(model.parameters)), middle(model.inputs), []
    for count in (10_000, steps - 10_000):
        for _ in range(count):
            sim.step(inputs)
        marks.append(resident_kib())
    return [name, f"{sim.steps:,}", *marks, marks[1] - marks[0]]


def main(folder):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundles", nargs="*", type=Path)
    parser.add_argument("--only", choices=["step", "rollout", "batch", "size", "memory"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
    paths = {str(path): path for path in options.bundles}
    for i, (name, shape) in enumerate({} if paths else SHAPES.items()):
        paths[name] = folder / f"shape{i}.podstep"
        write_bundle(random_surrogate(**shape), paths[name])
    if options.only in (None, "step"):
        ours = [f"`sim.step({kind})`, µs" for kind in ("list", "array", "dict")]
        bare = ["Bare tuned graph, µs", "Bare `stepper.onnx`, µs"]
        header = ["Stepper", *ours, *bare, "Slowest / tuned", "Slowest / `stepper.onnx`"]
        table(header, [step_row(*item) for item in paths.items()])
    if options.only in (None, "rollout"):
        rows = [rollout_row(*item, steps) for item in paths.items() for steps in (100, 1000)]
        header = ["Stepper", "Steps", "`rollout`, µs", "Stepping from Python, µs", "Speed-up"]
        table([*header, "Against steps that keep nothing"], rows)
    if options.only in (None, "batch"):
        header = ["Stepper", "A step alone, µs", "A step in a batch of 1,024, µs", "Speed-up"]
        table(header, [batch_row(*item) for item in paths.items()])
    if options.only in (None, "size"):
        table(["Call", "1,000 nodes, µs", "1,000,000 nodes, µs", "Ratio"], size_rows(folder))
    # Only on request, because it takes a minute or two.
    if options.only == "memory":
        header = ["Stepper", "Steps", "Resident after 10,000, KiB", "At the end, KiB", "Growth"]
        table(header, [memory_row(*list(paths.items())[-1])])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
