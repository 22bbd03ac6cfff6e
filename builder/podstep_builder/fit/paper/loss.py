"""The paper's multi-step loss, for runs of any lengths. One step gives the single-step loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from podstep.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Windows:
    """Stretches of runs, as columns. Near the end of a run they are cut short.

    The longest come first, so those that reach step p + 1 are the leading columns of step p.
    """

    starts: Tensor
    """(rank, windows)"""
    conditions: tuple[Tensor, ...]
    """For each step, (drive and parameters, windows that reach it)."""
    targets: tuple[Tensor, ...]
    """For each step, (rank, windows that reach it)."""
    metric: Tensor
    """(rank, rank): the size of an error e in the state is `norm(metric @ e)`."""

    def __len__(self) -> int:
        return int(self.starts.shape[1])

    def chosen(self, indices: Indices) -> "Windows":
        """Return a mini-batch."""
        ordered = torch.from_numpy(np.sort(indices))
        return self._changed(lambda values: values[:, ordered[ordered < values.shape[1]]])

    def to(self, dtype: torch.dtype) -> "Windows":
        return replace(self._changed(lambda values: values.to(dtype)), metric=self.metric.to(dtype))

    def _changed(self, change: Callable[[Tensor], Tensor]) -> "Windows":
        conditions, targets = map(change, self.conditions), map(change, self.targets)
        return Windows(change(self.starts), tuple(conditions), tuple(targets), self.metric)


def windows(
    states: Sequence[Array], conditions: Sequence[Array], steps: int, metric: Array
) -> Windows:
    """Return a window from each step of each run. A run has a row of conditions for each state."""
    remaining = np.concatenate([np.arange(len(run))[::-1] for run in states]).clip(max=steps)
    order = np.argsort(-remaining, kind="stable")
    rows = [order[remaining[order] > p] + p for p in range(remaining.max())]
    all_states, all_conditions = np.concatenate(states), np.concatenate(conditions)

    def columns(values: Array) -> Tensor:
        return torch.from_numpy(values.T.copy())

    return Windows(
        columns(all_states[rows[0]]),
        tuple(columns(all_conditions[row]) for row in rows),
        tuple(columns(all_states[row + 1]) for row in rows),
        torch.from_numpy(metric),
    )


def multistep_loss(step: Callable[[Tensor, Tensor], Tensor], batch: Windows) -> Tensor:
    """Return the mean over the windows of the sum over their steps p of `|error|^2 / p`."""
    states, terms = batch.starts, []
    for p, (conditions, targets) in enumerate(zip(batch.conditions, batch.targets, strict=True), 1):
        states = step(states[:, : targets.shape[1]], conditions)
        terms.append((batch.metric @ (states - targets)).square().sum() / p)
    return torch.stack(terms).sum() / len(batch)
