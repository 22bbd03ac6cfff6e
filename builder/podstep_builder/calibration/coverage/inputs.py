"""Gaps among the inputs: values, combinations and courses in time that no run had."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.program import concatenate
from podstep.replay.coverage import REMEMBERED_STEPS
from podstep.stepper import Stepper
from podstep.surrogate import Description, Gap
from podstep_builder.calibration.coverage.checks import (
    Check,
    Now,
    course_of,
    relation_check,
    with_products,
)
from podstep_builder.calibration.coverage.levels import holes_of, single_sources
from podstep_builder.calibration.coverage.naming import MOST_LEVELS, only_levels, quoted
from podstep_builder.calibration.coverage.parameters import TOLERATED
from podstep_builder.calibration.coverage.probing import Steps, input_bend, is_affine
from podstep_builder.calibration.coverage.relations import (
    FOLDS,
    LEAST_SLACK,
    Relations,
    relations_of,
)

MOST_OTHERS = 2000
MOST_CURVED = 8
"""Inputs and parameters among which products are searched. More would be dear to check."""
DETUNING = 1.1
"""A sine this many times as fast as the trained one counts as the same."""
QUICKER = 1.5
"""Likewise for smooth inputs, whose misses grow as the third power of their pace."""


class InputCoverage:
    """Looks for each kind of gap in turn, the plainest first, among what the last ones leave."""

    def __init__(self, about: Description, stepper: Stepper, steps: Steps, worst: float) -> None:
        self._stepper, self._steps, self._worst = stepper, steps, worst
        self._names = [u.name for u in about.inputs] + [p.name for p in about.parameters]
        self._rng, self._count = np.random.default_rng(0), len(about.inputs)
        self._least = max(TOLERATED * worst, LEAST_SLACK)
        self.sources = single_sources(about.inputs, stepper, steps, worst)
        """Which inputs are taken to act in proportion, and to add up."""
        inputs, earlier = map(stepper.input_scaling, (steps.inputs, steps.earlier_inputs))
        anything = self._rng.uniform(inputs.min(axis=0), inputs.max(axis=0), inputs.shape)
        self._now = Now(
            np.where(self.sources, anything, inputs),
            stepper.parameter_scaling(steps.parameters),
            steps.states,
            earlier.reshape(len(inputs), -1),
        )
        self._varied = np.flatnonzero((np.ptp(inputs, axis=0) > 0) & ~self.sources).tolist()
        runs = np.unique(steps.runs, return_inverse=True)[1]
        stretches = FOLDS * steps.numbers // (steps.numbers.max() + 1)
        self._groups = runs if runs.max() + 1 >= FOLDS else stretches
        self.checks: list[Check] = []
        for stage in (self._levels, self._ties, self._frequencies, self._feedback, self._paces):
            for check in stage() if self._varied else ():
                self.checks.append(check)

    def _levels(self) -> Iterator[Check]:
        for i in self._varied:
            bend = input_bend(self._stepper, self._steps, i)
            low, high = holes_of(self._now.inputs[:, i], bend, self._worst)
            if not len(low):
                continue
            name, values = self._names[i], np.unique(self._steps.inputs[:, i])
            scaling, widest = self._stepper.input_scaling, (high - low).argmax()
            ends = scaling.centre[i] + np.array([low[widest], high[widest]]) / scaling.gain[i]
            finding = f"{name!r} was never between {ends[0]:.3g} and {ends[1]:.3g}"
            if len(values) <= MOST_LEVELS:
                finding = only_levels(name, values)
            remedy = f"add runs with {name!r} at levels in between, such as {ends.mean():.3g}"

            def depth(now: Now, i: int = i, low: Array = low, high: Array = high) -> Any:
                value = now.inputs[..., [i] * len(low)]
                return (value - low) * (high - value)

            yield Check(Gap("inputs", finding, remedy), depth)

    def _ties(self) -> Iterator[Check]:
        m, size = self._count, len(self._names)
        # Straight ones first, then curves among the inputs alone, which are cheaper to check.
        for among in [0, *sorted(count for count in {m, size} if count <= MOST_CURVED)]:
            pairs = [pair for pair in combinations_with_replacement(range(among), 2) if pair[0] < m]
            left, right = (np.eye(size)[:, [pair[k] for pair in pairs]] for k in (0, 1))
            features, mixed = partial(with_products, left, right), bool(among)
            parts = np.hstack([np.eye(size), left + right]).T
            if found := self._relations(features, self._others(mixed=mixed), self._least):
                shares = np.square(found.weights).sum(axis=1) @ parts
                tied = quoted([self._names[i] for i in np.flatnonzero(shares > shares.max() / 100)])
                finding = f"{tied} only {'took some combinations' if mixed else 'changed together'}"
                remedy = f"add runs in which {tied} vary independently"
                yield relation_check(found, features, finding, remedy)
                if mixed:
                    return

    def _frequencies(self) -> Iterator[Check]:
        for i, rows, found in self._courses():
            if frequency := _one_frequency(rows):
                detuned = np.exp(1j * DETUNING * frequency * np.arange(rows.shape[1]))
                slack = max(found.slack, float(np.linalg.norm(detuned @ found.weights)))
                finding = (
                    f"only had one frequency, with a period of {2 * np.pi / frequency:.3g} steps"
                )
                yield self._course_check(i, replace(found, slack=slack), finding)

    def _paces(self) -> Iterator[Check]:
        # A slow input that does not follow the state began with a jump, which has all frequencies.
        # That shows the whole of a linear model. Each held level shows one linear in its state.
        for i, rows, found in self._courses():
            moved = bool(np.diff(rows).any())
            linear = self.sources | (moved & (np.arange(self._count) == i))
            if not is_affine(self._stepper, self._steps, linear, self._worst):
                finding = "only changed smoothly" if moved else "never changed during a run"
                slack = found.slack * QUICKER**REMEMBERED_STEPS
                yield self._course_check(i, replace(found, slack=slack), finding)

    def _courses(self) -> Iterator[tuple[int, Array, Relations]]:
        """Yield each input that its last values foretell, with rows of them and how they do."""
        # A gap in the timing does no harm beside an error that is already so large.
        for i in self._varied if self._least < 1 / TOLERATED else ():
            course, known = partial(course_of, i), any(c.remembered == i for c in self.checks)
            if not known and (found := self._relations(course, self._others(), LEAST_SLACK)):
                rows = course(self._now)
                yield i, rows[np.isfinite(rows).all(axis=1)], found

    def _course_check(self, i: int, found: Relations, finding: str) -> Check:
        name = repr(self._names[i])
        remedy = f"add runs in which {name} steps to random levels at random times"
        check = relation_check(found, partial(course_of, i), f"{name} {finding}", remedy)
        return replace(check, remembered=i)

    def _feedback(self) -> Iterator[Check]:
        # An entry that the inputs reach at once follows them, and not they it.
        some, states, size = self._steps.thinned(2), self._now.state, len(self._names)
        fed = (self._stepper.fed(some.states, some.parameters, some.inputs + x) for x in (0, 1))
        own = np.flatnonzero((next(fed) == next(fed)).all(axis=0))

        def features(now: Now) -> Any:
            return concatenate([now.inputs, now.parameters, now.state[..., own]])

        blur = np.zeros(size + len(own))
        blur[size:] = self._worst * np.sqrt(np.mean(np.square(states[:, : self._stepper.rank])))
        if found := self._relations(features, self._others(), self._least, blur):
            shares = np.square(found.weights[: self._count]).sum(axis=1)
            led = quoted([self._names[i] for i in np.flatnonzero(shares > shares.max() / 100)])
            finding = f"{led} always followed the state, as under feedback or when changed slowly"
            remedy = f"add runs in which {led} also take random steps, whatever the state"
            yield relation_check(found, features, finding, remedy)

    def _others(self, *, mixed: bool = False) -> Now:
        """Return steps that might have been: the trained ones, with inputs from other steps.

        Half change some inputs, each on its own. The rest change all together, and if `mixed` some
        go only part of the way. Those in a known gap are left out.
        """
        rng, inputs = self._rng, self._now.inputs
        now = self._now[rng.integers(len(inputs), size=MOST_OTHERS)]
        other = inputs[rng.integers(len(inputs), size=MOST_OTHERS)]
        # Of the distinct values, so that a source which was seldom on is tried as often as off.
        other[::2] = np.column_stack([rng.choice(np.unique(x), MOST_OTHERS // 2) for x in inputs.T])
        shares = np.where(rng.random(other.shape) < 1 / 4, 0.0, 1.0)
        shares[1::2] = 1
        if mixed:
            shares[1::4] = rng.random((MOST_OTHERS // 4, 1))
        now = replace(now, inputs=now.inputs + shares * (other - now.inputs))
        for check in self.checks:
            now = now[~(check.depth(now) > 0).any(axis=1)]
        return now

    def _relations(
        self, features: Callable[[Now], Any], others: Now, least: float, blur: Array | float = 0.0
    ) -> Relations | None:
        trained, rest = features(self._now), features(others)
        known, rest = np.isfinite(trained).all(axis=1), rest[np.isfinite(rest).all(axis=1)]
        return relations_of(trained[known], self._groups[known], rest, least, blur)


def _one_frequency(rows: Array) -> float | None:
    """Return the radians for each step, if rows of four successive values are all of one sine."""
    rises = np.diff(rows)
    middle, outer = rises[:, 1], rises[:, 0] + rises[:, 2]
    cosine = float(middle @ outer / (2 * middle @ middle or 1))
    # As far off as a sine of a tenth more or less would be.
    allowed = 2 * (1 - cosine) * (DETUNING**2 - 1) * np.linalg.norm(middle)
    pure = np.linalg.norm(outer - 2 * cosine * middle) < allowed / 2
    return float(np.arccos(max(cosine, -1))) if pure else None
