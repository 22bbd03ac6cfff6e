"""Give a surrogate its trust program, which `podstep.replay.coverage` describes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, Program, call, concatenate, constant, port, program_of
from podstep.replay.coverage import REMEMBERED_STEPS, Coverage, watch_size
from podstep.stepper import Stepper
from podstep.surrogate import Description, Surrogate
from podstep_builder.calibration.bands import (
    FEWEST_RUNS,
    Misses,
    activity_of,
    band_notes,
    band_scales,
    by_state,
    switched,
    unknown_share,
    worth_in_runs,
)
from podstep_builder.calibration.bounds import Covered
from podstep_builder.calibration.coverage.inputs import Check, InputCoverage, Now
from podstep_builder.calibration.coverage.naming import quoted, written
from podstep_builder.calibration.coverage.parameters import (
    ParameterCoverage,
    parameter_coverage,
    ranges_of,
)
from podstep_builder.calibration.coverage.probing import Steps, is_affine
from podstep_builder.calibration.instability import MOST_PROBES, instability
from podstep_builder.calibration.superposition import seldom_change, stepped_inputs

MOST_STEPS = 1000
LEAST_ERROR = 1e-6
"""Smaller errors are rounding, and tell nothing of where a model holds."""
NO_DEPTH = 1e-20
"""A fading depth ends here, above the subnormal numbers on which processors are slow."""


def with_trust(
    surrogate: Surrogate,
    covered: Covered,
    errors: tuple[float, float, float],
    unseen: Sequence[Misses],
    fitted: Sequence[Misses],
) -> Surrogate:
    """Add the gaps, their checks and the bands.

    `errors` are the mean of the fitted runs, and the stated mean and worst.
    """
    about, stepper, steps = surrogate.description, surrogate.stepper, covered.steps
    if not (np.isfinite(errors).all() and len(steps.runs)):
        return surrogate
    own, mean, worst = (max(error, LEAST_ERROR) for error in errors)
    points, scored = (
        np.array([run.parameters for run in runs]) for runs in (fitted, unseen or fitted)
    )
    results: dict[str, Expression] = {}
    with np.errstate(all="ignore"):
        by_parameters = parameter_coverage(about, stepper, steps, points, scored, (mean, worst))
        by_inputs = InputCoverage(about, stepper, steps, worst)
    gaps, warnings = [check.gap for check in by_inputs.checks], list(about.warnings)
    if by_parameters.gap:
        gaps.insert(0, by_parameters.gap)
        results["parameter_gaps"] = by_parameters.depth
    if about.parameters and about.horizon:
        # In a gap the model is expected to be wrong, which has been said.
        results |= _stability_check(about, stepper, points, [] if by_parameters.gap else warnings)
    depth = constant([])
    if by_inputs.checks:
        results |= _watching(by_inputs.checks, stepper, _fading(stepper, steps))
        depth = port("watch", results["next_watch"].width)[:1]
    if names := [u.name for u, one in zip(about.inputs, by_inputs.sources, strict=True) if one]:
        warnings.append(
            f"Each source ({quoted(names)}) was trained alone, at one level. The model assumes "
            "that effects add up and are in proportion to the levels, as heat sources' are. "
            "That fails for a voltage or a current that heats: one run with all at half shows it."
        )

    worth = worth_in_runs(unseen, driven=bool(np.ptp(steps.inputs, axis=0).any()))
    if about.outputs and worth >= FEWEST_RUNS:
        with np.errstate(all="ignore"):
            usual = _calibrated(surrogate, covered, by_parameters, (own, mean), unseen, fitted)
        results["bands"] = usual + unknown_share(about, depth)
    notes = about.notes + band_notes(worth) * bool(about.outputs)
    about = replace(about, gaps=tuple(gaps), warnings=tuple(warnings), notes=notes)
    return replace(surrogate, description=about, trust=program_of(**results) if results else None)


def _calibrated(
    surrogate: Surrogate,
    covered: Covered,
    by_parameters: ParameterCoverage,
    errors: tuple[float, float],
    unseen: Sequence[Misses],
    fitted: Sequence[Misses],
) -> Expression:
    """Return the bands outside the gaps, given the mean `errors` of fitted and of unseen runs."""
    about, stepper, steps, (own, mean) = (
        surrogate.description,
        surrogate.stepper,
        covered.steps,
        errors,
    )
    linear = is_affine(stepper, steps, np.ones(len(about.inputs), bool), mean)
    # However well the runs pin the parameters down, the error is no less than at those runs.
    least, widenings = min(own / mean, 1.0), by_parameters.widenings
    if sources := int(stepped_inputs(about, stepper, steps).sum()) * seldom_change(steps):
        factor = max(mean / own, 1.0)
        fitted = switched(fitted, sources)
        unseen = [replace(run, errors=factor * run.errors) for run in fitted]
        widenings = np.ones(len(fitted)), widenings[1]
    activity = activity_of(fitted, mean, linear=linear or bool(sources))
    new, known = (
        [
            run.errors / np.sqrt(activity(run.coefficients)) / max(factor, least)
            for run, factor in zip(runs, factors, strict=True)
        ]
        for runs, factors in zip((unseen, fitted), widenings, strict=True)
    )
    coefficients = port("state", stepper.state_size)[: stepper.rank]
    widening = (by_parameters.widening - least).map("relu") + least
    widening *= by_state(coefficients, activity, covered.extremes[:, : stepper.rank], linear)
    band: Expression = widening @ band_scales(new, known)[None]
    return band


def usual_bands(surrogate: Surrogate, steps: Steps) -> Array | None:
    """Return the median band of each output over these steps, if the model has bands."""
    if not surrogate.has_bands:
        return None
    coverage, some = Coverage(surrogate), steps.thinned(MOST_STEPS)
    watch, elapsed = np.zeros(coverage.watch_size), some.numbers[:, None].astype(float)
    bands: Array = np.median(coverage.bands(some.states, some.parameters, watch, elapsed), axis=0)
    return bands


def at_another_step(surrogate: Surrogate, ratio: float) -> Program | None:
    """Return the trust program for a step of `ratio` times its own.

    It remembers no inputs, since how they moved in training is known only for the old step.
    """
    program, size = surrogate.trust, watch_size(surrogate)
    if program is None:
        return None
    depth, ports = port("watch", 1), {"elapsed": port("elapsed", 1) * ratio}
    if size:
        ports["watch"] = concatenate([depth, constant(np.zeros(size - 1))])
    results = call(program, **ports)
    results.pop("quiet_watch", None)
    if size:
        # From a depth far greater than any gap's, a step shows the fading alone.
        given = {name: np.zeros(width) for name, width in program.ports.items()}
        fading = program(**given | {"watch": np.eye(size)[0] * 1e30})["next_watch"][0] / 1e30
        results["next_watch"] = _deepest(depth * float(fading**ratio), [results["input_gaps"]])
    return program_of(**results)


def _stability_check(
    about: Description, stepper: Stepper, points: Array, warnings: list[str]
) -> dict[str, Expression]:
    """Return the check, if there is one, and add to `warnings` if it fails at any corner tried."""
    ranges = ranges_of(about)
    ends = np.random.default_rng(0).integers(2, size=(MOST_PROBES, ranges.shape[1]))
    corners = np.unique(np.take_along_axis(ranges, ends, axis=0), axis=0)
    with np.errstate(all="ignore"):
        found = instability(stepper, about.horizon, points, corners)
    if found is None:
        return {}
    if len(found[1]):
        where = written([p.name for p in about.parameters], found[1][0])
        warnings.append(
            f"The model is unstable in parts of the ranges, such as {where}. A run there is "
            "flagged at its start. Add runs near that point."
        )
    return {"instability": found[0]}


def _watching(checks: Sequence[Check], stepper: Stepper, fading: float) -> dict[str, Expression]:
    """Return the checks of a step, and the next watch."""
    m, p = len(stepper.input_scaling.gain), len(stepper.parameter_scaling.gain)
    kept = sorted({check.remembered for check in checks if check.remembered is not None})
    size = 1 + REMEMBERED_STEPS * (bool(kept) + len(kept))
    watch, inputs, entries = port("watch", size), port("inputs", m), np.eye(size)
    # After the depth come a 1 and the kept inputs, for each step. Matrices move them, since a
    # product is quicker in C than copying single numbers is.
    each = (size - 1) // REMEMBERED_STEPS
    earlier = np.zeros((size, REMEMBERED_STEPS, m))
    memory, known = constant(np.zeros(size)), constant([1.0])
    if kept:
        earlier[..., kept] = entries[:, 1:].reshape(size, REMEMBERED_STEPS, each)[..., 1:]
        memory = watch @ (np.eye(size, k=each) * (1 - entries[0])[:, None]) + entries[1]
        memory += inputs @ (np.eye(m)[:, kept] @ entries[2 : 1 + each])
        known = watch[size - each : size - each + 1]
    state = port("state", stepper.state_size)
    now, depths = Now(inputs, port("parameters", p), state, watch @ earlier.reshape(size, -1)), []
    for check in checks:
        depth = check.depth(now)
        depth = depth.maximum() if depth.width > 1 else depth
        depths.append(depth if check.remembered is None else depth * known)
    deepest = _deepest(watch[:1] * fading, depths)
    if not kept:
        return {"input_gaps": concatenate(depths), "next_watch": deepest}
    after = memory.computed() + deepest @ entries[:1]
    return {"input_gaps": concatenate(depths), "next_watch": after, "quiet_watch": memory}


def _deepest(faded: Expression, depths: Sequence[Expression]) -> Expression:
    return concatenate([faded - NO_DEPTH, constant([0.0]), *depths]).maximum()


def _fading(stepper: Stepper, steps: Steps) -> float:
    """Return the share of a squared error that is left after a step, by the slowest mode."""
    k = len(steps.runs) // 2
    inputs = steps.inputs[k]
    slopes = stepper.jacobians(steps.states[k], steps.parameters[k], inputs, inputs, 0)[1]["state"]
    radius = np.abs(np.linalg.eigvals(slopes)).max()
    return float(np.clip(radius, 0.5, 1 - 0.25 / (2 + steps.numbers.max())) ** 2)
