"""What must hold of every run, wherever it came from."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from podstep.arrays import Array, Indices
from podstep.errors import PodstepError
from podstep_builder.runs.missing import without_missing
from podstep_builder.runs.run import FullRun

_SAME_TIME = 1e-6
_IMAGINARY = 1e-6
"""Of the largest value: what a Fourier transform in single precision leaves of a real field."""


def checked(run: FullRun) -> FullRun:
    """Return the run with real, finite values at increasing times, or say where it has none.

    Of a time that is repeated, as after a restart, the later snapshot is kept.
    """
    entries = run.layout.fields[-1].stop
    if run.times.ndim != 1 or run.snapshots.shape != (run.times.size, entries):
        raise PodstepError(
            f"Run {run.name}: the snapshots have shape {run.snapshots.shape}, but there are "
            f"{run.times.size} times and {entries} entries in the fields. "
            "Give one snapshot for each time."
        )
    given = run.times
    kept, notes = increasing_steps(given, run.name)
    if not np.array_equal(kept, np.arange(len(run.times))):
        run = at_steps(run, kept)
    if len(kept) == len(given) == 1 and not run.inputs.size:
        # One of a steady sweep. Solvers call its time 0, 1 or the number of iterations.
        run = replace(run, times=np.zeros(1))
    elif len(kept) < 2:
        raise PodstepError(
            f"Run {run.name} has {len(kept)} distinct time{'' if len(kept) else 's'}, and a "
            "stepper needs at least two. Save the solution at every time step."
        )
    if np.iscomplexobj(run.snapshots):
        parts = [real_if_close(run.snapshots[:, field.rows]) for field in run.layout.fields]
        run = replace(run, snapshots=np.hstack(parts))
    run = without_missing(run)
    _check_values(run)
    return replace(
        run,
        parameters=_real(run.parameters),
        times=_real(run.times),
        inputs=_real(run.inputs),
        snapshots=run.snapshots if run.snapshots.dtype == np.float32 else _real(run.snapshots),
        notes=(*run.notes, *notes),
    )


def at_steps(run: FullRun, steps: Indices) -> FullRun:
    """Return some of a run's times."""
    lost = None if run.lost is None else run.lost[steps]
    times, inputs, snapshots = run.times[steps], run.inputs[steps], run.snapshots[steps]
    return replace(run, times=times, inputs=inputs, snapshots=snapshots, lost=lost)


def real_if_close(values: NDArray[Any]) -> NDArray[Any]:
    """Return the real part, if the imaginary one is only rounding."""
    if not np.iscomplexobj(values):
        return values
    known = values[np.isfinite(values)]
    close = np.abs(known.imag).max(initial=0) <= _IMAGINARY * np.abs(known.real).max(initial=0)
    return values.real if close else values


def increasing_steps(times: Array, name: str) -> tuple[Indices, tuple[str, ...]]:
    """Return the steps to keep, in the order of time, and a note if that is not all of them."""
    if (bad := _first_bad(times)) is not None:
        raise PodstepError(
            f"Run {name}: time number {bad + 1} is {times[bad]}. Times must be real and finite."
        )
    times = _real(times)
    steps = np.arange(len(times))
    if len(times) < 2:
        return steps, ()
    gaps = np.diff(np.sort(times))
    # Both bounds are needed: times may start at 1e9, or grow from 1e-9 by factors of ten.
    slack = _SAME_TIME * np.minimum(np.abs(times[:-1]), gaps.mean())
    earliest_to_come = np.minimum.accumulate(times[::-1])[::-1][1:]
    kept = steps[np.append(times[:-1] < earliest_to_come - slack, True)]
    if len(kept) == len(times):
        return steps, ()
    if gaps.min() > 0 and np.allclose(gaps, gaps.mean(), rtol=1e-3, atol=0):
        return np.argsort(times), (f"Run {name}: the snapshots were put in the order of time.",)
    first = times[np.setdiff1d(steps, kept)[0]]
    if 2 * len(kept) < 1 + np.count_nonzero(gaps):
        raise PodstepError(
            f"Run {name}: the times go back after {first:g} so far that a restart does not explain "
            "it. Sort the snapshots by time, and keep each run in its own file or row."
        )
    return kept, (
        f"Run {name} comes to time {first:g} again, as after a restart. The later snapshots were "
        f"kept, and {len(times) - len(kept)} earlier left out.",
    )


def _check_values(run: FullRun) -> None:
    if (bad := _first_bad(run.parameters)) is not None:
        raise PodstepError(
            f"Run {run.name}: parameter number {bad + 1} is {run.parameters[bad]}. "
            "Parameters must be real and finite."
        )
    if (bad := _first_bad(run.inputs.ravel())) is not None:
        step, column = divmod(bad, run.inputs.shape[1])
        raise PodstepError(
            f"Run {run.name}, time {run.times[step].real:g}: input number {column + 1} is "
            f"{run.inputs[step, column]}. Inputs must be real and finite."
        )
    # One time after another, so that no mask as large as the run is made.
    for time, snapshot in zip(run.times, run.snapshots, strict=True):
        if (bad := _first_bad(snapshot)) is None:
            continue
        field = next(field for field in run.layout.fields if bad < field.stop)
        value = snapshot[bad]
        cause, remedy = (
            (f"complex, {value:g},", "Save the real and imaginary parts as two fields.")
            if np.isfinite(value)
            else (
                "NaN" if np.isnan(value) else "infinite",
                "Check that the solver converged. Only a node that never has a value is left out.",
            )
        )
        raise PodstepError(
            f"Run {run.name}, time {time.real:g}: field `{field.name}` is {cause} at "
            f"{'cell' if field.location == 'cell' else 'node'} "
            f"{(bad - field.start) // field.components}. {remedy}"
        )


def _first_bad(values: NDArray[Any]) -> int | None:
    good = np.isfinite(values)
    if np.iscomplexobj(values):
        good &= values.imag == 0
    return None if good.all() else int(np.argmin(good))


def _real(values: NDArray[Any]) -> Array:
    return np.asarray(values.real, dtype=np.float64)
