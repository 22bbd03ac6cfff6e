"""What the runs' inputs can and cannot show, where they were not varied at random."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.scaling import input_scaling

SWITCHING = 3
"""How far the error under inputs that keep switching may exceed that of step responses."""
_UNSEEN = 1e-10
"""Of the inputs' energy: a combination with less was not excited."""


class Excitation:
    """Which combinations of the inputs, and of a constant, some runs tell apart."""

    def __init__(self, ensemble: Ensemble, indices: Sequence[int]) -> None:
        scaling = input_scaling(ensemble)
        # The last row of a held input drives no step.
        signals = {i: scaling(ensemble.runs[i].inputs[:-1]) for i in indices}
        self._rows = {i: np.column_stack([u, np.ones(len(u))]) for i, u in signals.items()}
        self._whole = self._gram(indices, 0)
        self._least = _UNSEEN * np.trace(self._whole)
        self._rank = self._rank_of(self._whole)

    def survives(self, indices: Sequence[int], first_row: int = 0) -> bool:
        """Tell whether all of it is still shown without these runs, or their rows from one on."""
        return self._rank_of(self._whole - self._gram(indices, first_row)) == self._rank

    def rows_needed(self, indices: Sequence[int]) -> int:
        """Return how many rows of these runs it takes to show all of it."""
        rows = range(max(len(self._rows[i]) for i in indices) + 1)
        return bisect_left(rows, True, key=lambda row: self.survives(indices, row))

    def _gram(self, indices: Sequence[int], first_row: int) -> Array:
        rows = np.vstack([self._rows[i][first_row:] for i in indices])
        gram: Array = rows.T @ rows
        return gram

    def _rank_of(self, gram: Array) -> int:
        return int(np.count_nonzero(np.linalg.eigvalsh(gram) > self._least))


def are_step_responses(runs: Sequence[ReducedRun], *, or_pulses: bool = False) -> bool:
    """Tell whether the inputs differ, but none changes more than once in a run, or twice."""
    changes = [np.count_nonzero(np.diff(run.inputs, axis=0), axis=0) for run in runs]
    if not np.size(changes) or np.max(changes) > 1 + or_pulses:
        return False
    rows = np.vstack([run.inputs for run in runs])
    return bool(np.ptp(rows, axis=0).any() or len(_stepped_sources(runs)[0]))


def rest_runs(runs: Sequence[ReducedRun]) -> list[ReducedRun]:
    """Return runs that stay at their start with every source off, if the runs need that said.

    Where exactly one source is on at all times, as in one step response for each, nothing tells the
    sources' effects from a drift that all share. Such tests begin at rest, which rules a drift out.
    """
    sources, off = _stepped_sources(runs)
    rests: dict[bytes, ReducedRun] = {}
    for run in runs if len(sources) else ():
        inputs = run.inputs.copy()
        inputs[:, sources] = off
        still: dict[str, Any] = {
            name: np.repeat(getattr(run, name)[:1], len(inputs), axis=0)
            for name in ("coordinates", "leftover")
        }
        rest = replace(run, name="rest", inputs=inputs, original=None, **still)
        rests.setdefault(run.parameters.tobytes() + inputs[0].tobytes(), rest)
    return list(rests.values())


def source_of_each(runs: Sequence[ReducedRun]) -> Indices | None:
    """Return which of several sources each run steps or pulses, or -1 for none.

    It is None unless the runs take the sources one at a time, each at one level.
    """
    if not are_step_responses(runs, or_pulses=True):
        return None
    switched, off = _switched(runs)
    used = np.array([(run.inputs[:, switched] != off).any(axis=0) for run in runs])
    chosen = _one_at_a_time(used[used.any(axis=1)])
    if chosen.sum() < 2:
        return None
    return np.where(used.any(axis=1), switched[chosen][used[:, chosen].argmax(axis=1)], -1)


def _stepped_sources(runs: Sequence[ReducedRun]) -> tuple[Indices, Array]:
    """Return the inputs of which exactly one is on at any time, and their levels when off."""
    rows = np.vstack([run.inputs for run in runs])
    if len(runs) == rows.shape[1] == 1 and rows.min() == rows.max() != 0:
        return np.zeros(1, np.int64), np.zeros(1)
    switched, off = _switched(runs)
    chosen = _one_at_a_time(rows[:, switched] != off)
    return switched[chosen], off[chosen]


def _switched(runs: Sequence[ReducedRun]) -> tuple[Indices, Array]:
    """Return the inputs that have two levels, and the level at which each is off."""
    rows = np.vstack([run.inputs for run in runs])
    low, high = rows.min(axis=0), rows.max(axis=0)
    switched = np.flatnonzero((low < high) & ((rows == low) | (rows == high)).all(axis=0))
    raised = np.unique(rows[:, switched] == high[switched], axis=0).mean(axis=0)
    # Of three sources or more, each is mostly off. Of two, off is the level nearer to zero.
    off_is_high = np.where(raised == 0.5, (np.abs(high) < np.abs(low))[switched], raised > 0.5)
    return switched, np.where(off_is_high, high[switched], low[switched])


def _one_at_a_time(on: Mask) -> Mask:
    """Return columns of which exactly one is on in every row, or none if there are no such."""
    on = np.unique(on, axis=0)
    chosen: Mask = np.linalg.lstsq(1.0 * on, np.ones(len(on)), rcond=None)[0] > 0.5
    chosen &= (on[:, chosen].sum(axis=1) == 1).all()
    return chosen
