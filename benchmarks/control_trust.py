"""How often the trust signal is right, against the examples' solvers. Part of `control.py`."""

import warnings
from importlib import import_module
from itertools import islice

import numpy as np
from problems import random_steps
from solved import solved

import podstep
from podstep.bundle import open_bundle
from podstep_builder.problems import example_study
from podstep_builder.study.sampling import physical

KINDS = ["parameters", "inputs", "time", "initial state"]
HORIZONS = 8
"""The longest push in time."""


class Trials:
    """Random runs of one example, each pushed until it errs by ten times the stated maximum."""

    def __init__(self, name, bundle, seed):
        self.name, self.study = name, example_study(name)
        self.problem = import_module(f"podstep_builder.problems.{name}")
        self.model, self.reference = podstep.load(bundle), open_bundle(bundle).space.reference
        self.mass, self.rng = self.problem.mass(), np.random.default_rng(seed)
        self.aim = 10 * self.model.accuracy.max

    def false_alarms(self):
        """Return the flags of the fresh runs: as they are, and given their true initial state."""
        fresh = solved(self.name, "fresh")
        inputs = fresh.inputs[:, :-1] if self.model.inputs else None
        starts = [None, fresh.snapshots[:, 0]]
        runs = [self._rollout(fresh.parameters, inputs, start) for start in starts]
        if self.model.inputs:
            # A driven model may also be restarted from the middle of a run.
            half = inputs.shape[1] // 2
            runs.append(self._rollout(fresh.parameters, inputs[:, half:], fresh.snapshots[:, half]))
        return np.concatenate([run.status for run in runs]) != 0

    def pushed(self, kind, number):
        """Return whether a run is flagged once it errs that much, or None if it never does."""
        tables, steps = list(self.study.parameters.values()), self.model.horizon
        unit = self.rng.random(len(tables))
        parameters = physical(unit[None], tables)[0]
        inputs = self._inputs(HORIZONS * steps if kind == "time" else steps)
        if kind == "time":
            return self._outlasted(parameters, inputs)
        if kind == "initial state":
            shape = self._shape(number, parameters, inputs)
            return self._search(lambda size: self._judge(parameters, inputs, size * shape), 1e-2)
        if kind == "inputs":
            # Half are stretched beyond the top of their range, and half below the bottom.
            rest = inputs.max() if number % 2 else inputs.min()
            return self._search(
                lambda size: self._judge(parameters, inputs + size * (inputs - rest)), 0.3
            )
        axis, outwards = number // 2 % len(tables), 1 if number % 2 else -1

        def beyond(size):
            low, high = tables[axis].range
            end, moved = (high if outwards > 0 else low), parameters.copy()
            towards_zero = end * outwards < 0
            moved[axis] = end / (1 + size) if towards_zero else end + outwards * size * (high - low)
            return self._judge(moved, inputs)

        return self._search(beyond, 0.3)

    def _search(self, judge, size):
        """Close in on the least push that errs enough, taking the error as a power of it."""
        tried = []
        for _ in range(6):
            error, flagged = judge(size)
            tried.append((size, error, flagged))
            if self.aim <= error <= 1.5 * self.aim:
                break
            power = 1.0
            if len(tried) > 1 and np.isfinite(error + tried[-2][1]):
                power = np.clip(np.log(error / tried[-2][1]) / np.log(size / tried[-2][0]), 1, 6)
            size *= np.clip((1.2 * self.aim / error) ** (1 / power), 0.02, 8)
        enough = [trial for trial in tried if trial[1] >= self.aim]
        return min(enough)[2] if enough else None

    def _outlasted(self, parameters, inputs):
        true = self._solve(parameters, inputs)
        run = self._rollout(parameters, inputs, None)
        missed, size = (
            self._energies(d).cumsum() for d in (run.field() - true, true - self.reference)
        )
        late = np.arange(len(true)) > self.model.horizon
        wrong = np.flatnonzero(late & (missed >= self.aim**2 * size))
        return (
            bool(self._rollout(parameters, inputs[: wrong[0]], None).status) if len(wrong) else None
        )

    def _judge(self, parameters, inputs, change=None):
        """Return the error of a run, and whether it is flagged. A divergence is both."""
        true = self._solve(parameters, inputs, change)
        try:
            run = self._rollout(parameters, inputs, None if change is None else true[0])
        except podstep.PodstepError:
            return np.inf, True
        missed, size = (
            self._energies(d).sum() for d in (run.field() - true, true - self.reference)
        )
        return np.sqrt(missed / size), bool(run.status)

    def _shape(self, number, parameters, inputs):
        """Return a change of the start: uniform, a bump, a wave, or towards a later snapshot."""
        true, points = self._solve(parameters, inputs), self.model.points
        x, rng = (points - points.min(axis=0)) / np.ptp(points, axis=0), self.rng
        shape = [
            np.ones(len(x)),
            np.exp(-np.square((x - rng.random(x.shape[1])) / 0.15).sum(axis=1)),
            np.cos(np.pi * x @ rng.uniform(0.5, 3, x.shape[1]) + rng.uniform(0, 2 * np.pi)),
            true[rng.integers(1, len(true))] - true[0],
        ][number // 2 % 4]
        # Boundary values stay as they are.
        shape = shape * (np.ptp(true, axis=0) > 0) * (1 if number % 2 else -1)
        return shape * np.sqrt(self._energies(true - true[0]).mean() / self._energies(shape[None]))

    def _inputs(self, steps):
        low, high = np.reshape([(u.minimum, u.maximum) for u in self.model.inputs], (-1, 2)).T
        return (
            low + (high - low) * random_steps(steps, len(low), self.rng)
            if len(low)
            else np.empty((steps, 0))
        )

    def _solve(self, parameters, inputs, change=None):
        time, values = self.study.time, dict(zip(self.study.parameters, parameters, strict=True))
        times = time.step * np.arange(len(inputs) * time.save_every + 1)
        held = [np.repeat(np.vstack([inputs, inputs[-1:]]), time.save_every, axis=0)[: len(times)]]
        solver = self.problem.solve(values, *held[: len(self.model.inputs)], times)
        # Each solver goes on from the array that it yields, so changing that changes its start.
        first = next(solver)
        first += 0 if change is None else change
        snapshots = [first.copy()]
        later = islice(solver, time.save_every - 1, None, time.save_every)
        return np.array([*snapshots, *(snapshot.copy() for snapshot in later)])

    def _rollout(self, parameters, inputs, initial):
        steps = None if inputs is None else inputs.shape[-2]
        with warnings.catch_warnings(action="ignore", category=podstep.ExtrapolationWarning):
            inputs = inputs if self.model.inputs else None
            return self.model.rollout(parameters, inputs, steps=steps, initial=initial)

    def _energies(self, rows):
        return np.einsum("ij,ji->i", rows, self.mass @ rows.T)


def trust_row(name, bundle, seed, runs):
    """Return the false alarms and the flagged runs of each kind, each as (count, of how many)."""
    trials = Trials(name, bundle, seed)
    alarms = trials.false_alarms()
    counts = [(alarms.sum(), len(alarms))]
    for kind in KINDS:
        number = {"time": runs // 2, "initial state": 2 * runs}.get(kind, runs)
        number *= kind != "inputs" or bool(trials.model.inputs)
        flags = [flag for k in range(number) if (flag := trials.pushed(kind, k)) is not None]
        counts.append((sum(flags), len(flags)))
    return counts
