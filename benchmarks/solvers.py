"""The built-in solvers against values from separate solvers, and the time of one run."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import time
import timeit

import numpy as np

from podstep_builder.problems import example_study
from podstep_builder.runs.source import solver_cases

AMBIENT = 293.15
REFERENCES = {
    "advection1d": ((-1, 0.5), {"L2 norm": 7.6705, "maximum": 7.8382}),
    "advection2d": ((0.5,), {"L2 norm": 0.26188, "maximum": 0.29106}),
    "nonaffine": ((-0.05, -0.05), {"L2 norm": 0.013954, "minimum": -0.027187}),
    "burgers": ((1, 0.01), {"L2 norm": 0.36458, "maximum": 0.62081}),
    "porous": ((0.03, 2), {"L2 norm": 0.29855, "maximum": 0.42081}),
    "plate": ((30, 20), {"maximum": 489.1, "minimum": 318.7}),
}


def main():
    print("| Problem | Parameters | At the final time (reference) | Largest gap | CPU time |")
    print("|---|---|---|---|---|")
    for name, (parameters, references) in REFERENCES.items():
        inputs, offset = ([np.tile([30, 10], (200, 1))], AMBIENT) if name == "plate" else (None, 0)
        (case,) = solver_cases(example_study(name), [parameters], "test", inputs=inputs)
        run = case.load()
        seconds = min(timeit.repeat(case.load, timer=time.process_time, number=1, repeat=5))
        u = run.snapshots[-1]
        norm = np.sqrt(u @ run.layout.weights[0] @ u)
        found = {"L2 norm": norm, "maximum": u.max(), "minimum": u.min()}
        values = ", ".join(f"{key} {found[key]:.5g} ({value})" for key, value in references.items())
        gap = max(abs((found[key] - value) / (value - offset)) for key, value in references.items())
        where = ", ".join(map(str, parameters))
        print(f"| `{name}` | {where} | {values} | {gap:.3%} | {seconds:.3f} s |")


if __name__ == "__main__":
    main()
