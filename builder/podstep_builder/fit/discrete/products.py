"""A term of products, for a bilinear step (inputs times the state) or a quadratic one."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, concatenate
from podstep_builder.fit.discrete.form import Dynamics, Form, Point, Term
from podstep_builder.fit.discrete.regression import LeastSquares
from podstep_builder.fit.features import term_counts
from podstep_builder.fit.task import Task

REACH = 2.0
"""To keep the term bounded, a coefficient is clipped at this many times its size in training."""


@dataclass(frozen=True)
class Products(Term):
    """The `count` largest products of two factors, each an input or a coefficient."""

    quadratic: bool
    """Whether both may be coefficients."""
    count: int = 16
    degree: int = 0
    """Of the polynomials of the parameters in its weights."""
    sizes: Array | None = field(default=None, compare=False)
    """The largest that each factor was in training."""
    role = "bounded"

    def signal(self, at: Point) -> Expression:
        m = at.inputs.width
        sizes = np.ones(m + at.rank) if self.sizes is None else self.sizes
        left, right = np.triu_indices(m + at.rank * self.quadratic, m=m + at.rank)
        chosen = np.argsort(-sizes[left] * sizes[right], kind="stable")[: self.count]
        bounds = REACH * sizes[m : max(m, right[chosen].max()) + 1]
        clipped = (at.state[: len(bounds)] * (1 / (at.size * bounds))).map("clip") * bounds
        factors = concatenate([at.inputs, clipped])
        return factors[left[chosen]] * factors[right[chosen]]

    @classmethod
    def proposed(cls, task: Task, problem: LeastSquares) -> Iterable[Term]:
        asked = task.settings.products
        allowed = task.settings.width != 0 if asked is None else asked
        return [cls(quadratic) for quadratic in (False, True)[not task.driven :] if allowed]

    def variants(self, task: Task) -> Iterable[Term]:
        m, r = task.data.inputs.shape[2] + len(task.ramped), task.basis.rank
        if self.count < len(np.triu_indices(m + r * self.quadratic, m=m + r)[0]):
            yield replace(self, count=2 * self.count)
        if task.degrees.any() and self.degree < 2:
            yield replace(self, degree=self.degree + 1)

    def added_to(self, problem: LeastSquares, task: Task, warm: Dynamics | None) -> LeastSquares:
        factors = problem.samples.values(problem.form.inputs), task.data.coefficients
        sizes = np.concatenate([np.abs(x).max(axis=(0, 1), initial=0) for x in factors])
        return problem.with_term(replace(self, sizes=sizes + task.enough))

    def features(self, form: Form) -> int:
        return term_counts(form.degrees)[: self.degree + 1][-1]

    def described(self, dt: float) -> tuple[str, dict[str, Any]]:
        words = "quadratic terms" if self.quadratic else "products of the inputs and the state"
        return words, {"stepper": "polynomial", "products": self.count}
