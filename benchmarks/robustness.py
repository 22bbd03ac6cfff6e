"""Long rollouts, noisy snapshots, and the files of real solvers, all with default options.

    python benchmarks/robustness.py [--only stability drift noise real] [--data FOLDER]

`--data` is the folder of real solvers' files that the tests read from PODSTEP_TEST_DATA.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
from accuracy import table
from problems import fresh_cases
from solved import FOLDER, solved

import podstep
import podstep_builder
from podstep_builder.problems import example_study
from podstep_builder.runs.readers import open_data

OUT = FOLDER / "robustness"
REAL = {
    "burgers_mat": "burgers_shock.mat",
    "comsol_heat": "heat_darcy.dat",
    "euler": "basis_example.npy",
    "moose_plate": "temperature.npz",
}
MODELS = {}


def built(name, source=None, **options):
    if name not in MODELS:
        result = podstep_builder.build(name if source is None else source, OUT / name, **options)
        MODELS[name] = podstep.load(result.bundle)
    return MODELS[name]


def uniform(rng, variables, *shape):
    low, high = np.reshape([(v.minimum, v.maximum) for v in variables], (-1, 2)).T
    return rng.uniform(low, high, (*shape, len(low)))


def stability(_):
    """The largest norm of the coefficients in 100 horizons, against that of the true runs."""
    rows, rng = [], np.random.default_rng(0)
    for name in ("plate", "advection1d", "advection2d"):
        model, runs = built(name), solved(name, "train")
        steps, parameters = 100 * model.horizon, uniform(rng, model.parameters, 100)
        levels = uniform(rng, model.inputs, 100, steps // 20)
        inputs = np.repeat(levels, 20, axis=1) if model.inputs else None
        largest = runs.norms(runs.snapshots - runs.snapshots[0, 0]).max()
        # Every mode is pushed alike, so the last ones start far outside their trained range.
        push = rng.normal(size=(100, model.rank))
        push *= 0.05 * largest / np.linalg.norm(push, axis=1, keepdims=True)
        plain, pushed = (
            model.rollout(parameters, inputs=inputs, steps=steps, coefficients=start).coefficients
            for start in (None, push)
        )
        peaks = [np.linalg.norm(run, axis=2).max() / largest for run in (plain, pushed)]
        apart = np.linalg.norm(plain[:, -1] - pushed[:, -1], axis=1).max() / largest
        rows.append([f"`{name}`", steps, *(f"{peak:.2f}" for peak in peaks), f"{apart:.0e}"])
    table(["Problem", "Steps", "Largest norm", "From pushed starts", "Apart at the end"], rows)


def drift(_):
    """The error of `plate` on fresh inputs, over its first horizon and over twenty."""
    model, study, norms = built("plate"), example_study("plate"), solved("plate", "train").norms
    longer = study.time.model_copy(update={"steps": 20 * study.time.steps})
    errors = []
    for case in fresh_cases("plate", study.model_copy(update={"time": longer}))[:10]:
        run = case.load()
        missed = norms(
            model.rollout(run.parameters, inputs=run.inputs[:-1]).field() - run.snapshots
        )
        size = norms(run.snapshots - run.snapshots[0])
        ends = (model.horizon + 1, None)
        errors.append([np.linalg.norm(missed[:end]) / np.linalg.norm(size[:end]) for end in ends])
    one, twenty = np.mean(errors, axis=0)
    row = [f"{one:.1e}", f"{twenty:.1e}", f"{twenty / one:.2f}"]
    table(["One horizon", "Twenty horizons", "Ratio"], [row])


def noise(_):
    """The error against clean fresh runs, when the snapshots of `plate` carry white noise."""
    runs, fresh, rows = solved("plate", "train"), solved("plate", "fresh"), []
    draws = np.random.default_rng(0).normal(size=runs.snapshots.shape)
    rise = np.sqrt(np.mean((runs.snapshots - runs.snapshots[0, 0]) ** 2))
    for label, size in (("the RMS rise", rise), ("each absolute temperature", runs.snapshots)):
        given = {"times": runs.times, "parameters": runs.parameters, "inputs": runs.inputs}
        model = built(f"noise-{len(rows)}", runs.snapshots + 0.01 * size * draws, **given)
        predicted = model.rollout(fresh.parameters, inputs=fresh.inputs[:, :-1]).field()
        rows.append([f"1% of {label}", model.rank, f"{fresh.errors_of_runs(predicted).mean():.1e}"])
    table(["Noise", "Rank", "Error against clean runs"], rows)


def relative(predicted, true):
    return np.linalg.norm(predicted - true) / np.linalg.norm(true - true[0])


def real(folder):
    """The worst replay of each set, and the middle `moose_plate` run from the outer two."""
    if folder is None:
        return
    rows = []
    for name, file in REAL.items():
        model = built(name, folder / name / file)
        runs = [case.load() for case in open_data(folder / name / file).cases]
        pairs = [(model.rollout(r.parameters).field(), r.snapshots) for r in runs]
        errors = [max(relative(p[:, f.rows], t[:, f.rows]) for p, t in pairs) for f in model.fields]
        rows.append([f"`{name}`", len(runs), model.rank, ", ".join(f"{e:.1e}" for e in errors)])
    table(["Data", "Runs", "Rank", "Worst replay error of each field"], rows)
    low, middle, high = sorted(runs, key=lambda run: run.parameters[0])
    outer = np.array([low.snapshots, high.snapshots])
    model = built("outer", outer, times=low.times, parameters=[low.parameters, high.parameters])
    guesses = (model.rollout(middle.parameters).field(), outer.mean(axis=0))
    row = [f"{relative(guess, middle.snapshots):.6f}" for guess in guesses]
    table(["The middle `moose_plate` run, from the outer two", "Their average"], [row])


def main():
    parts = {part.__name__: part for part in (stability, drift, noise, real)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--data", type=Path, default=os.environ.get("PODSTEP_TEST_DATA"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", podstep.ExtrapolationWarning)
    for name in options.only:
        parts[name](options.data)


if __name__ == "__main__":
    main()
