"""The initial state as a function of the parameters."""

from dataclasses import replace

import numpy as np

from podstep.arrays import Array, Indices
from podstep.program.parts import chebyshev_features
from podstep_builder.fit.dynamics import Dynamics, Samples
from podstep_builder.fit.features import regress


def fit_start(
    features: Array, degrees: Indices, starts: Array, enough: float
) -> tuple[Array, bool]:
    """Return the terms of the initial coefficients, and whether a replay must be given them.

    `starts` has a row for each run. A miss of `enough`, in their units, is of no account.
    """
    regression = regress(features, degrees, starts, enough)
    spread = float(np.linalg.norm(starts.std(axis=0)))
    return regression.operator @ starts, regression.miss > max(10 * enough, 0.03 * spread)


def fit_start_memory(dynamics: Dynamics, samples: Samples) -> Array:
    """Return the terms of the map from [initial coefficients, 1] to the initial memory.

    No run shows what came before its start. The memory is whatever makes the first steps right:
    a first guess that holds for any initial state, plus a correction regressed on the runs.
    """
    form, r = dynamics.form, dynamics.form.rank
    still = np.zeros((1, r + 1, form.state_size - r))
    if not form.memory:
        return still[:0]
    head = replace(samples, drive=samples.drive[: form.memory])
    target = (samples.states[..., :r] + samples.changes)[: form.memory]
    lifted = np.column_stack([samples.states[0, :, :r], np.ones(len(samples.features))])

    def memory_of(table: Array) -> Array:
        memory: Array = np.einsum("bf,fij,bi->bj", samples.features[:, : len(table)], table, lifted)
        return memory

    def misses(memory: Array) -> Array:
        states = dynamics.rollout(np.hstack([lifted[:, :r], memory]), head)[0]
        return np.hstack(list(target - states[1:, :, :r]))

    def corrected(table: Array) -> Array:
        memory = memory_of(table)
        miss, nudges = misses(memory), 1e-6 * np.eye(memory.shape[1])
        slopes = np.stack([(miss - misses(memory + nudge)) / 1e-6 for nudge in nudges], axis=2)
        wanted = (np.linalg.pinv(slopes, rcond=1e-4) @ miss[..., None])[..., 0]
        constant = regress(samples.features, form.degrees, wanted, 1e-7)
        correction = np.zeros((len(constant.operator), *table.shape[1:]))
        correction[:, -1] = constant.operator @ wanted
        # A part that is linear in the initial state needs runs enough to tell it from the rest.
        rest = wanted - memory_of(correction)
        if len(lifted) > 2 * (r + 1):
            correction[0] += np.linalg.lstsq(lifted, rest, rcond=1e-4)[0]
        total = np.zeros((max(len(table), len(correction)), *table.shape[1:]))
        total[: len(table)] += table
        total[: len(correction)] += correction
        return total

    guesses = [still, _from_rest(dynamics, samples)] if form.memory == 1 else [still]
    with np.errstate(all="ignore"):
        sizes = [np.linalg.norm(misses(memory_of(guess))) for guess in guesses]
    return corrected(guesses[int(np.argmin(np.nan_to_num(sizes, nan=np.inf)))])


def _from_rest(dynamics: Dynamics, samples: Samples) -> Array:
    """Return the map for a start from rest, where the change before mirrors the change after."""
    form, r = dynamics.form, dynamics.form.rank
    degrees = form.degrees[: 2 * form.transition_terms]
    uniform = np.random.default_rng(0).random((4 * len(degrees), degrees.shape[1]))
    features = chebyshev_features(np.cos(np.pi * uniform), form.degrees)
    free = np.tensordot(features[:, : form.transition_terms], dynamics.transition, axes=1)
    forced = np.tensordot(features[:, : form.forcing_terms], dynamics.forcing, axes=1)
    drive = samples.drive[0].mean(axis=0)
    signals = drive[: form.signals]
    constant = drive @ forced + signals @ free[:, 2 * r :]
    push = np.concatenate([free[:, :r], constant[:, None]], axis=1)
    maps = np.zeros((len(features), r + 1, form.state_size - r))
    maps[..., :r] = -push @ np.linalg.pinv(np.eye(r) + free[:, r : 2 * r], rcond=1e-6)
    maps[:, -1, r:] = signals
    table: Array = np.tensordot(np.linalg.pinv(features[:, : len(degrees)]), maps, axes=1)
    return table
