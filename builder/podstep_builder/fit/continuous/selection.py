"""Find the factors by stepwise regression on a fit's own means, in the leading modes alone."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.linalg import cholesky

from podstep.arrays import Array
from podstep_builder.fit.continuous.factors import EXPONENTS, Factor, Variables, evaluated, product
from podstep_builder.fit.continuous.inference import Inferred
from podstep_builder.fit.continuous.intervals import Intervals
from podstep_builder.fit.continuous.terms import Factors, outer

MODES = 16
SAMPLES = 1500
PRICE = 0.2
"""A factor must lower the logarithm of the squared residual by this much, beyond chance."""
ODD_PRICE = 0.1
"""And by this much more for each exponent other than 1, and each further variable."""
SMALL_PRICE = 0.002
"""Of a parameter's first factor, which is left out only if it has no effect at all."""
TRUST = 0.1
"""The means are those of a model with errors, and can show only so much less error."""
MOST_ODD_CHANGES = 2
"""Before a new fit. More would mostly imitate the errors of the last one's paths."""
MOST_TRIED = 250
SHORT_LIST = 8
"""After each change, only the changes that were likeliest before it are tried again."""

Scope = Literal["plain", "inputs", "exponents", "any"]
"""Which changes to try. The plain forms are p, 1/p, p over a capacity, and an input as it is.

"inputs" adds an input as it is to the state's factors, or its square to the sources.
"""
Regressor = tuple[Factor, bool]
"""A factor, and whether it multiplies the state."""
Change = tuple[frozenset[Regressor], frozenset[Regressor]]
"""What goes, and what comes."""


def revised(
    inferred: Inferred, intervals: Intervals, floor: float, scope: Scope
) -> tuple[Factors, float]:
    """Return the factors that best explain the rates of these equations, and the work."""
    equations, states = inferred.equations, inferred.guess.means.states[..., :MODES]
    terms, modes = equations.terms, states.shape[2]
    # The other modes and the nonlinear terms keep their weights.
    leading = equations.operators[: 1 + len(terms.factors.state), :modes]
    coefficients, features, sources = (
        evaluated(x, intervals.ports()) for x in (terms.coefficients, terms.features, terms.sources)
    )
    rates = inferred.residuals + outer(coefficients[..., : len(leading)], states) @ np.vstack(
        list(leading)
    )
    rates += outer(features, sources) @ np.vstack(list(equations.forcing))
    rates = rates @ cholesky(replace(inferred.guess, iterate=None).metric, lower=True)
    stride = -(-intervals.count // SAMPLES)
    sample = replace(intervals, first=states, last=rates, weights=intervals.weights * stride**0.5)
    sample = Intervals(**{name: x[:, ::stride] for name, x in vars(sample).items()})
    forcing = {(f, False) for f in terms.factors.sources}
    screen = _Screen(terms.variables, sample, max(floor / 2, TRUST * inferred.error), scope)
    chosen = sorted(screen.stepwise(frozenset({(f, True) for f in terms.factors.state} | forcing)))
    factors = Factors(
        *(tuple(f for f, kind in chosen if kind == wanted) for wanted in (True, False))
    )
    return factors, screen.work


@dataclass(eq=False)
class _Screen:
    variables: Variables
    sample: Intervals
    """Its `first` are the mean states, and its `last` the rates."""
    floor: float
    """What the basis leaves out acts on the rates too. No factor is wanted to imitate that."""
    scope: Scope
    work: float = 0.0
    _columns: dict[Regressor | None, Array] = field(default_factory=dict)
    _grams: dict[tuple[Regressor | None, Regressor | None], Array] = field(default_factory=dict)

    def stepwise(self, blocks: frozenset[Regressor]) -> frozenset[Regressor]:
        """Make the best change for as long as one pays."""
        known: dict[Change, float] = {}
        for _ in range(MOST_TRIED if self.scope in ("plain", "inputs") else MOST_ODD_CHANGES):
            changes, now = (
                list(dict.fromkeys(self._changes(blocks)))[:MOST_TRIED],
                self._score(blocks),
            )
            old = sorted((c for c in changes if c in known), key=known.__getitem__)
            tried = [c for c in changes if c not in known] + old[:SHORT_LIST]
            known |= {c: self._score(blocks - c[0] | c[1]) - now for c in tried}
            best = min(tried, key=known.__getitem__, default=None)
            if best is None or known[best] > -SMALL_PRICE / 2:
                break
            blocks = blocks - best[0] | best[1]
        return blocks

    def _changes(self, blocks: frozenset[Regressor]) -> Iterator[Change]:
        """Yield the changes to try, the simplest first."""
        variables, ordered = self.variables, sorted(blocks)
        if self.scope == "inputs":
            for i in (i for i in variables.varied if i >= variables.first_input):
                for block in (((i, 2.0),), False), (((i, 1.0),), True):
                    if block not in blocks and variables.allows(*block):
                        yield frozenset(), frozenset([block])
            return
        edits: list[tuple[list[Regressor], list[Regressor]]] = []
        if self.scope != "exponents":
            met = {i for f, kind in blocks for i, _ in f if kind}
            edits += [([block], []) for block in ordered]
            edits += [([], [(((i, 1.0),), True)]) for i in variables.varied if i not in met]
        for power, i in ((power, i) for power in EXPONENTS for i in variables.varied):
            divides = power == -1 and i < variables.first_input
            if divides or self.scope != "plain":
                having = [(f, kind) for f, kind in ordered if i in dict(f)]
                edits.append(
                    (having, [(product(f, ((i, power - dict(f)[i]),)), kind) for f, kind in having])
                )
            if divides and self.scope != "exponents":
                # A capacity divides all else.
                others = [
                    (product(f, ((i, -1.0),)), kind) for f, kind in ordered if i not in dict(f)
                ]
                edits.append((ordered, [(((i, -1.0),), True), *others]))
        if self.scope == "any":
            singles = [((i, power),) for power in EXPONENTS for i in variables.varied]
            steps = singles[: 2 * len(variables.varied)]
            inputs = [((i, 1.0),) for i in variables.varied if i >= variables.first_input]
            pairs = [product(f, step) for f in [f for f, _ in ordered] + inputs for step in steps]
            edits += [
                ([], [(factor, kind)]) for factor in singles + pairs for kind in (True, False)
            ]
            edits += [
                ([(f, kind)], [(product(f, step), kind)]) for f, kind in ordered for step in steps
            ]
        for gone, new in edits:
            if blocks.difference(gone).union(new) != blocks and all(
                f and variables.allows(f, kind) for f, kind in new
            ):
                yield frozenset(gone), frozenset(new)

    def _score(self, blocks: frozenset[Regressor]) -> float:
        """Return the logarithm of the squared residual, plus the factors' price."""
        always = [(f, False) for f in self.variables.plain_parameters if (f, True) not in blocks]
        order = [((), True), *sorted(blocks.union(always)), None]
        gram = np.concatenate([np.concatenate([self._gram(a, b) for b in order], 1) for a in order])
        gram[np.diag_indices_from(gram)] += 1e-13 + 1e-12 * np.diag(gram)
        outputs = self.sample.last.shape[2]
        miss = np.sum(cholesky(gram, check_finite=False)[-outputs:, -outputs:] ** 2)
        self.work += 5e6 + len(gram) ** 3 / 2 + 5e4 * len(order) ** 2
        # A parameter has one value in each run, so its factors fit that share of the runs anyway.
        fixed = sum(not self.variables.split(f)[1] for f, _ in blocks)
        spare = 1 - fixed / len(np.unique(self.sample.parameters, axis=0))
        pairs = {pair for f, _ in blocks for pair in f}
        covered = {i for f, kind in blocks for i, _ in f if kind and i < self.variables.first_input}
        price = PRICE * (sum(1 + kind for _, kind in blocks) / 2 - min(len(covered), fixed))
        price += ODD_PRICE * sum(power != 1 for _, power in pairs)
        price += SMALL_PRICE * sum(len(f) for f, _ in blocks)
        return float(np.log(miss / spare**2 + self.floor**2) + price) if spare > 0 else np.inf

    def _gram(self, a: Regressor | None, b: Regressor | None) -> Array:
        if (a, b) not in self._grams:
            left, right = self._block(a), self._block(b)
            self._grams[a, b] = gram = left.T @ right
            self._grams[b, a] = gram.T
            self.work += 4 * left.size * right.shape[1]
        return self._grams[a, b]

    def _block(self, block: Regressor | None) -> Array:
        """Return a factor times all that it meets: the state, 1, the inputs. None is the rates."""
        if block not in self._columns:
            sample, columns = self.sample, self.sample.last
            if block:
                factor, multiplies = block
                values = self.variables.values([factor], sample.ports())
                values = (values - values.mean()) / (values.std() or 1) if factor else values
                parts = [sample.first] * multiplies + [np.ones_like(sample.weights)]
                parts += [] if self.variables.split(factor)[1] else [sample.ports()["inputs"]]
                columns = values * np.concatenate(parts, axis=2)
            self._columns[block] = (sample.weights * columns).reshape(sample.count, -1)
            self.work += 2e7
        return self._columns[block]
