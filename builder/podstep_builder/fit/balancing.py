"""Balanced POD (Rowley, 2005): coordinates that matter by their effect on the outputs.

In the norm of the observability Gramian, a state is as large as the outputs that it goes on to
cause. A POD in that norm is a balanced truncation for the inputs that the runs had, and any stepper
can be fitted to its coefficients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from podstep.arrays import Array
from podstep.variables import Field
from podstep_builder.basis.pod import Basis, mean_start, run_weights
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.result import Fit
from podstep_builder.runs.run import Layout

SAMPLED_RUNS = 12
"""At a state of each, the stepper is linearised."""


def observability_factor(ensemble: Ensemble, fit: Fit, rows: Array) -> Array:
    """Return L, where `norm(L @ x)` is the size of the outputs `rows @ x`, now and later.

    The two count alike. A plain sum over all times would neglect the fast modes.
    """
    basis, stepper, gramian = fit.basis, fit.stepper, np.zeros((fit.basis.rank,) * 2)
    seen = np.pad(rows @ basis.modes, ((0, 0), (0, stepper.state_size - basis.rank)))
    chosen = np.random.default_rng(0).permutation(fit.fitted)[:SAMPLED_RUNS]
    for share, run in zip(
        np.linspace(0, 1, len(chosen)), (ensemble.runs[i] for i in chosen), strict=True
    ):
        k = int(share * (len(run.inputs) - 1))
        state = stepper.start(run.parameters, basis.project(run)[k])
        step = stepper.jacobians(state, run.parameters, run.inputs[k], run.inputs[k], k)[1]["state"]
        # A frozen state may be unstable where the run is not.
        step = step / max(1.0, np.abs(np.linalg.eigvals(step)).max())
        total = step @ seen.T @ seen @ step.T
        # Smith's iteration: each round doubles the time that is summed over.
        for _ in range(len(run.inputs).bit_length() - 1):
            total, step = total + step @ total @ step.T, step @ step
        gramian += total[: basis.rank, : basis.rank] / len(chosen)
    values, vectors = np.linalg.eigh(gramian)
    later = (vectors * np.sqrt(values.clip(0))).T @ basis.duals.T
    moves = np.vstack([ensemble.runs[i].coordinates - basis.reference for i in chosen])
    later *= np.linalg.norm(moves @ rows.T) / (np.linalg.norm(moves @ later.T) or 1.0)
    return np.asarray(np.linalg.qr(np.vstack([rows, later]), mode="r"))


def seen_through(ensemble: Ensemble, factor: Array) -> Ensemble:
    """Return the runs with `factor @ coordinates` as their only field."""

    def changed(run: ReducedRun) -> ReducedRun:
        return replace(
            run,
            coordinates=run.coordinates @ factor.T,
            leftover=np.zeros((len(run.coordinates), 1)),
            original=run.original and changed(run.original),
        )

    size = len(factor)
    layout = Layout(
        (Field("state", "", 0, size),), (sparse.eye_array(size, format="csr"),), "uniform"
    )
    return replace(
        ensemble,
        layout=replace(layout, time_unit=ensemble.layout.time_unit),
        origin=np.zeros(size),
        frames=(np.eye(size),),
        runs=tuple(map(changed, ensemble.runs)),
    )


def brought_back(fit: Fit, ensemble: Ensemble, factor: Array) -> Fit:
    """Return a fit to `seen_through(ensemble, factor)` as one to the ensemble itself."""

    def oblique(basis: Basis, unseen: Sequence[int], cuts: Mapping[int, int]) -> Basis:
        runs = [ensemble.runs[i].saved for i in fit.fitted if i not in unseen]
        runs += [ensemble.runs[i].until(cut).saved for i, cut in cuts.items()]
        duals, start = factor.T @ basis.duals, mean_start(runs)
        moves = [run.coordinates - start for run in runs]
        weights = run_weights(np.array([np.linalg.norm(block @ duals) for block in moves]))
        stack = np.vstack([weight * block for weight, block in zip(weights, moves, strict=True)])
        # Each mode is the field that best goes with its coefficient.
        modes = np.linalg.lstsq(stack @ duals, stack, rcond=None)[0].T
        reference = start - modes @ ((factor @ start - basis.reference) @ basis.duals)
        return Basis(reference, modes, np.ones(len(start)), basis.singular_values, duals)

    basis = oblique(fit.basis, (), {})
    trials = tuple(
        replace(t, basis=basis if t.basis is fit.basis else oblique(t.basis, t.unseen, t.cuts))
        for t in fit.trials
    )
    return replace(fit, basis=basis, trials=trials)
