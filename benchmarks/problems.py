"""Fresh test runs of the built-in examples, shared by the benchmarks.

They come from a generator and a design of their own, so the builder has seen none of them.
"""

import numpy as np
from scipy.stats import qmc

from podstep_builder.problems import example_study
from podstep_builder.runs.source import solver_cases
from podstep_builder.study.sampling import physical

# The builder's streams all have a spawn key, so none equals a plain seed's, whatever its value.
SEED = 271828


def fresh_cases(name, study=None, seed=SEED):
    """Return 50 cases at Latin-hypercube parameters, or 20 for a study with inputs.

    Of those 20, the even ones have random steps and the odd ones sines. `study` replaces the
    example's own, as for a longer horizon. Solve a case with `.load()`.
    """
    study = study or example_study(name)
    rng = np.random.default_rng(seed)
    count = 20 if study.inputs else 50
    points = qmc.LatinHypercube(len(study.parameters), seed=rng).random(count)
    parameters = physical(points, list(study.parameters.values()))
    inputs = None
    if study.inputs:
        low, high = np.array([table.range for table in study.inputs.values()]).T
        shapes = [_sines if k % 2 else random_steps for k in range(count)]
        rows = study.time.saved_steps + 1
        inputs = [low + (high - low) * shape(rows, len(low), rng) for shape in shapes]
    return solver_cases(study, parameters, "test", seed, inputs)


def random_steps(rows, columns, rng):
    """Uniform levels, each held for 5 to 50 steps."""
    held = [np.repeat(rng.random(rows), rng.integers(5, 51, rows))[:rows] for _ in range(columns)]
    return np.column_stack(held)


def _sines(rows, columns, rng):
    """Periods of 10 to 200 steps, swinging over half to all of the range."""
    periods = np.exp(rng.uniform(np.log(10), np.log(200), columns))
    phases = 2 * np.pi * (np.arange(rows)[:, None] / periods + rng.random(columns))
    return 0.5 + rng.uniform(0.25, 0.5, columns) * np.sin(phases)
