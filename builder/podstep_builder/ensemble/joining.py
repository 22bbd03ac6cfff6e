"""From compressed runs to an ensemble: merged, projected, and put on one time step."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.ensemble.hapod.compress import ACCURACY, CompressedRun
from podstep_builder.ensemble.hapod.frame import most_columns
from podstep_builder.ensemble.hapod.merge import FieldMerger, Projection
from podstep_builder.ensemble.hapod.product import inner_products
from podstep_builder.ensemble.times.grid import common_step, grid, is_on_step, start_together
from podstep_builder.ensemble.times.resample import resample, resample_inputs, switches
from podstep_builder.progress import Progress
from podstep_builder.runs.run import Case, Layout, Source

FINER = 100
"""How many times more accurate the frames are than the tolerance of the fit."""


def join_runs(
    source: Source,
    layout: Layout,
    fetch: Callable[[int], CompressedRun],
    tolerance: float,
    progress: Progress,
) -> Ensemble:
    """Return the ensemble of the source's cases, whose compressed runs `fetch` gives by index."""
    count = len(source.cases)
    accuracy, most = max(tolerance / FINER, ACCURACY), most_columns(layout.fields[-1].stop)
    mergers: list[FieldMerger] = []
    outlines = []
    for index in range(count):
        run = fetch(index)
        mergers = mergers or [
            FieldMerger(field.first, product, accuracy, most)
            for field, product in zip(run.fields, inner_products(layout), strict=True)
        ]
        for merger, field in zip(mergers, run.fields, strict=True):
            merger.add(field)
        # Copies, since views would keep the whole run in memory.
        outlines.append(deepcopy(replace(run, fields=())))
        progress("Merging", index + 1, 2 * count)
    for index in range(count):
        for merger, field in zip(mergers, fetch(index).fields, strict=True):
            merger.project(field)
        progress("Merging", count + index + 1, 2 * count)
    frames, projections = zip(*(merger.finish() for merger in mergers), strict=True)

    all_times = [run.times for run in outlines]
    switched = any(switches(run.inputs, source.inputs).any() for run in outlines)
    steady = all(len(times) == 1 for times in all_times)
    if not steady and 2 * sum(len(times) == 1 for times in all_times) >= count:
        raise PodstepError(
            "Some runs have one snapshot, and others several. For a steady sweep, give --steady, "
            "which takes the last of each. Otherwise save every time step."
        )
    dt = 1.0 if steady else common_step([t for t in all_times if len(t) > 1], held_inputs=switched)
    notes = [*source.notes, *(note for run in outlines for note in run.notes)]
    runs, errors = [], []
    for case, run, *fields in zip(source.cases, outlines, *projections, strict=True):
        reduced, error = _reduced(source, case, run, fields, dt)
        if steady or len(reduced.coordinates) > 1:
            runs.append(reduced)
            errors.append(error)
        else:
            notes.append(f"{case.name} is shorter than one step of {dt:g}, and was left out.")

    notes += _time_notes(all_times, dt, layout.time_unit, max(errors))
    notes += [
        f"`{field.name}` needs more than {most} modes for an error of {accuracy:.0e}, as noise "
        f"and moving fronts do. The leading {most} were kept, and the rest counts as error."
        for field, merger in zip(layout.fields, mergers, strict=True)
        if merger.capped
    ]
    return Ensemble(
        name=source.name,
        layout=layout,
        parameters=source.parameters,
        inputs=source.inputs,
        dt=dt,
        start_time=float(min(times[0] for times in all_times)),
        origin=np.concatenate([merger.origin for merger in mergers]),
        frames=frames,
        runs=tuple(_ending_in_range(runs, source)),
        notes=tuple(dict.fromkeys(notes)),
    )


def _ending_in_range(runs: list[ReducedRun], source: Source) -> Iterator[ReducedRun]:
    """Keep the last rows of held inputs, which drive no step, from widening the trained ranges."""
    driving = np.vstack([run.inputs[: max(len(run.inputs) - 1, 1)] for run in runs])
    held = np.array([variable.interpolation == "hold" for variable in source.inputs], bool)
    for run in runs:
        inputs = run.inputs.copy()
        beyond = held & ((inputs[-1] < driving.min(axis=0)) | (inputs[-1] > driving.max(axis=0)))
        inputs[-1, beyond] = inputs[-2:][0, beyond]
        yield replace(run, inputs=inputs) if beyond.any() else run


def _reduced(
    source: Source, case: Case, run: CompressedRun, parts: Sequence[Projection], dt: float
) -> tuple[ReducedRun, float]:
    """Return the run on the ensemble's step, and the error that resampling adds."""
    coordinates = np.hstack([part.coordinates for part in parts])
    leftover = np.column_stack([part.leftover for part in parts])
    saved = ReducedRun(case.name, case.role, run.parameters, run.inputs, coordinates, leftover)
    if is_on_step(run.times, dt):
        return saved, 0.0
    kinks, even = switches(run.inputs, source.inputs), grid(run.times, dt)
    fields = [resample(run.times, part.coordinates, dt, kinks) for part in parts]
    resampled = replace(
        saved,
        inputs=resample_inputs(run.times, run.inputs, source.inputs, dt),
        coordinates=np.hstack([field.values for field in fields]),
        leftover=np.column_stack([np.interp(even, run.times, each) for each in leftover.T]),
        original=replace(saved, uneven=(run.times - run.times[0]) / dt),
    )
    return resampled, max(field.error for field in fields)


def _time_notes(all_times: Sequence[Array], dt: float, unit: str, error: float) -> list[str]:
    notes = []
    unit = f" {unit}".rstrip()
    if uneven := sum(not is_on_step(times, dt) for times in all_times):
        runs = "The run was" if len(all_times) == 1 else f"{uneven} of {len(all_times)} runs were"
        # The estimate is between the saved times, where nothing can measure it.
        notes.append(
            f"{runs} not saved at even steps of {dt:g}{unit}. The model's error is measured at "
            "the times that were saved. A model in continuous time is fitted there too, and any "
            f"other to resampled runs, which are off by about {error:.0e}."
        )
    if not start_together(all_times, dt):
        starts = [times[0] for times in all_times]
        notes.append(
            f"The runs start at different times, from {min(starts):g} to {max(starts):g}{unit}, "
            f"and each was shifted to start at {min(starts):g}{unit}. If any forcing depends on "
            "the absolute time, give it as an input."
        )
    return notes
