"""The default stepper as the fit sees it: the change of the coefficients, linear in most weights.

    change = state @ A(p) + [drive, 1] @ B(p) + tanh([state, drive, 1, p] @ hidden) @ V

The state is the coefficients and then the memory: for each remembered step, that step's change
and the drive's inputs. Only the change is learned. The memory follows from it by a fixed shift.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from podstep.arrays import Array, Indices
from podstep.bundle.format_1 import tabulated_program
from podstep.program.parts import Layer, chebyshev_features
from podstep.stepper import Scaling, Stepper
from podstep_builder.trajectories import Trajectories


@dataclass(frozen=True, eq=False)
class Form:
    """All that is fixed before the weights are fitted."""

    rank: int
    parameter_scaling: Scaling
    input_scaling: Scaling
    ramped: Indices
    degrees: Indices
    transition_terms: int
    forcing_terms: int
    frequencies: Array
    schedule: Array
    memory: int

    @property
    def signals(self) -> int:
        """How many entries of the drive come from the inputs."""
        return len(self.input_scaling.gain) + len(self.ramped)

    @property
    def state_size(self) -> int:
        return self.rank + self.memory * (self.rank + self.signals)

    @property
    def drive_size(self) -> int:
        """With the constant."""
        return self.signals + 2 * len(self.frequencies) + int(self.schedule.shape[1]) + 1

    @property
    def transition_rows(self) -> int:
        return self.transition_terms * self.state_size

    @property
    def linear_rows(self) -> int:
        return self.transition_rows + self.forcing_terms * self.drive_size

    def features(self, parameters: Array) -> Array:
        return chebyshev_features(self.parameter_scaling(parameters), self.degrees)

    @cached_property
    def wiring(self) -> tuple[Array, Array, Array]:
        """Return (S, U, E) of `next = state @ S + [drive, 1] @ U + change @ E`."""
        r, n, width = self.rank, self.state_size, self.rank + self.signals
        keep, record, spread = np.zeros((n, n)), np.zeros((self.drive_size, n)), np.eye(r, n)
        keep[:r, :r] = np.eye(r)
        if self.memory:
            spread[:, r : 2 * r] = np.eye(r)
            record[: self.signals, 2 * r : r + width] = np.eye(self.signals)
            keep[r : n - width, r + width :] = np.eye(n - width - r)
        return keep, record, spread

    def drive(self, inputs: Array, next_inputs: Array, step: Indices) -> Array:
        """Return [scaled inputs, scaled rise of the ramped ones, sines, cosines, schedule]."""
        steps = np.broadcast_to(step, inputs.shape[:-1])
        rise = ((next_inputs - inputs) * self.input_scaling.gain)[..., self.ramped]
        phase = 2 * np.pi * (steps[..., None] * self.frequencies % 1)
        row = self.schedule[np.clip(steps, 0, len(self.schedule) - 1)]
        parts = [self.input_scaling(inputs), rise, np.sin(phase), np.cos(phase), row]
        return np.concatenate(parts, axis=-1)


@dataclass(frozen=True, eq=False)
class Samples:
    """The steps of some runs, with axes (steps, runs, ...)."""

    states: Array
    drive: Array
    """With the constant."""
    changes: Array
    weights: Array
    """(steps, runs): zero for padding. Their squares sum to about 1."""
    scaled: Array
    """(runs, parameters)"""
    features: Array
    """(runs, features)"""

    def network_inputs(self) -> Array:
        scaled = np.broadcast_to(self.scaled, (len(self.states), *self.scaled.shape))
        return np.concatenate([self.states, self.drive, scaled], axis=2)

    def mapped(self, change: Callable[[Array], Array], weights: Array) -> "Samples":
        """Apply one change to the states, the drive and the changes."""
        states, drive, changes = map(change, (self.states, self.drive, self.changes))
        return Samples(states, drive, changes, weights, self.scaled, self.features)

    def from_step(self, first: int) -> "Samples":
        return self.mapped(lambda values: values[first:], self.weights[first:])


def samples_of(form: Form, data: Trajectories) -> Samples:
    """Return every step of the runs. The memory is true only from step `form.memory` on."""
    steps = np.arange(data.horizon)[:, None]
    drive = form.drive(data.inputs[:-1], data.inputs[1:], steps)
    drive = np.concatenate([drive, np.ones((*drive.shape[:2], 1))], axis=2)
    changes = np.diff(data.coefficients, axis=0)
    past = np.concatenate([changes, drive[..., : form.signals]], axis=2)
    states = [data.coefficients[:-1]]
    for _ in range(form.memory):
        past = np.concatenate([np.zeros_like(past[:1]), past[:-1]])
        states.append(past)
    weights = (steps < data.steps) * data.weights / np.sqrt(data.steps * len(data.steps))
    scaled = form.parameter_scaling(data.parameters)
    features = form.features(data.parameters)
    return Samples(np.concatenate(states, axis=2), drive, changes, weights, scaled, features)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The fitted weights."""

    form: Form
    linear: Array
    """(rows, rank): the terms of A, then those of B, then V."""
    hidden: Array
    """(state + drive + parameters, width). The width is zero without a network."""

    @property
    def transition(self) -> Array:
        form = self.form
        return self.linear[: form.transition_rows].reshape(-1, form.state_size, form.rank)

    @property
    def forcing(self) -> Array:
        form = self.form
        rows = self.linear[form.transition_rows : form.linear_rows]
        return rows.reshape(-1, form.drive_size, form.rank)

    @property
    def readout(self) -> Array:
        return self.linear[self.form.linear_rows :]

    def matrices(self, features: Array) -> tuple[Array, Array]:
        """Return the linear maps of `next = state @ first + [drive, 1] @ second`, for each run."""
        keep, record, spread = self.form.wiring
        free, forced = (
            np.tensordot(features[:, : len(table)], table @ spread, axes=1)
            for table in (self.transition, self.forcing)
        )
        return keep + free, record + forced

    def rollout(self, start: Array, samples: Samples) -> tuple[Array, Array]:
        """Return the states (steps + 1, runs, n) under the samples' drive, and the activations."""
        n, e = self.form.state_size, self.form.drive_size
        free, forced = self.matrices(samples.features)
        states = np.concatenate([start[None], per_run(samples.drive, forced)])
        active = samples.drive @ self.hidden[n : n + e] + samples.scaled @ self.hidden[n + e :]
        inward, outward = self.hidden[:n], self.readout @ self.form.wiring[2]
        with np.errstate(over="ignore", invalid="ignore"):
            for state, following, units in zip(states, states[1:], active, strict=False):
                following += (state[:, None] @ free)[:, 0]
                if units.size:
                    units += state @ inward
                    following += np.tanh(units, out=units) @ outward
        return states, active

    def stepper(self, size: float, start_coefficients: Array, start_memory: Array) -> Stepper:
        """Return the stepper whose state is `size` times that of the fit."""
        n, e = self.form.state_size, self.form.drive_size
        keep, record, spread = self.form.wiring
        transition, forcing = self.transition @ spread, self.forcing @ spread
        transition[0] += keep - np.eye(n)
        forcing[0] += record
        weight = np.vstack(
            [self.hidden[:n] / size, self.hidden[n : n + e - 1], self.hidden[n + e :]]
        )
        block = (
            Layer(weight, self.hidden[n + e - 1]),
            Layer(size * self.readout @ spread, np.zeros(n)),
        )
        start_memory = start_memory.copy()
        start_memory[:, -1] *= size
        terms = max(len(transition), len(forcing), len(start_coefficients), len(start_memory))
        form = self.form
        tables = vars(form) | {
            "degrees": form.degrees[:terms],
            "transition": transition,
            "forcing": size * forcing,
            "start_coefficients": size * start_coefficients,
            "start_memory": start_memory,
        }
        blocks = (block,) if self.hidden.size else ()
        program = tabulated_program(tables, len(form.input_scaling.gain), blocks, "tanh")
        return Stepper(form.parameter_scaling, form.input_scaling, form.ramped, program)


def rollout_work(dynamics: Dynamics, samples: Samples) -> float:
    """Return the work of one rollout of the samples' runs."""
    steps, runs, n = samples.states.shape
    return float(steps * (4e5 + 15 * runs * (n + 10) * (n + dynamics.hidden.shape[1])))


def per_run(values: Array, matrices: Array) -> Array:
    """Multiply (steps, runs, a) by each run's own matrix, (runs, a, b)."""
    product: Array = values.transpose(1, 0, 2) @ matrices
    return np.ascontiguousarray(product.transpose(1, 0, 2))


def correlate(form: Form, samples: Samples, values: Array) -> Array:
    """Return `regressors.T @ values` for the rows of A and B, without forming the regressors.

    A run's regressors are its features times its signals, so the sum over time comes first.
    """
    parts = []
    for signals, terms in (
        (samples.states, form.transition_terms),
        (samples.drive, form.forcing_terms),
    ):
        sums = signals.transpose(1, 2, 0) @ values.transpose(1, 0, 2)
        rows = np.tensordot(samples.features[:, :terms].T, sums, axes=1)
        parts.append(rows.reshape(terms * signals.shape[2], values.shape[2]))
    return np.vstack(parts)
