"""Gaps among the parameters: where the error may be far larger than at the runs that stated it."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.program import Expression, concatenate, constant, port
from podstep.program.expressions import Rows
from podstep.program.parts import chebyshev_features
from podstep.stepper import Stepper
from podstep.surrogate import Description, Gap
from podstep.variables import ranges_of
from podstep_builder.calibration.coverage.naming import design_flaw, listed_runs
from podstep_builder.calibration.coverage.novelty import Novelty, novelty_of
from podstep_builder.calibration.coverage.probing import Steps, parameter_bend
from podstep_builder.calibration.coverage.relations import LEAST_SLACK, Relations, relations_of
from podstep_builder.fit.features import graded_degrees
from podstep_builder.study.sampling import sobol_with_corners

PROBES = 1024
TOLERATED = 3.0
"""A run is flagged where it is expected to err by this many times the stated worst error."""
BEYOND_SAMPLES = 3.0
"""But only where it also lies this many times further out than the fitted runs from each other."""
OFF_A_TIE = 1.5
"""Times the furthest that a held-out run lay off a plane: of 20 with Gaussian scatter, about three
deviations. Error grows as the square of the distance or faster. A quadric gets this squared."""
EXPLAINED = 3.0
"""The prior may foretell this many times the error that the scored runs had."""
FEW = 0.02
"""The share of the ranges that counts as none."""
MOST_PROPOSED = 40
MOST_COMPARED, MOST_COMPARED_STEPS = 32, 200


@dataclass(frozen=True, eq=False)
class ParameterCoverage:
    """The error to expect at any parameters, against that of the runs which measured it."""

    novelty: Novelty
    usual: float
    """The mean novelty of those runs."""
    widenings: tuple[Array, Array]
    """At each of those runs, and at each fitted one."""
    limit: float
    tie: tuple[Indices, Relations] | None = None
    """The degrees of polynomials, and what held among them in every fitted run."""
    gap: Gap | None = None

    def depths(self, scaled: Rows) -> Rows:
        """Return (..., any), of which one is above 0 in the gap."""
        depths = [(self.novelty(scaled) - self.limit) * (1 / self.usual)]
        if self.tie:
            depths.append(self.tie[1].depth(chebyshev_features(scaled, self.tie[0])))
        joined: Rows = concatenate(depths)
        return joined

    @property
    def widening(self) -> Expression:
        scaled = port("parameters", self.novelty.degrees.shape[1])
        if not self.novelty.degrees.any():
            return constant([1.0])
        return (self.novelty(scaled) * (1 / self.usual)).map("sqrt")


def parameter_coverage(
    about: Description,
    stepper: Stepper,
    steps: Steps,
    points: Array,
    scored: Array,
    errors: tuple[float, float],
) -> ParameterCoverage:
    """Judge the fitted runs' parameters, `points`. The mean and worst `errors` are at `scored`."""
    scaling, (mean, worst) = stepper.parameter_scaling, errors
    ranges = ranges_of(about.parameters)
    varies, scaled = (scaling.gain > 0) & (ranges[0] < ranges[1]), scaling(points)
    if not varies.any():
        none = Novelty(np.zeros((1, len(varies)), int), np.zeros((1, 1)), np.ones(len(points)))
        return ParameterCoverage(none, 1.0, (np.ones(len(scored)), np.ones(len(points))), np.inf)
    slope, bend = _slope(stepper, steps, ranges), parameter_bend(stepper, steps, ranges)
    twins = (scored[:, None] == points).all(axis=-1)
    # The bend of one parameter overstates that of all, which the scored runs' error then shows.
    for share in np.geomspace(1, 0.1, 6):
        novelty = novelty_of(scaled, varies, slope, share * bend, mean)
        # A scored run that was also fitted was scored without itself.
        alone = novelty.left_out[twins.argmax(axis=1)]
        at_scored = np.where(twins.any(axis=1), alone, novelty(scaling(scored))[:, 0])
        if (usual := float(np.mean(np.sqrt(at_scored)) ** 2)) <= EXPLAINED**2:
            break
    sketch = novelty.sketched()
    apart = float(np.quantile(novelty.left_out, 0.9, method="lower"))
    limit = max(
        usual * (TOLERATED * worst / mean) ** 2, BEYOND_SAMPLES**2 * apart, float(at_scored.max())
    )

    widenings = np.sqrt(at_scored / usual), np.sqrt(sketch(scaled)[:, 0] / usual)
    named = np.array([bool(p.levels) for p in about.parameters])
    probes = _probes(ranges, scaling.logarithmic)
    probes[:, named] = probes[:, named].round()
    tie = _tie(np.unique(scaled, axis=0), scaling(probes), varies, worst)
    coverage = ParameterCoverage(sketch, usual, widenings, limit, tie)
    share = float(np.mean(coverage.depths(scaling(probes)).max(axis=1) > 0))
    if not share:
        return coverage
    names = [p.name for p, chosen in zip(about.parameters, varies, strict=True) if chosen]
    finding = design_flaw(
        names, scaled[:, varies], points[:, varies], named[varies], few=share < FEW
    )
    closing = probes[_closing(novelty, scaling(probes), limit)]
    remedy = listed_runs(names, closing[:, varies], len(closing) == MOST_PROPOSED)
    gap = Gap("parameters", finding, remedy, tuple(map(tuple, closing.tolist())))
    return replace(coverage, gap=gap)


def _tie(
    points: Array, probes: Array, varies: Mask, worst: float
) -> tuple[Indices, Relations] | None:
    """Return the plane, or else the quadric, on which all points lie but few of the probes.

    The novelty alone would miss the runs just off it: its limit must let pass the least known
    place along it, and it trusts a fit to learn from the points' slightest scatter.
    """
    for degree in (1, 2):
        count = comb(int(varies.sum()) + degree, degree)
        degrees = graded_degrees(degree * varies, np.ones(len(varies)), count)[1:]
        trained, others = (chebyshev_features(x, degrees) for x in (points, probes))
        least, margin = max(TOLERATED * worst, LEAST_SLACK), OFF_A_TIE**degree
        if found := relations_of(trained, np.arange(len(points)), others, least, margin=margin):
            return degrees, found
    return None


def _slope(stepper: Stepper, steps: Steps, ranges: Array) -> float:
    """Return how much a run changes, relatively, from the middle of the ranges to their ends.

    It is at least as much as a parameter does, since tied ones can cancel in the sampled runs.
    """
    points = np.unique(steps.thinned(MOST_COMPARED).parameters, axis=0)
    inputs = steps.inputs[steps.runs == steps.runs[0]][:MOST_COMPARED_STEPS]
    runs = stepper.rollout(stepper.start(points), points, inputs)[..., : stepper.rank]
    seen = np.sqrt(2 * runs.var(axis=0).sum() / np.square(runs).mean(axis=0).sum())
    given = np.ptp(ranges, axis=0) / np.maximum(np.abs(ranges).sum(axis=0), np.finfo(float).tiny)
    return float(min(max(np.nan_to_num(seen), given.max()), 1.0))


def _probes(ranges: Array, logarithmic: Mask) -> Array:
    """Return points that fill the ranges, with few enough digits to be typed."""
    shares = sobol_with_corners(PROBES, ranges.shape[1], np.random.default_rng(0))
    columns = []
    for share, (low, high), log in zip(shares.T, ranges.T, logarithmic, strict=True):
        values = low * (high / low) ** share if log else low + share * (high - low)
        finest = min(high - low, *np.abs([low, high])) if log else high - low
        columns.append(values.round(3 - int(np.ceil(np.log10(finest or 1)))).clip(low, high))
    return np.column_stack(columns)


def _closing(novelty: Novelty, probes: Array, limit: float) -> list[int]:
    """Pick the most novel probe again and again until none is flagged: a G-optimal design."""
    chosen: list[int] = []
    while len(chosen) < MOST_PROPOSED:
        values = novelty(probes)[:, 0]
        if chosen and values.max() <= limit:
            break
        chosen.append(int(values.argmax()))
        novelty = novelty.knowing(probes[chosen[-1]])
    return chosen
