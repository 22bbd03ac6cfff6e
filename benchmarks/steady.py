"""Steady sweeps: podstep with default options, beside EZyRB on the same runs.

    python benchmarks/steady.py [--seed N] [NAME ...]

EZyRB gets scaled parameters and all POD modes. Of its 90 or more settings, the one shown is the
best on the test runs themselves, which no user could know.
"""

import argparse
import tempfile
import time
import warnings
from itertools import product

import numpy as np
from ezyrb import GPR, POD, RBF, Database, Linear, ReducedOrderModel
from sklearn.gaussian_process import kernels
from steady_problems import SWEEPS

import podstep
import podstep_builder

TEST_RUNS = 100


def approximations(dimension, noisy):
    """Yield a name and a maker for each setting."""
    shapes = [(kernel, 1.0) for kernel in ("linear", "thin_plate_spline", "cubic", "quintic")]
    shapes += product(
        ("gaussian", "multiquadric", "inverse_multiquadric"), (0.06, 0.12, 0.25, 0.5, 1.0, 2.0)
    )
    for (kernel, epsilon), degree, smooth in product(shapes, (0, 1, 2, 4), (0, 1e-3)[: 1 + noisy]):
        settings = {"kernel": kernel, "epsilon": epsilon, "degree": degree, "smooth": smooth}
        yield f"RBF {kernel}", lambda settings=settings: RBF(**settings)
    for nu in (2.5, np.inf):
        kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(dimension), nu=nu)
        kernel += kernels.WhiteKernel(1e-6, (1e-12, 1))
        yield "GPR", lambda kernel=kernel: GPR(kernel, normalizer=False, optimization_restart=0)
    if 2 <= dimension <= 3:
        yield "Linear", Linear


def mean_error(predicted, true, reference):
    errors = np.linalg.norm(predicted - true, axis=1) / np.linalg.norm(true - reference, axis=1)
    return float(np.nan_to_num(errors.mean(), nan=np.inf))


def ezyrb_error(make, points, snapshots, fresh, true):
    reference, size = snapshots.mean(axis=0), snapshots.std(axis=0).max()
    model = ReducedOrderModel(Database(points, (snapshots - reference) / size), POD("svd"), make())
    try:
        model.fit()
        return mean_error(reference + size * model.predict(fresh), true, reference)
    except (ValueError, np.linalg.LinAlgError):
        return np.inf


def ezyrb(sweep, parameters, snapshots, fresh, true):
    """Return the least error of any setting, and its name."""
    low, high = sweep.even(sweep.low), sweep.even(sweep.high)
    points, fresh = (2 * (sweep.even(p) - low) / (high - low) - 1 for p in (parameters, fresh))
    return min(
        (ezyrb_error(make, points, snapshots, fresh, true), name)
        for name, make in approximations(len(low), sweep.noise > 0)
    )


def row_of(sweep, seed):
    parameters, snapshots = sweep.sample(sweep.runs, 2 * seed)
    size = sweep.noise * np.sqrt(snapshots.var(axis=0).mean())
    snapshots += size * np.random.default_rng(seed).normal(size=snapshots.shape)
    # Within the ranges of the training runs, beyond which podstep warns.
    fresh, true = sweep.within(parameters).sample(TEST_RUNS, 2 * seed + 1)
    with tempfile.TemporaryDirectory() as folder:
        began = time.process_time()
        built = podstep_builder.build(snapshots, folder, parameters=parameters, jobs=1)
        seconds, model = time.process_time() - began, podstep.load(built.bundle)
        error = mean_error(model.rollout(fresh).field()[:, 0], true, snapshots.mean(axis=0))
    best, name = ezyrb(sweep, parameters, snapshots, fresh, true)
    errors = " | ".join(f"{x:.1e}" for x in (error, model.accuracy.mean, best))
    return (
        f"{len(sweep.low)} | {sweep.runs} | {errors} ({name}) | {model.precision} | {seconds:.0f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SWEEPS))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Sweep | Parameters | Runs | podstep | It states | EZyRB | Precision | s |")
    for name in arguments.names:
        print(f"| {name} | {row_of(SWEEPS[name], arguments.seed)} |", flush=True)
