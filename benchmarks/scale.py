"""Memory and time at a million nodes, and the basis stage beside pyMOR's `inc_hapod`.

    python benchmarks/scale.py            # a tenth of the size, in about two minutes
    python benchmarks/scale.py --full     # 1,000,000 nodes; needs 10 GB of disk

The runs are those of a hot spot that drifts and spreads over a square, known in closed form, so
that they cost little and the time is podstep's. Each build runs in a process of its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.stats import qmc

TIMES = 50
TOLERANCE = 1e-4
RANGES = {"speed": (0.1, 0.3), "diffusion": (0.005, 0.015)}
STUDY = """
solver = {{ function = "spot.py:solve", options = {{ side = {side} }} }}
time = {{ step = {step}, steps = {steps} }}
parameters.speed.range = [0.1, 0.3]
parameters.diffusion.range = [0.005, 0.015]
sampling = {{ runs = {runs}, validation = 4, test = 4 }}
"""


def solve(parameters, times, side):
    x = np.linspace(0, 1, side)
    for t in times:
        spread = 0.03 + 4 * parameters["diffusion"] * t
        along = np.exp(-((x - 0.3 - parameters["speed"] * t) ** 2) / spread)
        across = np.exp(-((x - 0.5) ** 2) / spread)
        yield np.outer(along * 0.03 / spread, across).ravel()


def build_once(side, runs):
    """Print the cost of one whole build in this process."""
    import inspect

    import podstep_builder

    began = {}

    def progress(stage, done, total):
        if stage not in ("Solving", "Merging"):
            began.setdefault("fit", time.process_time())

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "spot.py").write_text("import numpy as np\n" + inspect.getsource(solve))
        study = STUDY.format(side=side, step=1 / (TIMES - 1), steps=TIMES - 1, runs=runs - 8)
        (folder / "spot.toml").write_text(study)
        result = podstep_builder.build(folder / "spot.toml", folder, jobs=1, progress=progress)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "peak": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "seconds": time.process_time(),
        "gather": began["fit"],
        "report": result.report is not None,
    }
    print(json.dumps(figures))


def builds(side):
    print("| Nodes | Runs | Snapshots | Peak memory | CPU time | Up to the fit |")
    print("|---|---|---|---|---|---|")
    rows = []
    for points, runs in [(round(side / 10**0.5), 20), (side, 20), (side, 40)]:
        command = [sys.executable, __file__, "--one", str(points), str(runs)]
        row = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        assert row["report"], "the build wrote no report"
        rows.append(row)
        print(
            f"| {points**2:,} | {runs} | {points**2 * TIMES * runs * 8 / 1e9:.1f} GB "
            f"| {row['peak']:.2f} GB | {row['seconds']:.0f} s | {row['gather']:.1f} s |",
            flush=True,
        )
    small, large, double = rows
    print(
        f"\nTwice the runs: {double['peak'] / large['peak'] - 1:+.1%} memory. Ten times the nodes: "
        f"{large['seconds'] / small['seconds']:.1f} times the time, and "
        f"{large['gather'] / small['gather']:.1f} times up to the fit.\n"
    )


@dataclass
class Snapshots:
    """Makes each run when it is asked for, and keeps the time that this takes off the clock."""

    side: int
    seconds: float = 0.0

    def __call__(self, index):
        began = time.process_time()
        low, high = np.array(list(RANGES.values())).T
        point = low + (high - low) * qmc.LatinHypercube(2, seed=0).random(20)[index]
        run = np.empty((TIMES, self.side**2))
        parameters = dict(zip(RANGES, point, strict=True))
        for k, snapshot in enumerate(solve(parameters, np.linspace(0, 1, TIMES), self.side)):
            run[k] = snapshot
        self.seconds += time.process_time() - began
        return run

    def clock(self):
        return time.process_time() - self.seconds


@dataclass
class SpotCase:
    index: int
    snapshots: Snapshots
    layout: object
    role = None
    name = "spot"

    def key(self):
        return None

    def load(self):
        from podstep_builder.runs.run import FullRun

        times, none = np.linspace(0, 1, TIMES), np.zeros((TIMES, 0))
        return FullRun(self.name, self.layout, none[0], times, none, self.snapshots(self.index))


def podstep_basis(snapshots, mass):
    """Return the seconds from snapshots to a basis on the mesh, and that basis."""
    from podstep.variables import Field
    from podstep_builder.basis.lift import lift
    from podstep_builder.basis.pod import pod
    from podstep_builder.ensemble.gather import gather
    from podstep_builder.runs.run import Layout, Source

    nodes = snapshots.side**2
    weights = sparse.eye_array(nodes, format="csr") if mass is None else mass
    layout = Layout((Field("u", "", 0, nodes),), (weights,), "mass matrix")
    source = Source("spot", (), (), [SpotCase(i, snapshots, layout) for i in range(20)])
    began = snapshots.clock()
    ensemble = gather(source, tolerance=TOLERANCE, jobs=1)
    basis = pod(ensemble, ensemble.runs)
    tail = np.cumsum(basis.singular_values[::-1] ** 2)
    modes = lift(ensemble, basis.truncated(np.count_nonzero(tail > TOLERANCE**2 * tail[-1]))).basis
    return snapshots.clock() - began, modes


def pymor_basis(snapshots, mass, mean_error):
    """The same, for a root-mean-square error of a snapshot. Its runs too come one at a time."""
    from pymor.algorithms.hapod import inc_hapod
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    def deviations():
        for index in range(20):
            run = snapshots(index)
            run -= run[0].copy()
            yield NumpyVectorSpace.from_numpy(run.T)

    set_log_levels({"pymor": "ERROR"})
    product = None if mass is None else NumpyMatrixOperator(mass)
    began = snapshots.clock()
    modes, _, _ = inc_hapod(20, deviations(), mean_error, 0.9, product=product)
    return snapshots.clock() - began, modes.to_numpy()


def errors(snapshots, mass, modes):
    """Return the error of projecting all runs: relative, and as the mean for a snapshot."""
    weighted = modes if mass is None else mass @ modes
    whole = kept = 0.0
    for index in range(20):
        run = snapshots(index)
        run -= run[0].copy()
        whole += sum(row @ (row if mass is None else mass @ row) for row in run)
        kept += np.sum((run @ weighted) ** 2)
    return np.sqrt(1 - kept / whole), np.sqrt((whole - kept) / (20 * TIMES))


def against_pymor(side):
    line = sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(side, side)) / (6 * side)
    print(f"| {side**2:,} nodes, 20 runs | Method | Rank | Error | CPU time |")
    print("|---|---|---|---|---|")
    for label, mass in [("Uniform", None), ("Mass matrix", sparse.kron(line, line, format="csr"))]:
        snapshots = Snapshots(side)
        seconds, modes = podstep_basis(snapshots, mass)
        error, mean_error = errors(snapshots, mass, modes)
        print(f"| {label} | podstep | {modes.shape[1]} | {error:.1e} | {seconds:.1f} s |")
        # Its bound is not sharp, and asking for less than podstep reached can only speed it up.
        seconds, modes = pymor_basis(snapshots, mass, 1.3 * mean_error)
        error, _ = errors(snapshots, mass, modes)
        print(f"| {label} | pyMOR | {modes.shape[1]} | {error:.1e} | {seconds:.1f} s |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--full", action="store_true", help="1,000,000 nodes, not 100,000")
    parser.add_argument("--only", choices=["builds", "pymor"])
    parser.add_argument("--one", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    side = 1000 if arguments.full else 316
    if arguments.one:
        build_once(*arguments.one)
    else:
        if arguments.only != "pymor":
            builds(side)
        if arguments.only != "builds":
            against_pymor(side)
