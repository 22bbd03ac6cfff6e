"""The error of the default stepper on fresh runs of the examples, beside its floor and its peers.

    python benchmarks/accuracy.py [--problems NAME ...] [--methods NAME ...] [--all]

The peers need the `benchmarks` extra. Solves and results are kept in artifacts/benchmarks, and
`--all` also prints the last result of each method that was not chosen this time.
"""

import argparse
import importlib
import json
import time
import warnings
from dataclasses import replace

import numpy as np
from peers import PEERS, Data
from scipy.linalg import solve_triangular
from solved import FOLDER, solved

import podstep
import podstep_builder
from podstep_builder.atomic import write_text
from podstep_builder.problems import example_study

RESULTS = FOLDER / "accuracy"
RANK_AND_REQUIRED = {
    "advection1d": (13, 2.0e-5),
    "advection2d": (16, 5.0e-5),
    "nonaffine": (11, 2.4e-4),
    "burgers": (15, 2.0e-4),
    "porous": (19, 1.0e-4),
    "plate": (16, 3.0e-4),
}
DIVERGED = 1.0
METHODS = ("floor", *PEERS, "podstep", "default")
"""`podstep` is given the rank and float32. `default` is given no option at all."""


def score(runs, predicted):
    """Return how many runs diverged, and the mean error of the others.

    The error is the paper's measure, or podstep's own where an offset would flatter that one.
    """
    with np.errstate(all="ignore"):
        driven = runs.inputs.shape[2] > 0
        errors = (
            runs.errors_of_runs(predicted) if driven else runs.errors_in_time(predicted).mean(1)
        )
    kept = errors[errors < DIVERGED]
    return {"diverged": len(errors) - len(kept), "error": kept.mean() if len(kept) else np.inf}


class Preparation:
    """Turns an example's runs into what the peers are given, and their predictions back."""

    def __init__(self, name):
        self.name, self.study, runs = name, example_study(name), solved(name, "train")
        self.initial = runs.snapshots[0, 0]
        size = np.sqrt(np.mean(runs.norms(runs.snapshots - self.initial) ** 2))
        self.forward = np.linalg.cholesky(runs.mass.toarray()) / size
        self.backward = solve_triangular(self.forward, np.eye(len(self.forward)), lower=True)

    def data(self, *sets):
        parameters, inputs, snapshots = (
            np.concatenate([getattr(runs, part) for runs in sets])
            for part in ("parameters", "inputs", "snapshots")
        )
        inputs = _scaled(inputs, self.study.inputs.values())
        if self.name == "nonaffine":
            # Of the peers only opinf can use the forcing, and it has no chance without.
            phase = 2 * np.pi * sets[0].times
            inputs = np.tile(np.column_stack([np.sin(phase), np.cos(phase)]), (len(inputs), 1, 1))
        parameters = _scaled(parameters, self.study.parameters.values())
        return Data(parameters, inputs, (snapshots - self.initial) @ self.forward)

    def snapshots(self, predicted):
        return self.initial + predicted @ self.backward


def _scaled(values, tables):
    scaled = values.copy()
    for i, table in enumerate(tables):
        warp = (lambda x: np.log(np.abs(x))) if getattr(table, "scale", "") == "log" else np.asarray
        low, high = warp(table.range)
        scaled[..., i] = 2 * (warp(values[..., i]) - low) / (high - low) - 1
    return scaled


def floor(name):
    """The error of projecting the fresh runs on the POD of those that every method is fitted to."""
    prepared, fresh = Preparation(name), solved(name, "fresh")
    rows = np.vstack(prepared.data(solved(name, "train"), solved(name, "validation")).snapshots)
    modes = np.linalg.eigh(rows.T @ rows)[1][:, -RANK_AND_REQUIRED[name][0] :]
    projected = prepared.data(fresh).snapshots @ modes @ modes.T
    return score(fresh, prepared.snapshots(projected))


def tuned_peer(name, peer):
    """Choose the settings on the validation runs, then fit to those too, as podstep does."""
    prepared, rank = Preparation(name), RANK_AND_REQUIRED[name][0]
    if prepared.study.inputs and not peer.takes_inputs:
        return {"error": None}
    importlib.import_module(peer.module)
    train, validation, fresh = (solved(name, role) for role in ("train", "validation", "fresh"))
    held, known, asked = map(prepared.data, (validation, train, fresh))
    # In the peers' coordinates, where scoring a candidate needs no product with the mass matrix.
    offset = prepared.initial @ prepared.forward
    judge = replace(validation, snapshots=held.snapshots + offset, mass=None)

    def validated(settings):
        try:
            result = score(judge, fit(**settings)(held.parameters, held.inputs) + offset)
        except np.linalg.LinAlgError:
            return np.inf, np.inf
        return result["diverged"], result["error"]

    with warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        fit = peer.prepare(known, rank)
        best = min(peer.settings, key=validated)
        tuning = time.process_time() - started
        known = prepared.data(train, validation)
        started = time.process_time()
        predict = peer.prepare(known, rank)(**best)
        seconds = time.process_time() - started
        predicted = prepared.snapshots(predict(asked.parameters, asked.inputs))
    return {**score(fresh, predicted), "seconds": seconds, "tuning": tuning, "chosen": best}


def built(name, **options):
    """Build the example as a user would, and replay the bundle."""
    fresh, marks = solved(name, "fresh"), {}

    def progress(stage, done, total):
        marks.setdefault(stage, time.process_time())

    result = podstep_builder.build(name, RESULTS / name, jobs=1, progress=progress, **options)
    model = podstep.load(result.bundle)
    inputs = fresh.inputs[:, :-1] if model.inputs else None
    predicted = model.rollout(fresh.parameters, inputs=inputs).field()
    return {
        **score(fresh, predicted),
        # Like a peer's, this is the basis and the fit, without the solves and the report.
        "seconds": marks["Measuring"] - marks["Merging"],
        "rank": model.rank,
        "stated": model.accuracy.mean,
        "found": float(fresh.errors_of_runs(predicted).mean()),
    }


def measure(name, method):
    if method in PEERS:
        return tuned_peer(name, PEERS[method])
    if method == "podstep":
        return built(name, rank=RANK_AND_REQUIRED[name][0], precision="float32")
    return floor(name) if method == "floor" else built(name)


def table(header, rows):
    if rows:
        lines = [header, ["---"] * len(header), *rows]
        print(*(f"| {' | '.join(map(str, line))} |" for line in lines), "", sep="\n")


def error_cell(result):
    if result is None:
        return ""
    if result["error"] is None:
        return "no inputs"
    lost = f" and {result['diverged']} diverged" if result["diverged"] else ""
    return f"{result['error']:.2e}{lost}"


def time_cell(result):
    if result is None or "seconds" not in result:
        return ""
    tuning = f" ({result['tuning']:.0f} s)" if "tuning" in result else ""
    return f"{result['seconds']:.1f} s{tuning}"


def report(results):
    """Print the tables, for `results[problem][method]`."""
    shown = [m for m in METHODS[:-1] if any(m in row for row in results.values())]
    errors, times, claims, settings = [], [], [], []
    for name, row in results.items():
        (rank, required), own = RANK_AND_REQUIRED[name], row.get("podstep")
        met = "" if own is None else "NO" if own["diverged"] or own["error"] > required else "yes"
        cells = [error_cell(row.get(method)) for method in shown]
        errors.append([f"`{name}`", rank, *cells, f"{required:.1e}", met])
        times.append([f"`{name}`", *(time_cell(row.get(m)) for m in shown if m != "floor")])
        for method, result in row.items():
            if "stated" in result:
                stated, found = result["stated"], result["found"]
                figures = [f"{stated:.2e}", f"{found:.2e}", f"{found / stated:.2f}"]
                options = "none" if method == "default" else "rank"
                cells = [options, result["rank"], error_cell(result), *figures, time_cell(result)]
                claims.append([f"`{name}`", *cells])
            if "chosen" in result:
                chosen = ", ".join(f"{key} = {value}" for key, value in result["chosen"].items())
                settings.append([f"`{name}`", method, chosen])
    table(["Problem", "Rank", *shown, "Required", "Met"], errors if shown else [])
    timed = [method for method in shown if method != "floor"]
    table(["CPU time of a fit (and of tuning)", *timed], times if timed else [])
    header = ["Problem", "Options", "Rank", "Error", "`model.accuracy`", "The same on fresh runs"]
    table([*header, "Ratio", "CPU time of the fit"], claims)
    table(["Problem", "Peer", "Settings that validation chose"], settings)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    problems = list(RANK_AND_REQUIRED)
    parser.add_argument("--problems", nargs="+", choices=problems, default=problems)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--all", action="store_true", help="add the kept results of the others")
    options = parser.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)

    results = {name: {} for name in options.problems}
    for name, row in results.items():
        for method in METHODS:
            path = RESULTS / f"{name}-{method}.json"
            if method in options.methods:
                row[method] = measure(name, method)
                write_text(path, json.dumps(row[method]))
            elif options.all and path.exists():
                row[method] = json.loads(path.read_text())
    report(results)


if __name__ == "__main__":
    main()
