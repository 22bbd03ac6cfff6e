"""From a fit to the finished surrogate, with its measured accuracy, and the findings on it."""

from dataclasses import replace

import numpy as np

from podstep.surrogate import Precision
from podstep_builder.basis.lift import lift
from podstep_builder.bundle.rounding import float32_loss
from podstep_builder.calibration.assemble import assemble
from podstep_builder.calibration.bounds import start_slacks
from podstep_builder.calibration.outputs import ReducedOutputs
from podstep_builder.calibration.places import with_few_places
from podstep_builder.calibration.provenance import provenance, recorded_singular_values
from podstep_builder.calibration.truncation import truncation_by_entry
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.fit.result import Fit
from podstep_builder.measurement.measure import Gauge
from podstep_builder.report.findings import Findings, Training
from podstep_builder.report.wording import scientific
from podstep_builder.study.settings import FitSettings

CLEARLY_BETTER = 1.5
"""By this factor float64 must beat float32, to be worth twice the memory and a slower step."""

NEEDS_INITIAL = (
    "The parameters do not tell the initial state, so a replay must be given it (`initial=`, "
    "or `podstep run --initial`). The error was measured from each run's true initial state."
)


def assess(
    ensemble: Ensemble, fit: Fit, outputs: ReducedOutputs, settings: FitSettings, *, paper: bool
) -> Findings:
    """Choose the precision, measure the model in it, and put that into the surrogate."""
    outputs = with_few_places(outputs, fit, settings.tolerance)
    surrogate = assemble(ensemble, fit, outputs)
    gauge = Gauge(ensemble, fit, outputs, surrogate)
    notes = [*fit.notes, *([NEEDS_INITIAL] if fit.needs_initial else [])]

    # Chosen on the fitted runs, so that those which measure the model have no say in it.
    precision: Precision = settings.precision or ("float64" if fit.needs_float64 else "float32")
    fitted_error, exact = gauge.fitted_error(precision), None
    if precision == "float32" and fitted_error > settings.tolerance:
        exact = gauge.fitted_error("float64")
        if settings.precision is None and CLEARLY_BETTER * exact < fitted_error:
            notes.append(
                f"The model is in float64, where the fitted runs replay within {scientific(exact)} "
                f"(in float32: {scientific(fitted_error)})."
            )
            precision, fitted_error, exact = "float64", exact, None
    truncation = truncation_by_entry(ensemble, fit)
    space = replace(lift(ensemble, fit.basis), truncation=truncation, functionals=outputs.given)
    allowed = max(settings.tolerance, fitted_error)
    if precision == "float32" and (loss := float32_loss(replace(surrogate, space=space), allowed)):
        if settings.precision is None:
            notes.append(f"The model is in float64, because {loss}.")
            precision, fitted_error, exact = "float64", gauge.fitted_error("float64"), None
        else:
            notes.append(f"Only Python's default engine has the stated accuracy, because {loss}.")

    measured = gauge.measure(precision)
    if measured.accuracy and fitted_error > max(2 * measured.accuracy.mean, settings.tolerance):
        notes.append(
            f"The fitted runs replay worse (mean error: {scientific(fitted_error)}) than the "
            "unseen ones, so the stated accuracy does not hold over the whole range."
        )
    record = provenance(ensemble, fit, outputs.tables, settings, paper=paper)
    worst = measured.accuracy.max if measured.accuracy else fitted_error
    start_slack, basis_slack = start_slacks(ensemble, fit, worst)
    # The notes on reading the runs name paths and the cache, so they stay out of the bundle.
    description = replace(
        surrogate.description,
        precision=precision,
        accuracy=measured.accuracy,
        notes=tuple(notes),
        provenance=record,
        start_slack=start_slack,
        basis_slack=basis_slack,
    )
    training = Training(
        parameters=np.array([run.parameters for run in ensemble.runs]),
        fitted_runs=len(fit.fitted),
        fitted_error=fitted_error,
        fitted_floor=gauge.fitted_floor(),
        float64_error=exact,
        noise=fit.noise,
        modes_needed=_modes_needed(ensemble, fit, settings.tolerance),
        rank_was_given=settings.rank is not None,
        paper=paper,
    )
    return Findings(
        surrogate=replace(surrogate, description=description, space=space),
        method=measured.accuracy.method if measured.accuracy else "fitted",
        scores=measured.scores,
        tolerance=settings.tolerance,
        inner_product=ensemble.layout.weights_origin,
        singular_values=recorded_singular_values(record),
        notes=tuple(dict.fromkeys([*notes, *ensemble.notes])),
        training=training,
        worst=measured.worst,
    )


def _modes_needed(ensemble: Ensemble, fit: Fit, tolerance: float) -> int:
    """Return the fewest modes that hold the fitted runs within the tolerance, or else all."""
    values = fit.basis.singular_values
    tail = np.cumsum(values[::-1] ** 2)[::-1]
    return int(np.count_nonzero(tail > tolerance**2 * tail[0] / len(ensemble.parts)))
