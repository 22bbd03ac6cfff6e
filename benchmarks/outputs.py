"""What a hot spot costs on a large mesh, and what a model of the outputs alone saves.

python benchmarks/outputs.py hot-spot SOURCES SIDE
python benchmarks/outputs.py outputs-only
"""

import ctypes
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np

import podstep
import podstep_builder
from podstep.bundle import open_bundle
from podstep_builder.exports.c.compiler import find_compiler, run_compiler

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import board

NODES = [410, 544, 224, 967]
LOOP = Path(__file__).with_name("outputs_loop.c")


def built(arrays, folder, **options):
    arrays = dict(arrays)
    result = podstep_builder.build(arrays.pop("snapshots"), folder, jobs=1, **arrays, **options)
    return result, podstep.load(result.bundle)


def in_c(bundle, folder, inputs):
    """Return the seconds of a step, and what reading the outputs after each adds to it."""
    podstep_builder.export(bundle, "c", folder, name="model", field=False)
    command = ["-O2", "-shared", "-fPIC", "-Wl,-Bsymbolic", "-I.", str(LOOP), "model.c", "-lm"]
    run_compiler(find_compiler(), [*command, "-o", "loop.so"], folder)
    loop = ctypes.CDLL(str(folder / "loop.so")).loop
    loop.restype, real = ctypes.c_double, open_bundle(bundle).compact.description.precision
    rows = inputs.astype(real)
    seconds = [[loop(len(rows), rows.ctypes, read) for read in (0, 1)] for _ in range(5000)]
    plain, reading = np.min(seconds, axis=0)
    return plain, reading - plain


def hot_spot(folder, sources, side):
    arrays = board.runs(16 + sources, sources=sources, steps=24 + 8 * sources, side=2)
    shape, cases = (
        (*arrays["snapshots"].shape[:2], side**2),
        zip(arrays["parameters"], arrays["inputs"], strict=True),
    )
    arrays["snapshots"] = np.memmap(folder / "runs", "f4", "w+", shape=shape)
    for run, ((film,), powers) in zip(arrays["snapshots"], cases, strict=True):
        run[:] = board.solve(film, powers, side)
    del arrays["points"]
    began = time.process_time()
    result, model = built(arrays, folder, outputs={"hot": {"max": True}}, tolerance=1e-3)
    seconds, figures = time.process_time() - began, result.figures
    print(f"{side**2:,} nodes, {sources} sources, {model.rank} modes: built in {seconds:.0f} s")
    kept = open_bundle(result.bundle).compact.readout.program.results["candidates_0"].width
    errors = f"field {figures['mean']:.1e}, hot spot {figures['outputs'][0]['mean']:.1e}"
    print(f"{kept} nodes kept; errors: {errors}; {figures['cost']['multiply_adds']} multiply-adds")
    step, read = in_c(result.bundle, folder / "c", arrays["inputs"].reshape(-1, sources))
    print(f"C: a step {step * 1e9:.0f} ns, the hot spot {read / step:.2f} steps")
    sim, row = model.start([20.0]), [0.5] * sources
    calls = lambda: sim.step(row), lambda: sim.outputs["hot"]
    seconds = [[timeit.timeit(call, number=100) / 100 for call in calls] for _ in range(50)]
    step, read = np.min(seconds, axis=0)
    print(f"Python: a step {step * 1e6:.1f} us, the hot spot {read / step:.2f} steps")


def outputs_only(folder):
    arrays, new = board.runs(32), board.runs(20, seed=3)
    probes, true = {f"at{node}": {"node": node} for node in NODES}, new["snapshots"][..., NODES]
    for tolerance, only in ((1e-4, False), (1e-3, False), (1e-3, True)):
        result, model = built(
            arrays, folder, outputs=probes, tolerance=tolerance, outputs_only=only
        )
        missed = np.asarray(model.rollout(new["parameters"], new["inputs"]).outputs) - true
        errors = np.linalg.norm(missed, axis=1) / np.linalg.norm(true - board.AMBIENT, axis=1)
        print(
            f"{'outputs only' if only else 'field'}, tolerance {tolerance:g}: {model.rank} modes, "
            f"{result.figures['cost']['multiply_adds']} multiply-adds, "
            f"error of the worst output on new runs {errors.max(axis=1).mean():.1e}"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure = {"hot-spot": hot_spot, "outputs-only": outputs_only}[sys.argv[1]]
        measure(Path(scratch), *map(int, sys.argv[2:]))
