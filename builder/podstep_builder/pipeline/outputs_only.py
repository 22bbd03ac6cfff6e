"""From a model of the field to the smallest one that meets the tolerance on the outputs."""

from collections.abc import Callable, Iterator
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
from podstep_builder.fit.modal_form import in_modal_form
from podstep_builder.fit.rank import usable_rank
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.fit.rule import NEAR_BEST
from podstep_builder.measurement import scoring
from podstep_builder.measurement.by_outputs import OutputGauge
from podstep_builder.progress import Progress
from podstep_builder.study.settings import FitSettings

MOST_FITS, MOST_RUNS, SAMPLED_STATES = 5, 64, 128
MARGIN = 0.8
"""The share of the tolerance that the fitted runs may use, since unseen ones err by more."""
CLOSURE = 4.0
"""A stepper errs by about this many times what its modes leave out, as it lacks their effect."""
_WITHOUT = {"memory": 0, "width": 0, "products": False, "hidden_states": 0}
"""The settings that rule out each costly term."""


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
    ensemble, limit = outputs.ensemble, MARGIN * settings.tolerance
    if ensemble.steady:
        return whole  # It takes no steps, so only its field costs anything, and that is left out.
    if settings.storage:
        return whole
    # Storage is a law of each node's own value, and balanced coordinates are no nodes.
    settings = settings.model_copy(update={"storage": False})
    surrogate = assemble(ensemble, whole, outputs, covered_states(ensemble, whole))
    gauge = OutputGauge(ensemble, whole, outputs, surrogate)
    with threadpool_limits(1), np.errstate(all="ignore"):
        factor = observability_factor(ensemble, whole, _output_rows(gauge))
        seen = seen_through(ensemble, factor)
        balanced = pod(seen, [seen.runs[i].saved for i in whole.fitted])
    if whole.follows_initial:
        # One more mode is cheaper than making up for it with a term that the field did not need.
        unneeded = {key: off for key, off in _WITHOUT.items() if not whole.choices.get(key)}
        settings = settings.model_copy(update=unneeded)

    def fitted(rank: int, allowed: float) -> list[Tried]:
        own = settings.model_copy(update={"rank": rank, "tolerance": allowed})
        dense = fit_default(seen, own, progress, jobs)
        forms = dict.fromkeys([dense, in_modal_form(seen, dense, None)])
        with threadpool_limits(1):
            return [_scored(brought_back(fit, ensemble, factor), gauge, settings) for fit in forms]

    usable = usable_rank(balanced)
    if usable and settings.rank:
        return _chosen(fitted(min(settings.rank, usable), limit), limit)
    field = _scored(in_modal_form(ensemble, whole, settings.tolerance), gauge, settings)
    # Where the field's own model misses, the outputs may need more modes than it has.
    most = min(usable, whole.basis.rank * (1 + (field.error > limit)))
    searched = _searched(fitted, balanced.singular_values, most, limit, field.error / CLOSURE)
    return _chosen([field, *searched], limit)


def _scored(fit: Fit, gauge: OutputGauge, settings: FitSettings) -> Tried:
    precision = settings.precision or ("float64" if fit.needs_float64 else "float32")
    some = fit.fitted[:: 1 + (len(fit.fitted) - 1) // MOST_RUNS]
    programs = fit.stepper.step_program, gauge.outputs.in_basis(fit.basis).program.only("outputs")
    error = gauge.error(Trial(fit.basis, fit.stepper, some), precision)
    return Tried(replace(fit, refit=None), error, sum(x.multiply_adds for x in programs))


def _searched(
    fitted: Callable[[int, float], list[Tried]], values: Array, high: int, limit: float, hope: float
) -> Iterator[Tried]:
    """Close in on the least rank, by taking the error to follow the tail of the singular values.

    The first try is for the error that there is `hope` of, if that is above the limit.
    """
    energies = np.append(values**2, 0)
    tails = np.sqrt(np.cumsum(energies[::-1])[::-1] / (energies.sum() or 1.0)).clip(1e-8)
    low, ratio, goal, strictest, last = 0, CLOSURE, max(limit, hope), limit, np.inf
    for _ in range(MOST_FITS * bool(high)):
        rank = int(np.clip(np.count_nonzero(ratio * tails > goal), low + 1, high))
        allowed = float(np.clip(2 * CLOSURE * tails[rank], strictest, 0.5))
        yield from (found := fitted(rank, allowed))
        # A modal form is the cheaper even with a few more modes, unless it has lost too much.
        dense, modal = found[0].error, found[-1].error
        error = modal if modal < 2 * dense else dense
        low, high = (low, rank - 1) if error <= limit else (rank, high)
        if low >= high or 2 * limit < last < NEAR_BEST * error:
            return
        strictest = max(min(strictest, allowed * limit / (dense or limit)), limit / CLOSURE)
        ratio, goal, last = error / tails[rank], limit, error


def _chosen(tried: list[Tried], limit: float) -> Fit:
    """Return the cheapest that meets the limit, or else that is about the best."""
    least, tried = min(each.error for each in tried), sorted(tried, key=lambda each: each.cost)
    best = next(x for x in tried if x.error <= (limit if least <= limit else NEAR_BEST * least))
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
