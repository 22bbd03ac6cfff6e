"""Solving fewer runs where the response is linear in the inputs.

One run drives all inputs at once. If their effects add up, it teaches each of them, and the runs
need not multiply with their number.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from podstep.arrays import Array, Indices
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.gather import Gatherer
from podstep_builder.progress import Progress, silent
from podstep_builder.runs.run import Case
from podstep_builder.runs.source import solver_cases, study_source
from podstep_builder.study import Study
from podstep_builder.study.design import design, input_signals, usual_runs
from podstep_builder.text import listed

FEWEST_INPUTS = 3
"""With fewer, to test them would cost about the runs that it could save."""
SHARE = 0.4
"""Of the way from one run's inputs to another's. At a half, an odd response would seem straight."""

Test = Callable[[Sequence[Indices]], list[bool]]
"""Tells for each group of inputs whether the response is linear in it."""


def may_be_spared(study: Study) -> bool:
    """Tell whether podstep decides the number of runs, and the inputs weigh in it."""
    sampling = study.sampling
    fixed = (sampling.runs, sampling.levels, sampling.budget) != (None, None, None)
    return study.solver is not None and not fixed and len(study.inputs) >= FEWEST_INPUTS


def gather_sparingly(
    study: Study,
    tolerance: float,
    *,
    fields: Sequence[str] = (),
    cache: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = silent,
) -> Ensemble:
    """Test superposition on a few runs, which train too, and then solve as many as are needed."""
    source, seed = study_source(study, fields=fields), study.sampling.seed
    point = design(study, seed)["train"][:1]
    [first] = input_signals(study, point, "train", seed + 1)
    low, high = np.transpose([table.range or () for table in study.inputs.values()])
    far = np.where(first < (low + high) / 2, high, low)

    def cases(*signals: Array) -> list[Case]:
        return solver_cases(study, point.repeat(len(signals), 0), "train", seed, signals, fields)

    with closing(Gatherer(source, cache, jobs, scheduler, progress)) as gatherer:
        # Ordinary runs go first, so that a test which fails is not taken for a broken solver.
        gatherer.add(source.cases[:FEWEST_INPUTS])
        probes: dict[str, Case] = {}

        def test(groups: Sequence[Indices]) -> list[bool]:
            moves = [(far - first) * np.isin(np.arange(len(low)), group) for group in groups]
            trios = [cases(first, first + move, first + SHARE * move) for move in moves]
            new = {case.name: case for trio in trios for case in trio if case.name not in probes}
            probes.update(new)
            gatherer.add(list(new.values()))
            ensemble = gatherer.ensemble(tolerance)
            return [_bend(ensemble, [case.name for case in trio]) <= tolerance for trio in trios]

        linear = linear_inputs(len(low), test)
        count = usual_runs(study, linear=len(linear))
        sampling = study.sampling.model_copy(update={"runs": count})
        spared = study_source(study.model_copy(update={"sampling": sampling}), fields=fields)
        known = {case.name for case in source.cases[:FEWEST_INPUTS]}
        gatherer.add([case for case in spared.cases if case.name not in known])
        ensemble = gatherer.ensemble(tolerance)
    if not len(linear):
        return ensemble
    others = [name for i, name in enumerate(study.inputs) if i not in linear]
    but = f" other than {listed(others)}" if others else ""
    note = (
        f"The response proved linear in the inputs{but}, so {count + len(probes)} training runs "
        f"were solved and not {usual_runs(study)}. Set `sampling.runs` for more."
    )
    return replace(ensemble, notes=(*ensemble.notes, note))


def linear_inputs(count: int, test: Test) -> Indices:
    """Return inputs in which the response is jointly linear.

    A group that fails is halved as long as one half passes, which finds a flow rate among sources.
    """
    suspects, passed = np.arange(count), list[Indices]()
    if test([suspects])[0]:
        return suspects
    while len(suspects) > 1:
        halves = np.array_split(suspects, 2)
        verdicts = test(halves)
        if verdicts[0] == verdicts[1]:
            # Where both pass, one multiplies the other, and only one of them can count.
            passed += halves[:1] * verdicts[0]
            break
        passed.append(halves[verdicts.index(True)])
        suspects = halves[verdicts.index(False)]
    linear = np.sort(np.concatenate([suspects[:0], *passed]))
    return linear if len(passed) < 2 or test([linear])[0] else linear[:0]


def _bend(ensemble: Ensemble, names: Sequence[str]) -> float:
    """Return how far the third run lies from its blend of the others, in its worst field."""
    runs = {run.name: run.coordinates for run in ensemble.runs}
    if any(name not in runs or len(runs[name]) != len(runs[names[0]]) for name in names):
        return np.inf
    first, far, between = (runs[name] for name in names)
    miss = between - first - SHARE * (far - first)
    moves = np.vstack([first - first[0], far - far[0]])
    return max(
        float(np.linalg.norm(miss[:, part]) / (np.linalg.norm(moves[:, part]) or np.inf))
        for part in ensemble.parts
    )
