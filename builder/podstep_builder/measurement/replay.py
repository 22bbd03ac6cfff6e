"""Replay known runs through the runtime, where a divergence is a result and not a mistake."""

import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import podstep
from podstep import ExtrapolationWarning, Model, PodstepError
from podstep.arrays import Array
from podstep.errors import DivergenceError
from podstep.surrogate import Surrogate
from podstep_builder.bundle import write_bundle

BATCH = 256


@dataclass(frozen=True, eq=False)
class Replay:
    """One run, in float64. If it diverged, it is NaN from some time before that."""

    coefficients: Array
    """(times, rank)"""
    outputs: Array
    """(times, outputs)"""
    status: int
    bands: Array | None = None
    """Like the outputs, if the model has any."""


@contextmanager
def quietly() -> Iterator[None]:
    """Leave out the warnings on extrapolation, whose effect is about to be measured."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ExtrapolationWarning)
        yield


def compact_model(surrogate: Surrogate) -> Model:
    """Write a surrogate that has no field, and load it as a user would."""
    with tempfile.TemporaryDirectory(prefix="podstep-", ignore_cleanup_errors=True) as folder:
        write_bundle(surrogate, Path(folder, "trial.podstep"))
        return podstep.load(Path(folder, "trial.podstep"))


def replay_all(
    model: Model,
    parameters: Array,
    inputs: Sequence[Array],
    starts: Array | None,
    positions: Sequence[Array] | None = None,
) -> list[Replay]:
    """Replay runs whose inputs have a row for each time, from these coefficients if given.

    `positions` are each run's times, in steps since the start. They default to the steps.
    """
    positions = positions or [np.arange(float(len(signal))) for signal in inputs]
    groups: dict[bytes, list[int]] = {}
    for i, each in enumerate(positions):
        groups.setdefault(each.tobytes(), []).append(i)
    replays: dict[int, Replay] = {}
    for alike in map(np.array, groups.values()):
        for batch in np.split(alike, range(BATCH, len(alike), BATCH)):
            signals = np.array([inputs[i] for i in batch])
            first = None if starts is None else starts[batch]
            results = _replay_batch(model, parameters[batch], signals, first, positions[batch[0]])
            replays.update(zip(batch.tolist(), results, strict=True))
    return [replays[i] for i in range(len(inputs))]


def _replay_batch(
    model: Model, parameters: Array, inputs: Array, starts: Array | None, positions: Array
) -> list[Replay]:
    steps = inputs.shape[1] - 1
    try:
        with quietly():
            signals = inputs if model.inputs else None
            even = np.array_equal(positions, np.arange(steps + 1))
            times = None if even else model.start_time + model.dt * positions
            run = model.rollout(
                parameters, signals, steps=steps if even else None, times=times, coefficients=starts
            )
            bands: list[Array | None] = [None] * len(parameters)
            with suppress(PodstepError):
                bands = list(np.asarray(run.bands))
            outputs, statuses = np.asarray(run.outputs), np.array(run.status).tolist()
            return list(map(Replay, run.coefficients.astype(float), outputs, statuses, bands))
    except DivergenceError:
        if not steps:
            raise
    if len(parameters) > 1:
        return [
            _replay_batch(
                model,
                parameters[[i]],
                inputs[[i]],
                None if starts is None else starts[[i]],
                positions,
            )[0]
            for i in range(len(parameters))
        ]
    [half] = _replay_batch(
        model, parameters, inputs[:, : steps // 2 + 1], starts, positions[: steps // 2 + 1]
    )
    rest = ((0, steps - steps // 2), (0, 0))
    coefficients = np.pad(half.coefficients, rest, constant_values=np.nan)
    outputs = np.pad(half.outputs, rest, constant_values=np.nan)
    return [Replay(coefficients, outputs, half.status | podstep.Status.STATE)]
