"""The errors of the outputs at each time, from which the bands are calibrated."""

from collections.abc import Sequence

import numpy as np

from podstep.arrays import Array
from podstep.surrogate import Precision
from podstep_builder.calibration.bands import FEWEST_RUNS, Misses
from podstep_builder.fit.result import Trial
from podstep_builder.measurement.measure import Gauge
from podstep_builder.report.findings import RunScore

MOST_COMPARED = 8


def fitted_misses(gauge: Gauge, precision: Precision) -> list[Misses]:
    """Return those of the fitted runs."""
    return _misses(gauge, gauge.own, precision)


def unseen_misses(gauge: Gauge, scores: Sequence[RunScore], precision: Precision) -> list[Misses]:
    """Return the same for the scored runs, as the shipped model would err on such runs.

    A twin of a cross-validation is often fitted with less care. What it errs more than the model on
    runs that both were fitted to is taken off its errors. What it errs for lack of a run stays.
    """
    fit, factors = gauge.fit, dict[str, Array]()
    for twin in fit.trials if fit.method == "cross-validation" else ():
        shared = tuple(i for i in fit.fitted if i not in twin.unseen)[:MOST_COMPARED]
        if shared:
            trials = (twin, *(Trial(one.basis, one.stepper, shared) for one in (twin, fit)))
            new, its, own = (
                np.abs(np.vstack([run.errors for run in _misses(gauge, trial, precision)])).mean(0)
                for trial in trials
            )
            with np.errstate(all="ignore"):
                factor = np.where(its > own, 1 - (its - own) / np.maximum(new, its), 1.0)
            factors |= {gauge.ensemble.runs[i].name: factor for i in twin.unseen}
    # The end of a run that could not be spared is several stretches, which stand in for runs.
    stretches = -(-FEWEST_RUNS // len(scores)) if any(trial.cuts for trial in fit.trials) else 1
    runs, found = {run.name: run.saved for run in gauge.ensemble.runs}, []
    for score in scores:
        errors = score.output_misses * factors.get(score.name, 1.0)
        coefficients = fit.basis.project(runs[score.name])[-len(errors) :]
        parts = np.array_split(np.arange(len(errors)), min(stretches, len(errors)))
        found += [Misses(score.parameters, errors[rows], coefficients[rows]) for rows in parts]
    return found


def _misses(gauge: Gauge, trial: Trial, precision: Precision) -> list[Misses]:
    replays = gauge.replays(trial, precision)
    return [
        Misses(run.parameters, r.outputs - gauge.outputs(run.coordinates), r.coefficients)
        for run, r in replays
    ]
