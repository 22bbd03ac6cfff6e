"""Give a surrogate its trust program, which `podstep.replay.coverage` describes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, constant, port, program_of
from podstep.replay.coverage import Coverage
from podstep.surrogate import Surrogate
from podstep_builder.calibration.bands import (
    FEWEST_RUNS,
    Misses,
    activity_of,
    band_notes,
    band_scales,
    by_state,
    switched,
    unknown_share,
    worth_in_runs,
)
from podstep_builder.calibration.bounds import Covered, narrowed_bounds
from podstep_builder.calibration.coverage.inputs import InputCoverage
from podstep_builder.calibration.coverage.naming import quoted
from podstep_builder.calibration.coverage.parameters import (
    ParameterCoverage,
    parameter_coverage,
)
from podstep_builder.calibration.coverage.probing import Steps, is_affine
from podstep_builder.calibration.coverage.watch import watching
from podstep_builder.calibration.instability import stability_check
from podstep_builder.calibration.superposition import seldom_change, stepped_inputs

MOST_STEPS = 1000
LEAST_ERROR = 1e-6
"""Smaller errors are rounding, and tell nothing of where a model holds."""


def with_trust(
    surrogate: Surrogate,
    covered: Covered,
    errors: tuple[float, float, float],
    unseen: Sequence[Misses],
    fitted: Sequence[Misses],
) -> Surrogate:
    """Add the gaps, their checks and the bands.

    `errors` are the mean of the fitted runs, and the stated mean and worst.
    """
    about, stepper, steps = surrogate.description, surrogate.stepper, covered.steps
    if not (np.isfinite(errors).all() and len(steps.runs)):
        return surrogate
    own, mean, worst = (max(error, LEAST_ERROR) for error in errors)
    points, scored = (
        np.array([run.parameters for run in runs]) for runs in (fitted, unseen or fitted)
    )
    results: dict[str, Expression] = {}
    with np.errstate(all="ignore"):
        by_parameters = parameter_coverage(about, stepper, steps, points, scored, (mean, worst))
        by_inputs = InputCoverage(about, stepper, steps, worst)
        surrogate = replace(surrogate, state_bounds=narrowed_bounds(surrogate, covered, worst))
    gaps, warnings = [check.gap for check in by_inputs.checks], list(about.warnings)
    if by_parameters.gap:
        gaps.insert(0, by_parameters.gap)
        results["parameter_gaps"] = by_parameters.depths(
            port("parameters", points.shape[1])
        ).maximum()
    if about.parameters and about.horizon:
        check, cautions = stability_check(about, stepper, points)
        results |= check
        # In a gap the model is expected to be wrong, which has been said.
        warnings += [] if by_parameters.gap else cautions
    depth = constant([])
    if by_inputs.checks:
        results |= watching(by_inputs.checks, stepper, steps)
        depth = port("watch", results["next_watch"].width)[:1]
    if names := [u.name for u, one in zip(about.inputs, by_inputs.sources, strict=True) if one]:
        warnings.append(
            f"Each source ({quoted(names)}) was trained alone, at one level. The model assumes "
            "that effects add up and are in proportion to the levels. That holds for a power, but "
            "not for a heater's voltage or current. Validate on a run with all at half their level."
        )

    worth = worth_in_runs(unseen, driven=bool(np.ptp(steps.inputs, axis=0).any()))
    if about.outputs and worth >= FEWEST_RUNS:
        with np.errstate(all="ignore"):
            usual = _calibrated(surrogate, covered, by_parameters, (own, mean), unseen, fitted)
        results["bands"] = usual + unknown_share(about, depth)
    notes = about.notes + band_notes(worth) * bool(about.outputs)
    about = replace(about, gaps=tuple(gaps), warnings=tuple(warnings), notes=notes)
    return replace(surrogate, description=about, trust=program_of(**results) if results else None)


def _calibrated(
    surrogate: Surrogate,
    covered: Covered,
    by_parameters: ParameterCoverage,
    errors: tuple[float, float],
    unseen: Sequence[Misses],
    fitted: Sequence[Misses],
) -> Expression:
    """Return the bands outside the gaps, given the mean `errors` of fitted and of unseen runs."""
    about, stepper, steps = surrogate.description, surrogate.stepper, covered.steps
    own, mean = errors
    linear = is_affine(stepper, steps, np.ones(len(about.inputs), bool), mean)
    # However well the runs pin the parameters down, the error is no less than at those runs.
    least, widenings = min(own / mean, 1.0), by_parameters.widenings
    if sources := int(stepped_inputs(about, stepper, steps).sum()) * seldom_change(steps):
        linear, factor = True, max(mean / own, 1.0)
        fitted = switched(fitted, sources)
        unseen = [replace(run, errors=factor * run.errors) for run in fitted]
        widenings = np.ones(len(fitted)), widenings[1]
    activity = activity_of(fitted, mean)
    new, known = (
        [
            run.errors / np.sqrt(activity(run.coefficients)) / max(factor, least)
            for run, factor in zip(runs, factors, strict=True)
        ]
        for runs, factors in zip((unseen, fitted), widenings, strict=True)
    )
    coefficients = port("state", stepper.state_size)[: stepper.rank]
    widening = (by_parameters.widening - least).map("relu") + least
    widening *= by_state(coefficients, activity, covered.extremes[:, : stepper.rank], linear)
    band: Expression = widening @ band_scales(new, known)[None]
    return band


def usual_bands(surrogate: Surrogate, steps: Steps) -> Array | None:
    """Return the median band of each output over these steps, if the model has bands."""
    if not surrogate.has_bands:
        return None
    coverage, some = Coverage(surrogate), steps.thinned(MOST_STEPS)
    watch, elapsed = np.zeros(coverage.watch_size), some.numbers[:, None].astype(float)
    bands: Array = np.median(coverage.bands(some.states, some.parameters, watch, elapsed), axis=0)
    return bands
