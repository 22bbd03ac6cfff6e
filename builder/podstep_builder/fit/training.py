"""Train one recipe on some runs, and score it by whole rollouts of others."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from podstep.arrays import Array
from podstep.stepper import Scaling, Stepper
from podstep_builder.basis.pod import Basis, field_errors
from podstep_builder.ensemble.ensemble import Ensemble, ReducedRun
from podstep_builder.fit.dynamics import Dynamics, Form, rollout_work, samples_of
from podstep_builder.fit.effort import Budget, Limits
from podstep_builder.fit.interpolation import interpolate
from podstep_builder.fit.network import noisy_samples, random_units, train_hidden
from podstep_builder.fit.polish import polish, polish_work
from podstep_builder.fit.regression import LeastSquares, Prior
from podstep_builder.fit.stability import probe_features, stabilise
from podstep_builder.fit.start import fit_start, fit_start_memory
from podstep_builder.trajectories import Trajectories, project_runs

DIVERGED = 1e3


@dataclass(frozen=True, eq=False)
class Recipe:
    """The settings of one candidate."""

    form: Form
    prior: Prior
    width: int = 0
    polished: bool = False
    stabilised: bool = True
    interpolating: bool = False


@dataclass(frozen=True, eq=False)
class Model:
    """A trained recipe."""

    dynamics: Dynamics
    start_memory: Array
    stable: bool


@dataclass(frozen=True)
class Score:
    """Mean relative errors over some runs."""

    error: float
    floor: float
    """The error of the projection, which no stepper can beat."""
    gap: float
    """The distance from the projection: the stepper's own share."""


@dataclass(frozen=True, eq=False)
class Trainer:
    """One basis, with the runs to fit and the runs to score on."""

    ensemble: Ensemble
    basis: Basis
    data: Trajectories
    held: Sequence[ReducedRun]
    given_initial: bool
    """Whether rollouts start from the true coefficients, as the parameters do not tell them."""
    enough: float
    """An error that is of no account."""
    limits: Limits
    budget: Budget
    seed: int
    _starts: dict[tuple[Scaling, bytes], Array] = field(default_factory=dict)

    @property
    def starts_differ(self) -> bool:
        return bool(np.ptp(self.data.coefficients[0], axis=0).max() > 10 * self.enough)

    @cached_property
    def _held_data(self) -> Trajectories:
        return project_runs(self.held, self.basis)

    def problem(self, recipe: Recipe) -> LeastSquares:
        form = replace(recipe.form, rank=self.basis.rank)
        return LeastSquares(form, samples_of(form, self.data).from_step(form.memory), recipe.prior)

    def train(self, recipe: Recipe, hidden: Array | None = None, *, final: bool = False) -> Model:
        """Fit the weights, taking up the given hidden layer and adding units to it as needed.

        A `final` fit trains longer, and checks its stability at more points.
        """
        whole = self.problem(recipe)
        if recipe.interpolating:
            dynamics = interpolate(whole.form, self.data, self.enough)
            return Model(dynamics, np.zeros((0, self.basis.rank + 1, 0)), stable=True)
        self.budget.spend(whole.work)
        if recipe.width:
            rng = np.random.default_rng(self.seed)
            samples = noisy_samples(whole.samples, self.limits.samples, recipe.prior.noise, rng)
            problem = replace(whole, samples=samples)
            units = random_units(problem, recipe.width, rng)
            if hidden is not None:
                units[:, : hidden.shape[1]] = hidden
            # New units take longer to find their place than old ones to adjust.
            grown = hidden is not None and 0 < hidden.shape[1] < recipe.width
            iterations = self.limits.iterations * (2 if grown or final else 1)
            solution = train_hidden(problem, units, iterations, self.budget)
            dynamics, factor = solution.dynamics, solution.factor
        else:
            dynamics, factor = whole.solve(), whole.factor

        def made_stable(dynamics: Dynamics) -> tuple[Dynamics, bool]:
            if not recipe.stabilised:
                return dynamics, False
            points = probe_features(dynamics.form, 400 if final else 48)
            return stabilise(dynamics, factor, points, self.data.horizon, self.budget)

        dynamics, stable = made_stable(dynamics)
        if recipe.polished:
            affordable = int(0.12 * self.budget.total / polish_work(dynamics, whole.samples))
            iterations = max(10, min(self.limits.polish, affordable))
            dynamics, stable = made_stable(polish(dynamics, whole, factor, iterations, self.budget))
        if dynamics.form.memory:
            self.budget.spend(len(self.data.steps) * (2e6 + 100 * dynamics.form.state_size**3))
        memory = fit_start_memory(dynamics, samples_of(dynamics.form, self.data))
        return Model(dynamics, memory, stable)

    def stepper(self, model: Model) -> Stepper:
        form, data = model.dynamics.form, self.data
        key = form.parameter_scaling, form.degrees.tobytes()
        if key not in self._starts:
            features = form.features(data.parameters)
            self._starts[key] = fit_start(
                features, form.degrees, data.coefficients[0], self.enough
            )[0]
        return model.dynamics.stepper(data.size, self._starts[key], model.start_memory)

    def score(self, model: Model) -> Score:
        """Roll out the held runs from their start, as a user would."""
        data, r, size = self._held_data, self.basis.rank, self.data.size
        given = data.size * data.coefficients[0] if self.given_initial else None
        start = self.stepper(model).start(data.parameters, given) / size
        samples = samples_of(model.dynamics.form, data)
        self.budget.spend(2 * rollout_work(model.dynamics, samples))
        states = model.dynamics.rollout(start, samples)[0][..., :r]
        states = size * np.nan_to_num(states, nan=DIVERGED).clip(-DIVERGED, DIVERGED)
        scores = []
        for i, run in enumerate(self.held):
            times = len(run.coordinates)
            predicted, projected = states[:times, i], data.size * data.coefficients[:times, i]
            errors = [
                field_errors(self.ensemble, self.basis, run, c) for c in (predicted, projected)
            ]
            gap = np.linalg.norm(predicted - projected) * data.weights[i] / data.size / times**0.5
            scores.append([errors[0].max(), errors[1].max(), gap])
        return Score(*np.mean(scores, axis=0).tolist())
