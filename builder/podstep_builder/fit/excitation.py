"""What the runs' inputs can and cannot show, where they were not varied at random."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array, Indices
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
        self._whole = sum(rows.T @ rows for rows in self._rows.values())
        self._least = _UNSEEN * np.trace(self._whole)
        self._rank = self._rank_of(self._whole)

    def survives(self, indices: Sequence[int], first_row: int = 0) -> bool:
        """Tell whether all of it is still shown without these runs, or their rows from one on."""
        parts = [self._rows[i][first_row:] for i in indices]
        return self._rank_of(self._whole - sum(rows.T @ rows for rows in parts)) == self._rank

    def rows_needed(self, indices: Sequence[int]) -> int:
        """Return how many rows of these runs it takes to show all of it."""
        rows = range(max(len(self._rows[i]) for i in indices) + 1)
        return bisect_left(rows, True, key=lambda row: self.survives(indices, row))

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
        still = {
            name: np.repeat(getattr(run, name)[:1], len(inputs), axis=0)
            for name in ("coordinates", "leftover")
        }
        rest = replace(run, name="rest", inputs=inputs, original=None, **still)
        rests.setdefault(run.parameters.tobytes() + inputs[0].tobytes(), rest)
    return list(rests.values())


def _stepped_sources(runs: Sequence[ReducedRun]) -> tuple[Indices, Array]:
    """Return the inputs of which exactly one is on at any time, and their levels when off."""
    rows = np.vstack([run.inputs for run in runs])
    low, high = rows.min(axis=0), rows.max(axis=0)
    if len(runs) == len(low) == 1 and low == high != 0:
        return np.zeros(1, np.int64), np.zeros(1)
    switched = np.flatnonzero((low < high) & ((rows == low) | (rows == high)).all(axis=0))
    raised = np.unique(rows[:, switched] == high[switched], axis=0)
    # Of three sources or more, each is mostly off. Of two, off is the level nearer to zero.
    nearer = np.abs(high) < np.abs(low)
    off_is_high = np.where(raised.mean(axis=0) == 0.5, nearer[switched], raised.mean(axis=0) > 0.5)
    on = raised != off_is_high
    shares = np.linalg.lstsq(1.0 * on, np.ones(len(on)), rcond=None)[0]
    chosen = shares > 0.5
    if not (on[:, chosen].sum(axis=1) == 1).all():
        chosen[:] = False
    return switched[chosen], np.where(off_is_high, high[switched], low[switched])[chosen]
