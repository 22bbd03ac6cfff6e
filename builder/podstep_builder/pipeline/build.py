"""The main job: from runs to a measured bundle and its report."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

import podstep
from podstep import PodstepError
from podstep.surrogate import Precision
from podstep_builder.adaptive.linearity import gather_sparingly, may_be_spared
from podstep_builder.atomic import write_text
from podstep_builder.bundle import write_bundle
from podstep_builder.calibration.outputs import reduced_outputs
from podstep_builder.calibration.places import with_few_places
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.gather import gather
from podstep_builder.extras import library
from podstep_builder.fit.modal_form import in_modal_form
from podstep_builder.fit.result import Fit
from podstep_builder.fit.steady.sweep import fit_steady
from podstep_builder.measurement.endurance import step_cost
from podstep_builder.pipeline.assess import assess
from podstep_builder.pipeline.result import Result
from podstep_builder.pipeline.sources import Opened, Origin, open_origin
from podstep_builder.progress import Progress, silent
from podstep_builder.report.figures import figures_of, figures_text
from podstep_builder.report.findings import Findings
from podstep_builder.study.options import checked
from podstep_builder.study.paper import PaperSettings
from podstep_builder.study.settings import Effort, FitSettings
from podstep_builder.study.tables import OutputTable
from podstep_builder.text import match_name


def build(
    source: Origin,
    out: str | os.PathLike[str] | None = None,
    *,
    name: str | None = None,
    paper: bool = False,
    tolerance: float | None = None,
    rank: int | None = None,
    fields: Sequence[str] = (),
    outputs: Mapping[str, Mapping[str, Any]] | None = None,
    effort: Effort | None = None,
    precision: Precision | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int | None = None,
    outputs_only: bool | None = None,
    progress: Progress = silent,
    **data: Any,
) -> Result:
    """Build a surrogate, and write `model.podstep`, `report.html` and `report.json` to `out`.

    `source` is an example's name, a study, a data file, a table of runs, or an array of
    snapshots (runs, times, nodes). `data` takes the other arrays of the `.npz` format, such as
    `times` and `parameters`, and the keys of a study's `[data]` table, such as `dt` and `mass`.
    It takes the keys of the `[fit]` table too, such as `width` and `periods`.
    `outputs` are as in a study: `{"tip": {"node": 0}}`. An option left at None is the study's,
    or else the default. `outputs_only` makes the smallest model for the outputs, with no field.

    A bundle is written even if it misses the tolerance: `figures["verdict"]["met"]` tells.
    """
    if tolerance is not None and rank is not None:
        raise PodstepError("Give --tolerance or --rank, not both: the one decides the other.")
    if jobs is not None and jobs < 1:
        raise PodstepError(f"--jobs is {jobs}, but at least one process is needed.")
    fields = [fields] if isinstance(fields, str) else fields
    choices = {key: data.pop(key) for key in FitSettings.model_fields if key in data}
    opened = open_origin(source, fields, data)
    study, name = opened.study, name or opened.source.name
    given = {"tolerance": tolerance, "rank": rank, "effort": effort, "precision": precision}
    given |= {**choices, "seed": seed, "outputs_only": outputs_only}
    settings = _settings(study.fit if study else FitSettings(), given)
    if settings.outputs_only and paper:
        raise PodstepError("--paper makes a model of the field, so leave out --outputs-only.")
    if paper:
        library("--paper", "torch")  # before any run is solved
    tables = {name: OutputTable(node=0, field=name) for name in opened.source.measured}
    tables |= _of_fields(study.outputs if study else {}, fields)
    tables |= {
        key: checked(OutputTable, t, f"Output `{key}`: ") for key, t in (outputs or {}).items()
    }
    if out is None and (Path(name).name != name or name == ".."):
        raise PodstepError(f"`{name}` cannot name a folder in artifacts. Give another, or `out`.")
    folder = _writable(Path("artifacts", name) if out is None else Path(out))

    ensemble = _gather(opened, settings, fields, folder / "cache", jobs, scheduler, progress)
    ensemble = replace(ensemble, name=name)
    # Before the fit, so that a misplaced probe is not found only at the end.
    functionals = reduced_outputs(ensemble, tables)
    recipe = (study.paper if study else PaperSettings()) if paper else None
    of_field = settings.model_copy(update={"rank": None}) if settings.outputs_only else settings
    fit = _fit(ensemble, of_field, recipe, progress, jobs)
    if settings.outputs_only:
        from podstep_builder.pipeline.outputs_only import smallest_fit

        functionals = with_few_places(functionals, fit, settings.tolerance)
        fit = smallest_fit(fit, functionals, settings, progress, jobs)
    elif not paper:
        fit = in_modal_form(ensemble, fit, settings.tolerance)
    progress("Measuring", 0, 1)
    findings = assess(ensemble, fit, functionals, settings, paper=paper)
    progress("Measuring", 1, 1)
    # Two builds may end in one folder at once, and the report must be that of the bundle.
    with ExitStack() as held:
        # Some network file systems have no locks, and that must not cost the bundle.
        with suppress(OSError, NotImplementedError):
            held.enter_context(FileLock(folder / "cache" / "publish.lock"))
        return _publish(ensemble, fit, findings, folder, progress)


def _settings(base: FitSettings, options: Mapping[str, object]) -> FitSettings:
    given = {key: value for key, value in options.items() if value is not None}
    if "tolerance" in given:
        given["rank"] = None
    return checked(FitSettings, {**base.model_dump(exclude_unset=True), **given})


def _of_fields(tables: Mapping[str, OutputTable], fields: Sequence[str]) -> dict[str, OutputTable]:
    """Return a study's outputs, less those of the fields that `--field` leaves out."""
    return {
        name: table
        for name, table in tables.items()
        if not fields or table.field is None or match_name(table.field, fields)
    }


def _writable(folder: Path) -> Path:
    """Make the folder now, so that hours of solving cannot end in having nowhere to write."""
    if folder.suffix == ".podstep" and not folder.is_dir():
        raise PodstepError(f"{folder} names a bundle, but a build writes a folder. Give a folder.")
    try:
        (folder / "cache").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise PodstepError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another with -o."
        ) from error
    return folder


def _gather(
    opened: Opened,
    settings: FitSettings,
    fields: Sequence[str],
    cache: Path,
    jobs: int | None,
    scheduler: str | None,
    progress: Progress,
) -> Ensemble:
    how: dict[str, Any] = {"cache": cache, "jobs": jobs, "scheduler": scheduler}
    if opened.study and opened.study.budget is not None:
        from podstep_builder.adaptive import gather_adaptively

        return gather_adaptively(opened.study, settings, fields=fields, progress=progress, **how)
    # The frames must hold the modes that a rank asks for, however small those are.
    tolerance = settings.tolerance if settings.rank is None else min(settings.tolerance, 1e-6)
    if opened.study and may_be_spared(opened.study):
        return gather_sparingly(opened.study, tolerance, fields=fields, progress=progress, **how)
    return gather(opened.source, tolerance=tolerance, progress=progress, **how)


def _fit(
    ensemble: Ensemble,
    settings: FitSettings,
    paper: PaperSettings | None,
    progress: Progress,
    jobs: int | None,
) -> Fit:
    if ensemble.steady:
        if paper is not None:
            raise PodstepError("The paper's recipe learns steps in time. Leave out --paper.")
        return fit_steady(ensemble, settings, progress)
    # Torch takes seconds to import, which a mistake in the study should not have to wait for.
    if paper is not None:
        from podstep_builder.fit.paper import fit_paper

        return fit_paper(ensemble, paper, settings, progress)
    from podstep_builder.fit.default import fit_default

    return fit_default(ensemble, settings, progress, jobs)


def _publish(
    ensemble: Ensemble, fit: Fit, findings: Findings, folder: Path, progress: Progress
) -> Result:
    """Write the bundle, and only then all that could fail without it being any the worse."""
    bundle, page, record = (folder / n for n in ("model.podstep", "report.html", "report.json"))
    progress("Writing", 0, 2)
    write_bundle(findings.surrogate, bundle)
    progress("Writing", 1, 2)
    figures = figures_of(findings)
    try:
        # A report left by an earlier build would describe another model.
        page.unlink(missing_ok=True)
        record.unlink(missing_ok=True)
        findings = _with_checks(ensemble, fit, findings, bundle)
        figures = figures_of(findings)
        write_text(record, figures_text(figures))
        from podstep_builder.report.page import render_page

        write_text(page, render_page(findings, figures))
    except Exception as error:
        cause = error if isinstance(error, PodstepError) else f"{type(error).__name__}: {error}"
        figures["notes"].insert(0, f"The bundle was written, but the report was not. {cause}")
        return Result(bundle, None, figures)
    finally:
        progress("Writing", 2, 2)
    return Result(bundle, page, figures)


def _with_checks(ensemble: Ensemble, fit: Fit, findings: Findings, bundle: Path) -> Findings:
    from podstep_builder.adaptive import next_runs

    cost = step_cost(podstep.load(bundle), fit.stepper, bundle)
    closing = [np.array(run) for gap in findings.surrogate.description.gaps for run in gap.runs]
    return replace(findings, cost=cost, next_runs=tuple(closing or next_runs(ensemble, 5)))
