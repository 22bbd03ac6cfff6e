"""The arithmetic that a build and a validation share in scoring a run."""

from collections.abc import Sequence

import numpy as np

from podstep.arrays import Array
from podstep.variables import Field
from podstep_builder.report.findings import Errors, RunScore

PICTURED_TIMES = 4
TRACED_STEPS = 600
STILL = 1e-5
"""A field stands still if it moves by this share of its distance from the reference."""


def root_mean_square(values: Array) -> Array:
    """Return it over the first axis, which is time."""
    result: Array = np.sqrt(np.mean(values**2, axis=0))
    return result


def errors_of(relative: Array, rms: Array, peak: Array) -> Errors:
    """Return the errors, with the NaN of a diverged replay made infinite so that it is worst."""
    return Errors(*(np.where(np.isnan(each), np.inf, each) for each in (relative, rms, peak)))


def output_errors(predicted: Array, true: Array, reach: Array) -> Errors:
    """Return the errors of outputs (times, outputs), which are counted from the reference's.

    One that stays put, as a conserved mean does, is measured against its `reach`: how far it
    could have moved, given how far its field did.
    """
    rms, sizes = root_mean_square(predicted - true), root_mean_square(true)
    return errors_of(rms / output_sizes(sizes, reach), rms, np.abs(predicted - true).max(axis=0))


def output_sizes(moves: Array, reach: Array) -> Array:
    """Return what the errors of outputs that move so far are relative to."""
    sizes = np.where(moves > 1e-4 * reach, moves, reach)
    return np.where(sizes > 0, sizes, np.inf)


def history(energies: Array, relative: Array) -> Array:
    """Spread each field's relative error over time, as its squared errors (times, fields) are."""
    mean = energies.mean(axis=0)
    spread = relative * np.sqrt(energies / np.where(mean > 0, mean, np.inf))
    return np.where(np.isfinite(relative), spread, np.inf)


def of_movement(missed: Array, moved: Array, relative: Array) -> float:
    """Return the worst field's error against its movement, from squared norms (times, fields).

    A field that moves by next to nothing keeps its `relative` error.
    """
    misses, moves = missed.mean(axis=0), moved.mean(axis=0)
    moving = moves * relative**2 > STILL**2 * misses
    return float(np.where(moving, np.sqrt(misses / np.where(moving, moves, 1)), relative).max())


def pictured_steps(score: RunScore, fields: Sequence[Field]) -> tuple[int, ...]:
    """Return evenly spread steps, the nearest of which gives way to the worst one.

    Probes are plotted over time, so they get all steps around the worst.
    """
    if all(field.nodes == 1 for field in fields):
        first = max(0, min(score.worst_step - TRACED_STEPS // 2, len(score.times) - TRACED_STEPS))
        return tuple(range(len(score.times))[first : first + TRACED_STEPS])
    steps = np.linspace(0, len(score.times) - 1, PICTURED_TIMES + 1).round().astype(int)[1:]
    steps[np.abs(steps - score.worst_step).argmin()] = score.worst_step
    return tuple(np.unique(steps).tolist())


def mean_error(errors: Sequence[Array]) -> float:
    """Return the mean over runs of the error of each one's worst field."""
    return float(np.mean([np.where(np.isnan(run), np.inf, run).max() for run in errors]))
