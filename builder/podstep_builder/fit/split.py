"""Which runs are fitted to, which choose between steppers, and which measure the result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from podstep.arrays import Array, Indices
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.fit.excitation import Excitation, source_of_each
from podstep_builder.fit.scaling import parameter_scaling

FEWEST_TO_SPARE = 24
"""With fewer runs than this, the model needs them all, and its error is cross-validated."""
MOST_FOLDS = 4
ONE_IN = 7
"""Of the runs that can be spared, one in this many is held out at a time."""
MOST_HELD_OUT = 64
SHARE_FITTED = 0.75
"""Of a run that cannot be spared, counted from when its inputs have shown themselves."""
FEWEST_STEPS_HELD = 5


@dataclass(frozen=True)
class Fold:
    """Indices of runs: fit to `train`, and score on `held`."""

    train: tuple[int, ...]
    held: tuple[int, ...]
    cuts: Mapping[int, int] = field(default_factory=dict)
    """For runs that are in both: the step up to which each is fitted. The rest is scored."""


@dataclass(frozen=True)
class Split:
    """The model is fitted to `fitted`, whose `folds` choose its settings, and measured on `test`.

    Without test runs, the folds measure it too. A single run without inputs has no folds.
    """

    fitted: tuple[int, ...]
    folds: tuple[Fold, ...]
    test: tuple[int, ...]


def split_runs(ensemble: Ensemble, seed: int, *, cutting: bool = True) -> Split:
    """Follow the runs' roles, and hold out runs from inside the sample where they have none.

    A fold that lacked the only run to drive an input would measure nothing. With `cutting`, the
    end of such a run is held out instead.
    """
    roles = [run.role for run in ensemble.runs]
    test = [i for i, role in enumerate(roles) if role == "test"]
    validation = [i for i, role in enumerate(roles) if role == "validation"]
    train = [i for i, role in enumerate(roles) if role in ("train", None)]
    if not train:
        train, validation, test = validation + test, [], []
    groups = spare_groups(ensemble, train, seed)
    shown = Excitation(ensemble, train) if cutting and ensemble.inputs and not validation else None
    sole = [i for group in groups if shown and not shown.survives(group) for i in group]
    if shown and (sources := source_of_each([ensemble.runs[i] for i in train])) is not None:
        inner = _inner_for_their_source(ensemble, train, sources)
        groups = [group for group in groups if inner.issuperset(group)]
        sole = sole if groups else train
    groups = [group for group in groups if group[0] not in sole]

    def spared(chosen: list[list[int]], gone: Sequence[int] = ()) -> list[int]:
        runs: list[int] = []
        for group in chosen:
            runs += group if not shown or shown.survives([*gone, *runs, *group]) else []
        return sorted(runs)

    if len(train) >= FEWEST_TO_SPARE and len(groups) >= 10:
        count = min(max(4, round(len(groups) / ONE_IN)), MOST_HELD_OUT)
        gone = [] if test else spared(groups[:count])
        test, validation = test or gone, validation or spared(groups[count : 2 * count], gone)
    fitted = tuple(sorted({*train, *validation} - {*test}))
    if validation:
        held = [validation]
    else:
        held = [spared(groups[k::ONE_IN]) for k in range(min(MOST_FOLDS, len(groups)))]
    folds = [Fold(tuple(i for i in fitted if i not in runs), tuple(runs)) for runs in held]
    if shown and sole:
        cuts = _cuts(ensemble, sole, shown.rows_needed(sole))
        folds.append(Fold(fitted, tuple(cuts), cuts))
    return Split(fitted, tuple(fold for fold in folds if fold.train and fold.held), tuple(test))


def _inner_for_their_source(ensemble: Ensemble, indices: list[int], sources: Indices) -> set[int]:
    """Return the runs that others of the same source flank, in the parameters and flow rates."""
    inner = set(indices)
    for source in set(sources.tolist()):
        own = [i for i, used in zip(indices, sources, strict=True) if used == source]
        points = [np.append(ensemble.runs[i].parameters, ensemble.runs[i].inputs[0]) for i in own]
        inner -= {own[k] for k in _outermost(np.array(points)) or [0]}
    return inner


def _cuts(ensemble: Ensemble, indices: list[int], needed: int) -> dict[int, int]:
    cuts = {}
    for i in sorted(indices):
        run = ensemble.runs[i]
        positions = run.saved.positions[run.saved.positions >= needed]
        # By the count of snapshots, since those of a step response are often spaced by logarithm.
        cut = math.ceil(positions[int(SHARE_FITTED * len(positions))]) if len(positions) else 0
        if cut and np.count_nonzero(positions > cut) >= FEWEST_STEPS_HELD:
            cuts[i] = cut
    return cuts


def spare_groups(ensemble: Ensemble, indices: list[int], seed: int) -> list[list[int]]:
    """Return, shuffled, the runs that can be held out without shrinking a parameter's range."""
    groups, points = _cases(ensemble, indices)
    order, outer = np.random.default_rng(seed).permutation(len(groups)), _outermost(points)
    inner = [k for k in order if k not in outer]
    return [groups[k] for k in inner or order]


def outer_groups(ensemble: Ensemble, indices: list[int]) -> list[list[int]]:
    """Return the other runs, the furthest out first, if they are half of all or more.

    So few runs leave much of the ranges outside their hull, where a replay extrapolates as the
    prediction of such a run does. No replay in range lies beyond a corner, so those are left out.
    """
    groups, points = _cases(ensemble, indices)
    outer = _outermost(points)
    if 2 * len(outer) < len(groups):
        return []
    design = np.column_stack([np.ones(len(points)), parameter_scaling(ensemble)(points)])
    leverages = np.diag(design @ np.linalg.pinv(design)).round(9)
    chosen = sorted(outer.difference(_corners(points)), key=lambda k: (-leverages[k], k))
    return [groups[k] for k in chosen[:MOST_FOLDS]]


def _cases(ensemble: Ensemble, indices: list[int]) -> tuple[list[list[int]], Array]:
    """Return the runs of each case, and its parameters.

    Repeats of one case stay together, or a copy would pass for an unseen run.
    """
    repeats: dict[bytes, list[int]] = {}
    shortest = min(len(ensemble.runs[i].inputs) for i in indices)
    for i in indices:
        run = ensemble.runs[i]
        case = (run.parameters, run.inputs[:shortest], run.coordinates[0])
        repeats.setdefault(b"".join(part.tobytes() for part in case), []).append(i)
    groups = list(repeats.values())
    first = ensemble.runs[indices[0]].coordinates
    # Runs that differ by nothing that the data name still show how wrong a replay can be.
    if len(groups) == 1 and any(
        not np.array_equal(ensemble.runs[i].coordinates, first) for i in indices
    ):
        groups = [[i] for i in indices]
    return groups, np.array([ensemble.runs[group[0]].parameters for group in groups])


def _corners(points: Array) -> set[int]:
    at_an_end = (points == points.min(axis=0)) | (points == points.max(axis=0))
    return set(np.flatnonzero(at_an_end.all(axis=1)).tolist())


def _outermost(points: Array) -> set[int]:
    """Return points that between them reach both ends of every range, and any sampled corner."""
    points = points[:, np.ptp(points, axis=0) > 0]
    if not points.size:
        return set()
    corners = _corners(points)
    # In a two-level design every point is a corner, and some must be spared all the same.
    kept = corners if 2 * len(corners) <= len(points) else set()
    return kept | {*points.argmin(axis=0).tolist(), *points.argmax(axis=0).tolist()}
