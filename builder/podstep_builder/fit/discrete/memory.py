"""The memory that a run starts with. No run shows it, so it is what makes the first steps right."""

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, concatenate, constant, port
from podstep.program.parts import chebyshev_features, tabulated
from podstep_builder.fit.discrete.form import Form
from podstep_builder.fit.features import regress
from podstep_builder.trajectories import Trajectories

NUDGE = 1e-6
UNSEEN = 1e-4
"""A direction that moves the first steps by less than this share of the most is left alone."""


def initial_state(form: Form, linear: Array, data: Trajectories, size: float) -> Expression:
    """Return that result of a stepper whose state is `size` times that of the fit."""
    coefficients = port("coefficients", form.rank)
    if not form.memory:
        return coefficients
    table, scaled = _start_memory(form, linear, data), port("parameters", form.degrees.shape[1])
    features = chebyshev_features(scaled, form.degrees[: len(table)])
    memory = tabulated(coefficients, features, table[:, :-1])
    memory += tabulated(constant([1.0]), features, size * table[:, -1:])
    return concatenate([coefficients, memory])


def _start_memory(form: Form, linear: Array, data: Trajectories) -> Array:
    """Return the polynomial's terms of the map from [initial coefficients, 1] to the memory.

    It is a guess that holds for any initial state, plus a correction regressed on the runs.
    """
    r, stepper, head = form.rank, form.stepper(linear), slice(form.memory + 1)
    features = chebyshev_features(form.parameter_scaling(data.parameters), form.degrees)
    lifted = np.column_stack([data.coefficients[0], np.ones(len(features))])

    def misses(table: Array, nudges: Array | float = 0.0) -> Array:
        memory = np.einsum("bf,fij,bi->bj", features[:, : len(table)], table, lifted) + nudges
        start = concatenate([data.coefficients[0], memory])
        states = stepper.rollout(start, data.parameters, data.inputs[head].swapaxes(0, 1))
        missed: Array = data.coefficients[head].swapaxes(0, 1) - states[..., :r]
        return missed.reshape(*missed.shape[:-2], -1)

    guesses: list[Array] = [np.zeros((1, r + 1, form.state_size - r))]
    guesses += [_from_rest(form, linear, data)] if form.memory == 1 else []
    guess = min(guesses, key=lambda x: np.nan_to_num(np.linalg.norm(misses(x)), nan=np.inf))
    miss = misses(guess)
    slopes = (miss - misses(guess, NUDGE * np.eye(guess.shape[2])[:, None])) / NUDGE
    wanted = (miss[:, None] @ np.linalg.pinv(slopes.swapaxes(0, 1), rcond=UNSEEN))[:, 0]
    offsets = regress(features, form.degrees, wanted, 1e-7).operator @ wanted
    table = np.pad(guess, ((0, max(0, len(offsets) - len(guess))), (0, 0), (0, 0)))
    table[: len(offsets), -1] += offsets
    # A part that is linear in the initial state needs runs enough to tell it from the rest.
    if len(lifted) > 2 * (r + 1):
        rest = wanted - features[:, : len(offsets)] @ offsets
        table[0] += np.linalg.lstsq(lifted, rest, rcond=UNSEEN)[0]
    return table


def _from_rest(form: Form, linear: Array, data: Trajectories) -> Array:
    """Return the map for a start from rest, where the change before mirrors the change after."""
    r, degrees = form.rank, form.degrees[: 2 * form.transition]
    scaled = np.cos(np.pi * np.random.default_rng(0).random((4 * len(degrees), degrees.shape[1])))
    features, table = chebyshev_features(scaled, degrees), form.tables(linear)[0]
    free = np.tensordot(features[:, : len(table)], table, axes=1)
    inputs = form.input_scaling(data.inputs[0].mean(axis=0))
    held = np.pad(inputs, (0, len(form.ramped)))
    ports = {"inputs": inputs, "next_inputs": inputs, "step": np.zeros(1), "parameters": scaled}
    moved = form.stepper(linear).step_program(state=np.pad(held, (2 * r, 0)), **ports)
    forced = np.broadcast_to(moved["next_state"][..., None, :r], (len(scaled), 1, r))
    push = np.concatenate([free[:, :r], forced], axis=1)
    maps = np.zeros((len(scaled), r + 1, form.state_size - r))
    maps[..., :r] = -push @ np.linalg.pinv(np.eye(r) + free[:, r : 2 * r], rcond=1e-6)
    maps[:, -1, r:] = held
    terms: Array = np.tensordot(np.linalg.pinv(features), maps, axes=1)
    return terms
