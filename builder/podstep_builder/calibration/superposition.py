"""How far inputs within their ranges can take a linear model that was trained on step responses."""

import numpy as np

from podstep.arrays import Array, Mask
from podstep.stepper import Stepper
from podstep.surrogate import Description
from podstep.variables import ranges_of
from podstep_builder.calibration.coverage.levels import single_sources
from podstep_builder.calibration.coverage.probing import Steps, is_affine

LINEAR_WITHIN = 1e-4
SAMPLED = 8
HORIZONS, MOST_STEPS = 2, 2000


def superposed(about: Description, stepper: Stepper, steps: Steps) -> Array:
    """Return (states, n) at the edge of that reach, or none for another kind of model or training.

    Step responses reach far less than switching does. The most is the l1 norm of the impulse
    response, which inputs that jump between the ends of their ranges attain.
    """
    linear = stepped_inputs(about, stepper, steps) if len(steps.runs) else np.zeros(0, bool)
    if not linear.any():
        return np.zeros((0, stepper.state_size))
    low, high = ranges_of(about.inputs)
    firsts = steps[np.unique(steps.runs, return_index=True)[1]].thinned(SAMPLED)
    middle = np.where(linear, (low + high) / 2, firsts.inputs)
    rises = np.vstack([0 * high, np.diag((high - low) / 2)[linear]])
    times = min(HORIZONS * about.horizon, MOST_STEPS) + 1
    inputs = np.repeat((middle + rises[:, None])[:, :, None], times, axis=2)
    usual, *stepped = stepper.rollout(firsts.states, firsts.parameters, inputs)
    responses = np.array(stepped) - usual
    reach = np.abs(np.diff(responses, axis=2, prepend=0)).sum(axis=0).cumsum(axis=1)
    edges: Array = np.stack([(usual - reach).min(axis=1), (usual + reach).max(axis=1)])
    return edges[np.isfinite(edges).all(axis=-1)]


def stepped_inputs(about: Description, stepper: Stepper, steps: Steps) -> Mask:
    """Return the inputs that the model is linear in, if they were stepped or pulsed alone."""
    every = np.array([u.minimum < u.maximum for u in about.inputs], dtype=bool)
    if every.any() and seldom_change(steps) and is_affine(stepper, steps, every, LINEAR_WITHIN):
        return every
    return single_sources(about.inputs, stepper, steps, LINEAR_WITHIN)


def seldom_change(steps: Steps) -> bool:
    """Tell whether each input changed once in a run at most."""
    changes = np.count_nonzero(np.abs(steps.inputs - steps.earlier_inputs[:, 0]) > 0, axis=0)
    return bool((changes <= len(np.unique(steps.runs))).all())
