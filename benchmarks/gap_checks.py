"""What each check for a gap in the inputs adds to a step in C, on a model of the size of `plate`.

python benchmarks/gap_checks.py
"""

import ctypes
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from compiled import exported
from designs import TIMES, random_levels, random_points, sines, trained_on

SIZE = {"rank": 18, "hidden": (32,)}
ROUNDS = 1000
LOOP = """
#include <time.h>
#include "model.h"
double seconds(const model_real *parameters, const model_real *inputs, int rows)
{
    model_sim first, sim;
    struct timespec from, to;
    model_start(&first, parameters);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &from);
    for (int turn = 0; turn < 100; turn++) {
        sim = first;
        for (int k = 0; k < rows; k++)
            if (model_step(&sim, inputs + k * MODEL_N_INPUTS)) return -1; /* not the usual step */
    }
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &to);
    return (to.tv_sec - from.tv_sec + 1e-9 * (to.tv_nsec - from.tv_nsec)) / (100 * rows);
}
"""


def designs(rng):
    points, free = random_points(rng, 40), random_levels(rng, 40)
    stepper, led = trained_on(**SIZE).stepper, free.copy()
    state = stepper.start(points)
    for k in range(TIMES):
        led[:, k, 0] = 20 - 15 * state[:, 1]
        state = stepper.step(state, points, led[:, k], led[:, k], k)
    return points, {
        "no gap": free,
        "two levels": np.where([1, 0], 40.0 * (free > 20), free),
        "tied": free[..., :1] * [1, 0.5],
        "tied along a curve": 40 * (free[..., :1] / 40) ** [1, 2],
        "feedback": led,
        "one frequency": np.where([1, 0], sines(rng, 40, 2 * np.pi / 17), free),
    }


def timer(surrogate, folder, point, inputs):
    exported(replace(surrogate, space=None), folder)
    (folder / "loop.c").write_text(LOOP)
    command = ["gcc", "-O2", "-shared", "-fPIC", "model.c", "loop.c", "-lm", "-o", "loop.so"]
    subprocess.run(command, cwd=folder, check=True)
    seconds = ctypes.CDLL(str(folder / "loop.so")).seconds
    seconds.restype = ctypes.c_double
    given = [np.ascontiguousarray(x, np.float32) for x in (point, inputs)]
    return lambda: seconds(*(x.ctypes for x in given), len(inputs))


def main():
    points, inputs = designs(np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as top:
        timers = {
            name: timer(
                trained_on(points, u, **SIZE), Path(tempfile.mkdtemp(dir=top)), points[0], u[0]
            )
            for name, u in inputs.items()
        }
        best = np.min([[each() for each in timers.values()] for _ in range(ROUNDS)], axis=0)
    for name, seconds in zip(timers, best, strict=True):
        print(f"{name:20} {1e9 * seconds:6.1f} ns  {seconds / best[0]:.2f}")


if __name__ == "__main__":
    main()
