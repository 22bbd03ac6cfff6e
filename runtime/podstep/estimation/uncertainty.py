"""An observer's standard deviations: those that a bundle states, and those that a user gives."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from podstep.arrays import Array
from podstep.errors import PodstepError
from podstep.replay.arguments import Values, has_names, listed, numbers, unknown_name
from podstep.surrogate import Surrogate

Estimate: TypeAlias = bool | str | Iterable[str] | Mapping[str, float]
"""All parameters or none, some by name, or some with the standard deviation of each guess."""


def start_factor(surrogate: Surrogate) -> Array:
    """Return a factor L, (n, n), of the covariance `L @ L.T` of the error of a guessed start."""
    if surrogate.initial_noise is not None:
        return surrogate.initial_noise
    # A bundle need not state it. The trusted states then span eight standard deviations.
    low, high = surrogate.state_bounds
    with np.errstate(all="ignore"):
        return np.diag(np.where(high - low < 1e30, (high - low) / 8, 1.0))


def output_truncation(surrogate: Surrogate) -> Array:
    """Return what the basis leaves out of each output, or zeros if the bundle does not say."""
    stated = surrogate.output_truncation
    return np.zeros(len(surrogate.description.outputs)) if stated is None else stated


def state_factor(given: Any, stated: Array, what: str) -> Array:
    """Return rows R for a covariance `R.T @ R`: a multiple of the stated factor, or a matrix."""
    array, n = numbers(given, f"`{what}`"), len(stated)
    if not array.ndim and 0 <= array < np.inf:
        return array * stated.T
    if array.shape == (n, n) and np.isfinite(array).all():
        values, vectors = np.linalg.eigh(array)
        slack = 1e-6 * np.abs(array).max()
        if values[0] >= -slack and np.abs(array - array.T).max() <= slack:
            rows: Array = (vectors * np.sqrt(np.maximum(values, 0))).T
            return rows
    raise PodstepError(
        f"`{what}` is {repr(given)[:60]}. Give a factor from 0 up on the bundle's standard "
        f"deviations, or a covariance ({n}, {n}) that is symmetric and has no negative eigenvalue."
    )


def deviations(given: Values, names: Sequence[str], kind: str, what: str) -> Array:
    """Return one for each name, from one for all, a list, or those that are not zero by name."""
    sizes = _spread_over(given, names, kind, what)
    if not np.isfinite(sizes).all():
        raise PodstepError(f"`{what}` is {sizes.tolist()}. Give finite standard deviations.")
    return sizes


def guess_deviations(estimate: Estimate, surrogate: Surrogate) -> Array:
    """Return that of each parameter's guess: zero if it is known, infinite if it is not given."""
    variables, gains = surrogate.description.parameters, surrogate.stepper.parameter_scaling.gain
    names = [variable.name for variable in variables]
    chosen = np.array([bool(variable.levels) for variable in variables], bool)
    if isinstance(estimate, bool):
        return np.where(estimate & (gains != 0) & ~chosen, np.inf, 0.0)
    if not (has_names(estimate) or np.iterable(estimate)):
        raise PodstepError(f"`estimate` is {estimate!r}. Give True, or names from {listed(names)}.")
    named: Any = [estimate] if isinstance(estimate, str) else estimate
    named = named if has_names(named) else dict.fromkeys(named, np.inf)
    sizes = _spread_over(named, names, "parameter", "estimate")
    for i in np.flatnonzero((sizes > 0) & (gains == 0)):
        raise PodstepError(
            f"The parameter {names[i]!r} cannot be estimated, as it never varied in training. "
            "Leave it out of `estimate`."
        )
    for i in np.flatnonzero((sizes > 0) & chosen):
        raise PodstepError(
            f"The parameter {names[i]!r} cannot be estimated, as a number between its levels means "
            "nothing. Run an observer for each level, and compare their innovations."
        )
    return sizes


def _spread_over(given: Any, names: Sequence[str], kind: str, what: str) -> Array:
    if has_names(given):
        by_name = dict(given)
        for name in by_name:
            if name not in names:
                raise unknown_name(kind, name, names)
        given = [by_name.get(name, 0.0) for name in names]
    sizes = numbers(given, f"`{what}`")
    if sizes.shape not in ((), (len(names),)) or not (sizes >= 0).all():
        raise PodstepError(
            f"`{what}` is {sizes.tolist()}. Give standard deviations from 0 up: one for all "
            f"{kind}s, one for each of the {len(names)}, or some by name."
        )
    return np.broadcast_to(sizes, len(names)).copy()
