"""Score a bundle on runs that it was not built from."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import podstep
from podstep import Model, PodstepError
from podstep.bundle import open_bundle
from podstep.surrogate import Surrogate
from podstep_builder.atomic import write_text
from podstep_builder.calibration.provenance import recorded_singular_values
from podstep_builder.measurement.by_outputs import compare_outputs
from podstep_builder.measurement.comparing import Compared, Comparer
from podstep_builder.measurement.endurance import long_rollout, step_cost
from podstep_builder.measurement.matching import match_run, match_variables, unit_notes
from podstep_builder.pipeline.result import Result
from podstep_builder.pipeline.sources import Origin, open_new_runs
from podstep_builder.progress import Progress, silent
from podstep_builder.report.figures import figures_of
from podstep_builder.report.findings import Comparison, Findings, is_outputs_only
from podstep_builder.report.wording import counted, scientific
from podstep_builder.runs.run import RunFailedError, Source
from podstep_builder.study.constants import known_constants


def validate(
    bundle: str | os.PathLike[str],
    runs: Origin,
    *,
    constants: Mapping[str, float | str] | None = None,
    threshold: float | None = None,
    report: str | os.PathLike[str] | None = None,
    progress: Progress = silent,
    **data: Any,
) -> Result:
    """Replay the runs, one at a time, and measure the error.

    `runs` and `data` are as `build` takes them. A study's solver is run at fresh parameters.
    `constants` are parameters or inputs that the data does not give. `figures["verdict"]["met"]`
    tells whether every run is within `threshold`. `report` is an HTML file to write.
    """
    if threshold is not None and not 0 < threshold < math.inf:
        raise PodstepError(f"The threshold is {threshold}. Give a relative error, such as 1e-3.")
    page = None if report is None else Path(report)
    if page and page.suffix.lower() not in (".html", ".htm"):
        raise PodstepError(f"The report is a web page, so its name, {page}, must end in .html.")
    model, surrogate = podstep.load(bundle), open_bundle(bundle).surrogate
    if surrogate.space is None and not is_outputs_only(surrogate.description):
        raise PodstepError(
            f"{os.fspath(bundle)} was exported without its field, so it cannot be compared with "
            "snapshots. Validate the full bundle."
        )
    source = open_new_runs(runs, surrogate.description, data)
    notes = list(source.notes)
    compared: list[Compared] = []
    worst: Comparison | None = None
    for run in _compared(model, surrogate, source, constants or {}, notes, progress):
        if worst is None or run.comparison.score.error > worst.score.error:
            worst = run.comparison
        # Only the worst run keeps anything of the mesh's size.
        empty = np.empty((0, 0))
        compared.append(replace(run, comparison=Comparison(run.comparison.score, (), empty, empty)))
    if not compared:
        raise PodstepError(" ".join(["No run is left to score.", *notes[-3:]]))
    record = surrogate.description.provenance
    findings = Findings(
        surrogate=surrogate,
        method="validation",
        scores=tuple(run.comparison.score for run in compared),
        tolerance=threshold,
        inner_product=str(record.get("inner_product", "that of the bundle")),
        singular_values=recorded_singular_values(record),
        notes=tuple(dict.fromkeys([*_replay_notes(model, compared), *notes])),
        worst=worst,
    )
    if page is None:
        return Result(Path(bundle), None, figures_of(findings))
    from podstep_builder.report.page import render_page

    findings = _with_checks(findings, model, compared, Path(bundle))
    figures = figures_of(findings)
    write_text(page, render_page(findings, figures))
    return Result(Path(bundle), page, figures)


def _compared(
    model: Model,
    surrogate: Surrogate,
    source: Source,
    given: Mapping[str, float | str],
    notes: list[str],
    progress: Progress,
) -> Iterator[Compared]:
    """Yield each run's comparison, and add to `notes` what a user should know of it."""
    constants = known_constants(given, (*model.parameters, *model.inputs))
    parameters = match_variables("parameter", model.parameters, source.parameters, constants)
    inputs = match_variables("input", model.inputs, source.inputs, constants)
    notes += (*parameters.notes, *inputs.notes)
    comparer = Comparer(model, surrogate) if surrogate.space else None
    if comparer and (names := ", ".join(comparer.projected_outputs)):
        notes.append(f"The truth for {names} is taken from each run's projection on the basis.")
    for done, case in enumerate(source.cases):
        progress("Scoring", done, len(source.cases))
        try:
            run = case.load()
        except RunFailedError as error:
            notes.append(f"Run {case.name} failed, and is not scored: {error}")
            continue
        run, rows = match_run(model.fields, surrogate.space, run) if surrogate.space else (run, [])
        notes += run.notes
        notes += unit_notes("time", surrogate.description.time_unit, run.layout.time_unit)
        run = replace(run, parameters=parameters(run.parameters), inputs=inputs(run.inputs))
        try:
            yield (
                comparer.compare(run, rows) if comparer else compare_outputs(model, surrogate, run)
            )
        except PodstepError as error:
            raise PodstepError(f"Run {run.name}: {error}") from None
        del run
    progress("Scoring", len(source.cases), len(source.cases))


def _replay_notes(model: Model, runs: Sequence[Compared]) -> Iterator[str]:
    if stated := model.accuracy:
        yield f"The bundle states: mean {scientific(stated.mean)}, worst {scientific(stated.max)}."
    if outside := sum(run.status != 0 for run in runs):
        yield f"{counted(outside, 'run')} left the range that training covered."
    if started := sum(run.start is not None for run in runs):
        yield f"The replay of {counted(started, 'run')} started from the run's first snapshot."
    if between := sum(run.interpolated for run in runs):
        yield (
            f"The times of {counted(between, 'run')} lie between the model's steps of "
            f"{model.dt:g}. The replay was interpolated to them, which adds to the error."
        )


def _with_checks(
    findings: Findings, model: Model, runs: Sequence[Compared], bundle: Path
) -> Findings:
    starts = [run.start for run in runs if run.start is not None]
    long = long_rollout(
        model,
        np.array([score.parameters for score in findings.scores]),
        [run.inputs for run in runs],
        np.array(starts) if len(starts) == len(runs) else None,
        max(run.largest for run in runs),
    )
    cost = step_cost(model, findings.surrogate.stepper, bundle)
    return replace(findings, long_rollout=long if model.horizon else None, cost=cost)
