"""Fit a steady sweep, whose runs each have one snapshot.

The regression is the program's `learned_start`. A step gives the same again, whatever the state,
so that a host which steps the model needs to know nothing of this.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from podstep import PodstepError
from podstep.arrays import Array
from podstep.program import Expression, Program, port, program_of
from podstep.program.operations import Constant
from podstep.stepper import Scaling, Stepper
from podstep_builder.basis.pod import Basis, pod
from podstep_builder.ensemble.ensemble import Ensemble
from podstep_builder.ensemble.joining import FINER
from podstep_builder.fit.effort import LIMITS
from podstep_builder.fit.rank import usable_rank
from podstep_builder.fit.result import Fit, Trial
from podstep_builder.fit.scaling import input_scaling, parameter_scaling
from podstep_builder.fit.steady.folds import sweep_split
from podstep_builder.fit.steady.gaussian_process import Observations
from podstep_builder.fit.steady.kernels import Logarithms
from podstep_builder.fit.steady.stacking import stacked
from podstep_builder.progress import Progress, silent
from podstep_builder.study.settings import Effort, FitSettings

TUNING_RUNS: dict[Effort, int] = {"quick": 100, "normal": 250, "thorough": 600}
MOST_RUNS = 2000
"""The regression takes at most so many, drawn at random. Its memory goes as their square."""
LEAST_NUGGETS = {"float64": 4e-16, "float32": 3e-9}
"""For each run. The first keeps a covariance definite, the second its weights fit for float32."""
SLIGHT_SHARE = 0.05
"""Of the median leave-one-out error: what the modes left out may add, and rounding too."""
PROBES = 256


@dataclass(frozen=True, eq=False)
class Regressed:
    basis: Basis
    stepper: Stepper
    kinds: list[str]
    needs_float64: bool


def fit_steady(ensemble: Ensemble, settings: FitSettings, progress: Progress = silent) -> Fit:
    """Fit to all but the test runs. Without those, fit anew to each fold to measure the error."""
    # One thread gives the same bytes anywhere. Hyperparameters that overflow simply lose.
    with threadpool_limits(1), np.errstate(all="ignore"):
        fit = _fit(ensemble, settings, progress)
    progress("Fitting", 100, 100)
    return fit


def _fit(ensemble: Ensemble, settings: FitSettings, progress: Progress) -> Fit:
    split = sweep_split(ensemble, settings.seed)
    runs = tuple(ensemble.runs[i] for i in split.fitted)
    scaling = parameter_scaling(replace(ensemble, runs=runs))
    if not scaling.gain.any():
        raise PodstepError(
            "Each run has one snapshot, which makes a steady sweep, but no parameter sets the runs "
            "apart. Give their `parameters`. For a model in time, save at least two times."
        )
    model = regressed(ensemble, split.fitted, scaling, settings)
    trials = [Trial(model.basis, model.stepper, split.test)] if split.test else []
    for done, fold in enumerate(split.folds, start=1):
        progress("Fitting", 100 * done // (len(split.folds) + 1), 100)
        twin = regressed(ensemble, fold.train, scaling, settings)
        trials.append(Trial(twin.basis, twin.stepper, fold.held))
    kind = "a polynomial" if model.kinds == ["polynomial"] else "a Gaussian-process regression"
    found = f"{kind} from the parameters to the steady fields"
    return Fit(
        basis=model.basis,
        stepper=model.stepper,
        fitted=split.fitted,
        method="held-out" if split.test else "cross-validation" if trials else None,
        trials=tuple(trials),
        follows_initial=False,
        needs_initial=False,
        noise=0.0,
        choices={
            "stepper": "steady",
            "regression": model.kinds,
            "stable": True,
            "description": found,
        },
        needs_float64=model.needs_float64,
    )


def regressed(
    ensemble: Ensemble, indices: Sequence[int], scaling: Scaling, settings: FitSettings
) -> Regressed:
    """Return the model of these runs.

    No step pays for a mode, so it keeps all that lower its error, as far as the frames reach.
    """
    chosen = np.sort(np.random.default_rng(0).permutation(indices)[:MOST_RUNS])
    runs, enough = [ensemble.runs[i] for i in chosen], settings.tolerance / FINER
    basis = pod(ensemble, runs)
    if len(indices) == len(ensemble.runs) and not usable_rank(basis):
        raise PodstepError(
            "no field differs between the runs, so there is nothing to model. "
            "Check that the right fields and files were chosen."
        )
    basis = basis.truncated(max(1, usable_rank(basis)))
    values = np.vstack([basis.project(run) for run in runs])
    sizes = np.linalg.norm(values, axis=1)
    # Some run lies near the mean by chance, and its relative error must not decide the fit.
    emphasis = 1 / np.maximum(sizes, 0.3 * sizes.mean() or 1.0)
    scaled = scaling(np.array([run.parameters for run in runs]))
    varies = np.flatnonzero(np.ptp(scaled, axis=0))
    nugget = len(runs) * LEAST_NUGGETS[settings.precision or "float64"]
    seen = Observations(scaled[:, varies], values, Logarithms.of(scaling, varies), nugget)
    stack = stacked(seen, emphasis, enough, TUNING_RUNS[settings.effort])

    miss = float(np.median(np.linalg.norm(stack.misses, axis=1)))
    slight = max(SLIGHT_SHARE * miss, enough / emphasis.mean())

    def start(rank: int) -> Expression:
        return stack.mean(port("parameters", scaled.shape[1])[varies], rank).computed()

    # Between the runs, where the last modes count for far more than at them.
    probes = np.random.default_rng(0).uniform(scaled.min(0), scaled.max(0), (PROBES, len(scaled.T)))
    whole = program_of(learned_start=start(basis.rank))
    predicted = np.atleast_2d(whole(parameters=probes)["learned_start"])
    tails = np.sqrt(np.cumsum(predicted[:, ::-1] ** 2, axis=1)).mean(axis=0)
    rank = min(max(1, int(np.count_nonzero(tails > slight))), LIMITS[settings.effort].rank)
    rank = min(settings.rank or rank, basis.rank)
    result = start(rank)
    program = program_of(
        learned_start=result, initial_state=port("coefficients", rank), next_state=result
    )
    rounding = np.linalg.norm(_in_float32(whole, probes) - predicted, axis=-1).mean()
    return Regressed(
        basis.truncated(rank),
        Stepper(scaling, input_scaling(ensemble), np.zeros(0, np.int64), program),
        stack.kinds,
        needs_float64=not rounding <= slight,
    )


def _in_float32(program: Program, scaled: Array) -> Array:
    """Return the coefficients as the generated C would compute them in float32."""
    single = program.rewritten(
        lambda x: replace(x, values=x.values.astype(np.float32)) if isinstance(x, Constant) else x
    )
    return single(parameters=scaled.astype(np.float32))["learned_start"]
