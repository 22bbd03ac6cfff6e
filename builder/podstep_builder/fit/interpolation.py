"""The stepper of last resort: interpolate the runs between their parameters, time by time.

It forgets its state and reads the next one off a schedule. That needs no dynamics to be
identified, so it works with few runs and with any roughness in time, but it cannot respond to a
new initial state and has nothing to say past the horizon.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from podstep_builder.fit.dynamics import Dynamics, Form
from podstep_builder.fit.features import regress
from podstep_builder.trajectories import Trajectories

MOST_STRETCHES = 8


def interpolate(form: Form, data: Trajectories, enough: float) -> Dynamics:
    """Return the interpolating stepper, compressed in time until it misses by `enough`."""
    features, r = form.features(data.parameters), data.rank
    ends = np.quantile(data.steps, np.linspace(0, 1, MOST_STRETCHES), method="nearest")
    stretches = []
    for first, last in pairwise([0, *np.unique(ends)]):
        alive = data.steps >= last
        values = data.coefficients[first + 1 : last + 1, alive].transpose(1, 0, 2)
        allowed = enough * np.sqrt(last - first)
        fit = regress(features[alive], form.degrees, values.reshape(len(values), -1), allowed)
        stretches.append(np.tensordot(fit.operator, values, axes=1).transpose(1, 0, 2))
    terms = max(stretch.shape[1] for stretch in stretches)
    table = np.concatenate(
        [np.pad(part, ((0, 0), (0, terms - part.shape[1]), (0, 0))) for part in stretches]
    )
    left, sizes, right = np.linalg.svd(table.reshape(len(table), -1), full_matrices=False)
    tail = np.sqrt(np.cumsum(sizes[::-1] ** 2)[::-1] / len(table))
    columns = max(1, int(np.count_nonzero(tail > enough / data.weights.max())))
    form = replace(
        form,
        transition_terms=1,
        forcing_terms=terms,
        frequencies=np.zeros(0),
        schedule=left[:, :columns] * sizes[:columns],
        memory=0,
    )
    forcing = np.zeros((terms, form.drive_size, r))
    forcing[:, form.signals : -1] = right[:columns].reshape(columns, terms, r).transpose(1, 0, 2)
    hidden = np.zeros((r + form.drive_size + data.parameters.shape[1], 0))
    return Dynamics(form, np.vstack([-np.eye(r), forcing.reshape(-1, r)]), hidden)
