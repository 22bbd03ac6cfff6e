"""The parameters that are most worth solving next."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist

from podstep.arrays import Array, Mask
from podstep_builder.adaptive.kriging import NUGGET, Kriging, fit_kriging
from podstep_builder.basis.pod import field_scales, mean_start
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.scaling import parameter_scaling
from podstep_builder.study.sampling import sobol

PROBES = 512
MOST_KNOWN = 1000
MOST_TIMES = 50


def next_runs(
    ensemble: Ensemble, count: int, *, failed: Sequence[Array] = (), seed: int = 0
) -> Array:
    """Return `count` rows of parameters, each taking the most off the estimated error.

    The estimate is that of interpolating the runs, summed over the parameters' ranges. Points that
    `failed` are kept away from. If no parameter varies, there are no rows.
    """
    box = _box_of(ensemble)
    if not box.varies.any():
        return np.zeros((0, len(ensemble.parameters)))
    runs = [run for run in ensemble.runs if run.role != "test"] or list(ensemble.runs)
    rng = np.random.default_rng([seed, len(runs), len(failed)])
    runs = [runs[i] for i in np.sort(rng.permutation(len(runs))[:MOST_KNOWN])]
    known = box.scaled(np.array([run.parameters for run in runs]))
    kriging = fit_kriging(known, _trajectories(ensemble, runs))

    probes = 2 * sobol(PROBES, known.shape[1], rng) - 1
    candidates = np.unique(box.physical(np.vstack([probes, _near_the_edge(probes)])), axis=0)
    avoided = box.scaled(np.reshape(failed, (-1, len(ensemble.parameters))))
    tried = np.vstack([box.scaled(np.array([run.parameters for run in ensemble.runs])), avoided])
    candidates = candidates[cdist(box.scaled(candidates), tried).min(axis=1) > 1e-9]
    best: Array = candidates[_most_telling(kriging, probes, avoided, box.scaled(candidates), count)]
    return best


def _most_telling(
    kriging: Kriging, probes: Array, avoided: Array, candidates: Array, count: int
) -> list[int]:
    """Pick candidates one by one, each for how much it lowers the squared error at the probes."""
    covariance = kriging.covariance(np.vstack([candidates, avoided, probes]))
    amplitude = kriging.amplitude(probes)
    taken = list(range(len(candidates), len(candidates) + len(avoided)))
    for step in range(len(avoided) + min(count, len(candidates))):
        variances = np.maximum(covariance.diagonal(), 0) + NUGGET
        if step == len(taken):
            gains = amplitude @ covariance[-len(probes) :] ** 2 / variances
            gains[taken] = -1
            taken.append(int(gains[: len(candidates)].argmax()))
        # What a run would teach depends only on where it is, so it need not be solved first.
        column = covariance[taken[step]]
        covariance -= np.outer(column, column / variances[taken[step]])
    return taken[len(avoided) :]


def _trajectories(ensemble: Ensemble, runs: Sequence[ReducedRun]) -> Array | None:
    """Return a row for each run, or None if their inputs differ, and so would mask the rest."""
    shortest = min(len(run.coordinates) for run in runs)
    if any(not np.array_equal(r.inputs[:shortest], runs[0].inputs[:shortest]) for r in runs):
        return None
    reference = mean_start(runs)
    scales = field_scales(ensemble, runs, reference)
    times = slice(0, shortest, shortest // MOST_TIMES + 1)
    return np.array([((run.coordinates[times] - reference) / scales).ravel() for run in runs])


def _near_the_edge(probes: Array) -> Array:
    """Return more candidates on and near the boundary, where interpolation is weakest."""
    pushed = np.clip(1.15 * np.sin(np.pi / 2 * probes[: PROBES // 2]), -1, 1)
    corners = product((-1.0, 1.0), repeat=probes.shape[1]) if probes.shape[1] < 7 else ()
    return np.vstack([pushed, *corners])


@dataclass(frozen=True, eq=False)
class _Box:
    """The parameters' ranges, of which those that vary are mapped onto [-1, 1]."""

    ends: Array
    """(2, parameters)"""
    logarithmic: Mask
    varies: Mask
    named: Mask
    """Those with levels, which are whole numbers."""

    def scaled(self, values: Array) -> Array:
        low, high = self._even(self.ends)[:, self.varies]
        points: Array = 2 * (self._even(values)[:, self.varies] - low) / (high - low) - 1
        return points

    def physical(self, points: Array) -> Array:
        """Return values with no more digits than they need, for people to read and type."""
        values = np.tile(self.ends[0], (len(points), 1))
        for i, share in zip(np.flatnonzero(self.varies), (points.T + 1) / 2, strict=True):
            low, high = self.ends[:, i]
            if self.logarithmic[i]:
                column, scale = low * (high / low) ** share, min(abs(low), abs(high), high - low)
            else:
                column, scale = low + share * (high - low), high - low
            digits = 0 if self.named[i] else 4 - int(np.ceil(np.log10(scale)))
            values[:, i] = np.clip(column.round(digits), low, high)
        return values

    def _even(self, values: Array) -> Array:
        magnitudes = np.abs(np.where(self.logarithmic, values, 1))
        return np.where(self.logarithmic, np.sign(values) * np.log(magnitudes), values)


def _box_of(ensemble: Ensemble) -> _Box:
    """A declared range is spread as declared, and any other as the fit would scale it."""
    solved = np.array([run.parameters for run in ensemble.runs])
    ends = np.array([solved.min(axis=0), solved.max(axis=0)])
    scaling = parameter_scaling(ensemble)
    logarithmic, varies = scaling.logarithmic.copy(), scaling.gain > 0
    for i, variable in enumerate(ensemble.parameters):
        if variable.range is not None:
            ends[:, i] = min(ends[0, i], *variable.range), max(ends[1, i], *variable.range)
            logarithmic[i], varies[i] = variable.scale == "log", ends[0, i] < ends[1, i]
    return _Box(ends, logarithmic, varies, np.array([bool(p.levels) for p in ensemble.parameters]))
