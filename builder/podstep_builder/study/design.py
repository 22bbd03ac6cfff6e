"""Which runs a study asks of its solver."""

import hashlib
import math
from collections import Counter

import numpy as np

from podstep import PodstepError
from podstep.arrays import Array
from podstep_builder.study import sampling
from podstep_builder.study.signals import random_steps
from podstep_builder.study.study import Study
from podstep_builder.study.tables import MOST_RUNS, Role

FEWEST_HELD_OUT = 8
STEPS_FOR_A_LINEAR_INPUT = 50
"""Several times the modes that a source adds, since most steps repeat the inputs of the last."""
_STREAMS: dict[Role, int] = {"train": 0, "validation": 1, "test": 2}


def design(study: Study, seed: int) -> dict[Role, Array]:
    """Return the (runs, parameters) of each role, from streams that owe nothing to another."""
    tables = list(study.parameters.values())
    varies = np.array([bool(t.range and t.range[0] < t.range[1]) for t in tables], dtype=bool)

    def values(points: Array) -> Array:
        cube = np.zeros((len(points), len(tables)))
        cube[:, varies] = points
        return sampling.physical(cube, tables)

    if not varies.any() and not any(t.range and np.ptp(t.range) for t in study.inputs.values()):
        return {"train": values(np.empty((1, 0)))}

    train = values(_training_points(study, varies.tolist(), _stream(seed, "train")))
    for point in study.sampling.extra:
        row = np.array([point[name] for name in study.parameters])
        # With inputs, the same parameters make another run.
        if study.inputs or not (train == row).all(axis=1).any():
            train = np.vstack([train, row])

    runs: dict[Role, Array] = {"train": train}
    spare = max(FEWEST_HELD_OUT, round(len(train) / 5))
    if study.budget is not None:
        spare = min(max(FEWEST_HELD_OUT, study.budget // 7), study.budget // 5)
    counts: dict[Role, int | None] = {
        "validation": study.sampling.validation,
        "test": study.sampling.test,
    }
    for role, count in counts.items():
        rng = _stream(seed, role)
        runs[role] = values(sampling.sobol(spare if count is None else count, varies.sum(), rng))

    if study.budget is not None and study.budget < sum(map(len, runs.values())):
        asked = ", ".join(f"{len(points)} to {role}" for role, points in runs.items())
        raise PodstepError(
            f"{study.path}: `sampling.budget` is {study.budget}, but the study starts with more "
            f"runs than that ({asked}). Raise it, or start with fewer."
        )
    return runs


def usual_runs(study: Study, linear: int = 0) -> int:
    """Return the training runs to solve, if the response is linear in so many of the inputs."""
    varied = sum(bool(t.range and t.range[0] < t.range[1]) for t in study.parameters.values())
    others = len(study.inputs) - linear
    steps = study.time.saved_steps if study.time else 1
    for_each = min(8, STEPS_FOR_A_LINEAR_INPUT * (1 + varied + others) / steps)
    return max(16, 16 * varied + 8 * others + math.ceil(for_each * linear))


def input_signals(study: Study, parameters: Array, role: Role, seed: int) -> list[Array]:
    """Return (saved steps + 1, inputs) for each row of parameters.

    A signal follows from its run's parameters, not from its place in the list, so that it stays
    the same when the design grows.
    """
    steps = study.time.saved_steps if study.time else 0
    if not study.inputs:
        return [np.empty((steps + 1, 0))] * len(parameters)
    seen: Counter[int] = Counter()
    signals = []
    for row in parameters:
        point = int.from_bytes(hashlib.sha256(row.tobytes()).digest()[:8])
        seen[point] += 1
        rng = _stream(seed, role, point, seen[point])
        signals.append(random_steps(list(study.inputs.values()), steps, rng))
    return signals


def _training_points(study: Study, varies: list[bool], rng: np.random.Generator) -> Array:
    table, dimension = study.sampling, sum(varies)
    if table.levels is not None:
        each = table.levels * len(varies) if len(table.levels) == 1 else table.levels
        levels = [count for count, free in zip(each, varies, strict=True) if free]
        if math.prod(levels) > MOST_RUNS:
            raise PodstepError(
                f"{study.path}: `sampling.levels` makes {math.prod(levels):,} runs, and the limit "
                f'is {MOST_RUNS:,}. With many parameters, use `method = "sobol"`.'
            )
        return sampling.grid(levels)
    count = usual_runs(study)
    if table.runs is not None:
        count = table.runs
    elif table.budget is not None:
        count = min(count, max(1, table.budget // 3))
    method = sampling.latin_hypercube if table.method == "latin" else sampling.sobol_with_corners
    return method(count, dimension, rng)


def _stream(seed: int, role: Role, *branch: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(_STREAMS[role], *branch))
    return np.random.default_rng(sequence)
