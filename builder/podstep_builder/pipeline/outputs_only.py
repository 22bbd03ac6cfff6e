"""From a model of the field to the smallest one that meets the tolerance on the outputs."""

from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from podstep.arrays import Array
from podstep_builder.basis.pod import pod
from podstep_builder.calibration.assemble import assemble
from podstep_builder.calibration.bounds import covered_states
from podstep_builder.calibration.outputs import ReducedOutputs
from podstep_builder.fit.balancing import brought_back, observability_factor, seen_through
from podstep_builder.fit.default import fit_default
from podstep_builder.fit.rank import usable_rank
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.fit.rule import NEAR_BEST
from podstep_builder.measurement import scoring
from podstep_builder.measurement.by_outputs import OutputGauge
from podstep_builder.progress import Progress
from podstep_builder.study.settings import FitSettings

MOST_FITS, MOST_RUNS, SAMPLED_STATES = 4, 64, 128
MARGIN = 0.8
"""The share of the tolerance that the fitted runs may use, since unseen ones err by more."""
CLOSURE = 4.0
"""A stepper errs by about this many times what its modes leave out, as it lacks their effect."""


@dataclass(frozen=True, eq=False)
class Tried:
    fit: Fit
    error: float
    """That of the worst output, as a mean over fitted runs."""
    cost: int


def smallest_fit(
    whole: Fit, outputs: ReducedOutputs, settings: FitSettings, progress: Progress, jobs: int | None
) -> Fit:
    """Fit steppers in balanced coordinates, at a few ranks. The test runs have no say."""
    ensemble, aim = outputs.ensemble, MARGIN * settings.tolerance
    gauge = OutputGauge(
        ensemble,
        whole,
        outputs,
        assemble(ensemble, whole, outputs, covered_states(ensemble, whole)),
    )
    judged = whole.fitted[:: 1 + (len(whole.fitted) - 1) // MOST_RUNS]

    def scored(fit: Fit) -> Tried:
        programs = fit.stepper.step_program, outputs.in_basis(fit.basis).program.only("outputs")
        error = gauge.error(Trial(fit.basis, fit.stepper, judged), "float64")
        return Tried(replace(fit, refit=None), error, sum(x.multiply_adds for x in programs))

    with threadpool_limits(1), np.errstate(all="ignore"):
        factor = observability_factor(ensemble, whole, _output_rows(gauge))
        seen, tried = seen_through(ensemble, factor), [scored(whole)]
        balanced = pod(seen, [seen.runs[i].saved for i in whole.fitted])
    if not usable_rank(balanced):
        return _chosen(tried, aim)
    energies = np.append(balanced.singular_values**2, 0)
    tails = np.sqrt(np.cumsum(energies[::-1])[::-1] / energies.sum()).clip(1e-8)
    # The answer lies above `low`, and at `high` or below. A model that misses may need more modes.
    low, high = 0, min(usable_rank(balanced), whole.basis.rank * (1 + (tried[0].error > aim)))
    ratio, reachable = CLOSURE, max(aim, tried[0].error / CLOSURE)
    while low < high and len(tried) <= (1 if settings.rank else MOST_FITS):
        rank = settings.rank or int(
            np.clip(np.count_nonzero(ratio * tails > reachable), low + 1, high)
        )
        rank = min(rank, usable_rank(balanced))
        # Loose, since one more mode is cheaper than the terms that would make up for it.
        allowed = float(np.clip(2 * CLOSURE * tails[rank], aim / CLOSURE, 0.5))
        own = settings.model_copy(update={"rank": rank, "tolerance": allowed})
        tried.append(scored(brought_back(fit_default(seen, own, progress, jobs), ensemble, factor)))
        error = tried[-1].error
        if len(tried) > 2 and aim < tried[-2].error < NEAR_BEST * error:
            break
        low, high = (low, rank - 1) if error <= aim else (rank, high)
        ratio, reachable = error / tails[rank], aim
    return _chosen(tried[-1:] if settings.rank else tried, aim)


def _chosen(tried: list[Tried], aim: float) -> Fit:
    """Return the cheapest that meets the aim, or else that is about the best."""
    least, tried = min(each.error for each in tried), sorted(tried, key=lambda each: each.cost)
    best = next(x for x in tried if x.error <= (aim if least <= aim else NEAR_BEST * least))
    points = [
        {
            "description": each.fit.choices.get("description", ""),
            "rank": each.fit.basis.rank,
            "multiply_adds": each.fit.stepper.step_program.multiply_adds,
            "error": float(f"{each.error:.3g}"),
            "chosen": each is best,
        }
        for i, each in enumerate(tried)
        if each is best or all(each.error < cheaper.error for cheaper in tried[:i])
    ]
    return replace(best.fit, choices={**best.fit.choices, "trade_off": points})


def _output_rows(gauge: OutputGauge) -> Array:
    """Return R, where `norm(R @ x)` is how far x typically moves the outputs, for their sizes."""
    basis, runs = gauge.fit.basis, [gauge.ensemble.runs[i].saved for i in gauge.fit.fitted]
    count = len(basis.reference)
    readout = gauge.outputs.in_basis(replace(basis, modes=np.eye(count)))
    moves = np.vstack([run.coordinates for run in runs]) - basis.reference
    sizes = np.sqrt(np.mean((readout(moves) - readout(np.zeros(count))) ** 2, axis=0))
    sizes = scoring.output_sizes(sizes, np.mean([gauge.reach(basis, run) for run in runs], axis=0))
    some = np.random.default_rng(0).permutation(moves)[: 1 if readout.is_linear else SAMPLED_STATES]
    rows = np.vstack([readout.slopes(move) / sizes[:, None] for move in some])
    return np.asarray(np.linalg.qr(rows, mode="r"))
