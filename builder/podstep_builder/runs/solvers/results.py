"""Read a program's result file, and line it up with the study's times and inputs."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from podstep import PodstepError
from podstep.arrays import Array, Indices
from podstep.errors import MissingLibraryError
from podstep_builder.runs.checks import at_steps
from podstep_builder.runs.readers import read_runs
from podstep_builder.runs.readers.arrays.arrangement import UnclearAxesError
from podstep_builder.runs.readers.damage import reading
from podstep_builder.runs.readers.opening import open_archive
from podstep_builder.runs.readers.sources.run_table import runs_listed
from podstep_builder.runs.readers.sources.snapshots import are_snapshots
from podstep_builder.runs.run import FullRun, RunFailedError
from podstep_builder.study import Study
from podstep_builder.study.data import DataOptions
from podstep_builder.study.tables import TimeTable

PRINTED_PRECISION = 1e-5
"""Of times in text files, which often have six digits."""


def read_result(
    file: Path, options: DataOptions, study: Study, name: str, parameters: Array, inputs: Array
) -> FullRun:
    """`inputs` has a row for each of the solver's times."""
    try:
        with reading(file):
            if study.time is None and are_snapshots([file], options):
                options = options.model_copy(update={"steady": True})
        options = _with_axes(file, options, study)
        runs = read_runs(file, options if options.fields else _with_all_fields(file, options))
    except MissingLibraryError:
        raise
    except PodstepError as error:
        # A solver that diverges leaves NaN or half a file, and often exits with status 0.
        raise RunFailedError(str(error)) from None
    if len(runs) != 1:
        raise PodstepError(f"{file} holds {len(runs)} runs. A command must write one.")
    run = replace(runs[0], name=name, parameters=parameters, inputs=runs[0].inputs[:, :0])
    return run if study.time is None else _on_saved_times(run, study.time, inputs, file)


def _with_axes(file: Path, options: DataOptions, study: Study) -> DataOptions:
    """Where the file does not tell its axis of time, the study's number of times does."""
    try:
        with reading(file):
            open_archive(runs_listed(file).entries[0].path, options)
    except UnclearAxesError as error:
        time = study.time
        counts = (
            (time.steps, time.steps + 1, time.saved_steps, time.saved_steps + 1) if time else ()
        )
        fitting = (axes for axes, count in error.choices.items() if count in counts)
        return options.model_copy(update={"axes": next(fitting, next(iter(error.choices)))})
    return options


def _with_all_fields(file: Path, options: DataOptions) -> DataOptions:
    """Keep even a field that is constant in this run, since it need not be in the next."""
    with reading(file):
        archive = open_archive(runs_listed(file).entries[0].path, options)
        names = [quantity.name for quantity in archive.quantities if not quantity.on_request]
        survey = archive.runs[0].survey
        incomplete = survey(names).incomplete if survey else frozenset()
    return options.model_copy(update={"fields": tuple(n for n in names if n not in incomplete)})


def _on_saved_times(run: FullRun, time: TimeTable, inputs: Array, file: Path) -> FullRun:
    run = replace(run, layout=replace(run.layout, time_unit=time.unit or run.layout.time_unit))
    saved, inputs = time.times[:: time.save_every], inputs[:: time.save_every]
    if np.array_equal(run.times, np.arange(len(run.times))):
        # A file without times is numbered 0, 1, 2, ...
        for times in (time.times, saved):
            if len(times) == len(run.times) and not np.array_equal(times, run.times):
                note = f"{file.name} counts its snapshots 0, 1, 2, ...: they got the study's times."
                run = replace(run, times=times, notes=(*run.notes, note))
    rows = _nearest(run.times, saved)
    slack = np.minimum(PRINTED_PRECISION * (np.abs(saved) + time.step), time.step / 4)
    present = np.abs(run.times[rows] - saved) <= slack
    if not present[-1] and run.times[-1] < saved[-1]:
        raise RunFailedError(f"{file.name} ends at time {run.times[-1]:g}, not {saved[-1]:g}.")
    if present[1:].all() and present.sum() > 1:
        notes = run.notes
        if not present[0]:
            notes += (
                f"{file.name} has no snapshot at time {saved[0]:g}, so the model starts at "
                f"{saved[1]:g}. Have the program write its initial state.",
            )
        run = run if len(run.times) == present.sum() else at_steps(run, rows[present])
        return replace(run, times=saved[present], inputs=inputs[present], notes=notes)
    if inputs.shape[1]:
        raise PodstepError(
            f"{file} has no snapshot at time {saved[1:][~present[1:]].min(initial=saved[-1]):g}. "
            "The inputs change at the study's saved times, so have the program write at each of "
            "them, or set `[time]` to the times that it writes."
        )
    return run


def _nearest(times: Array, wanted: Array) -> Indices:
    return np.searchsorted((times[:-1] + times[1:]) / 2, wanted)
