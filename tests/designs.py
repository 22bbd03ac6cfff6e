"""Give a synthetic surrogate the trust program of any training design, without fitting anything."""

from dataclasses import replace

import numpy as np

from podstep_builder.calibration.bands import Misses
from podstep_builder.calibration.bounds import Covered
from podstep_builder.calibration.coverage.probing import steps_of
from podstep_builder.calibration.trust import with_trust
from synthetic import random_surrogate

RUNS, TIMES, ERROR = 16, 51, 1e-4
"""Parameters lie in [1, 10], and inputs in [0, 40]."""


def random_points(rng, runs=RUNS):
    """Two parameters, of which the second is on a logarithmic scale."""
    return np.column_stack([rng.uniform(1, 10, runs), 10 ** rng.random(runs)])


def random_levels(rng, runs=RUNS):
    held = np.cumsum(rng.random((runs, TIMES, 2)) < 0.2, axis=1)
    return np.take_along_axis(rng.uniform(0, 40, (runs, TIMES + 1, 2)), held, axis=1)


def sines(rng, runs=RUNS, pace=0.4):
    phases, sizes = rng.uniform(0, 7, (runs, 1, 2)), rng.uniform(10, 20, (runs, 1, 2))
    return 20 + sizes * np.sin(pace * np.arange(TIMES)[:, None] + phases)


def trained_on(points=None, inputs=None, unseen=8, first=(), trusted_steps=None, **kind):
    """Return a surrogate whose outputs erred by a standard normal times 0.01 on these runs."""
    rng, surrogate = np.random.default_rng(0), random_surrogate(**kind)
    about = surrogate.description
    about = replace(about, trusted_steps=trusted_steps or about.trusted_steps)
    parameters = replace(about.parameters[0], **dict(first)), about.parameters[1]
    surrogate = replace(surrogate, description=replace(about, parameters=parameters))
    if points is None:
        points = np.vstack([random_points(rng, 36), [[1, 1], [1, 10], [10, 1], [10, 10]]])
    inputs = random_levels(rng, len(points)) if inputs is None else inputs
    points, stepper = points[-len(inputs) :], surrogate.stepper
    states = stepper.rollout(stepper.start(points), points, inputs)
    steps = steps_of(states, points, inputs, np.full(len(points), inputs.shape[1]))
    covered = Covered(np.stack([states.min((0, 1)), states.max((0, 1))]), states[0], steps)
    scored = [
        Misses(point, 0.01 * rng.normal(size=(len(run), 3)), run[:, : stepper.rank])
        for point, run in zip(points, states, strict=True)
    ]
    return with_trust(surrogate, covered, (ERROR, ERROR, 2 * ERROR), scored[1 : 1 + unseen], scored)


def with_every_gap(**kind):
    """Parameters on a line, the first input a sine, and the second on or off."""
    rng, share = np.random.default_rng(1), np.linspace(0, 1, RUNS)
    inputs = np.dstack([sines(rng)[..., 0], 40.0 * (random_levels(rng)[..., 1] > 20)])
    surrogate = trained_on(np.column_stack([1 + 9 * share, 10**share]), inputs, **kind)
    return replace(surrogate, description=replace(surrogate.description, trusted_steps=None))


def runs_into_every_gap():
    """Return parameters, inputs and statuses: on the design, and then off it in each way."""
    parameters = np.tile([5.5, 10**0.5], (5, 1))
    inputs = np.dstack([sines(np.random.default_rng(2), 5)[..., 0], np.zeros((5, TIMES))])
    parameters[1] = 2, 8
    inputs[2, :, 0] = sines(np.random.default_rng(3), 1, pace=0.9)[0, :, 0]
    inputs[3, 20:23, 1] = 15
    inputs[4, 30:, 1] = 40
    return parameters, inputs, [0, 1, 2, 2, 0]
