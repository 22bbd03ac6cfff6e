"""Turn what a user passes into arrays of known shape, or say what is wrong with it."""

import difflib
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from podstep import limits
from podstep.arrays import Array
from podstep.errors import PodstepError, warn
from podstep.variables import Parameter

Values: TypeAlias = ArrayLike | Mapping[str, ArrayLike] | None
"""Numbers in the model's order, or by name."""


class UnknownNameError(PodstepError, KeyError):
    """Also a `KeyError`, which `in` and `get` on a mapping rely on."""

    __str__ = Exception.__str__


def unknown_name(kind: str, name: object, names: Sequence[str]) -> UnknownNameError:
    """Return the error for a name that the model does not have."""
    folded = {known.casefold(): known for known in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, 1)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    known = f"Its {kind}s are {listed(names)}." if names else f"It has no {kind}s."
    return UnknownNameError(f"The model has no {kind} {name!r}.{hint} {known}")


def listed(names: Sequence[str]) -> str:
    """Return names for a message."""
    return ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")


def numbers(values: Any, what: str) -> Array:
    """Return real numbers as float64. Masked ones become NaN."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiubO":
            array = array.astype(np.float64, copy=False)
            if type(values) not in (list, np.ndarray) and hasattr(values, "filled"):
                return np.where(np.ma.getmaskarray(values), np.nan, array)
            return array
    except (TypeError, ValueError, OverflowError):
        pass
    raise PodstepError(f"{what} must be real numbers in a regular array, not {repr(values)[:80]}.")


def has_names(values: object) -> bool:
    """Return whether values go by name, as in a dict, a pandas table or a structured array."""
    if isinstance(values, np.ndarray | np.void):
        return values.dtype.names is not None
    return hasattr(values, "keys")


def in_order(values: Any, names: Sequence[str], kind: str) -> list[Any]:
    """Return values that go by name in the model's order."""
    given = list(values.keys() if hasattr(values, "keys") else values.dtype.names)
    for name in given:
        if name not in names:
            raise unknown_name(kind, name, names)
    if missing := [name for name in names if name not in given]:
        raise PodstepError(f"Give a value for each {kind}. Missing: {listed(missing)}.")
    return [values[name] for name in names]


def level_number(parameter: Parameter, value: Any) -> int:
    """Return the number of a level that is given by its name, or by that number."""
    if isinstance(value, str):
        if value not in parameter.levels:
            raise unknown_name(f"{parameter.name!r} level", value, parameter.levels)
        return parameter.levels.index(value)
    if value not in range(len(parameter.levels)):
        raise PodstepError(
            f"{parameter.name!r} has no level {value}. Give one of {listed(parameter.levels)}."
        )
    return int(value)


def levels_numbered(values: Any, parameters: Sequence[Parameter]) -> Values:
    """Return parameters with the number of each level that is given by its name."""
    if values is None or not any(parameter.levels for parameter in parameters):
        return cast(Values, values)

    def numbered(value: Any, parameter: Parameter) -> Any:
        if not parameter.levels:
            return value
        if np.ndim(value):
            return [numbered(one, parameter) for one in value]
        return level_number(parameter, value)

    names = [parameter.name for parameter in parameters]
    if has_names(values):
        columns = in_order(values, names, "parameter")
        return dict(zip(names, map(numbered, columns, parameters), strict=True))
    rows = np.array(values, dtype=object, ndmin=1)
    for i, parameter in enumerate(parameters) if rows.shape[-1] == len(names) else ():
        rows[..., i] = numbered(rows[..., i][()], parameter)
    return cast(Values, rows.tolist())


def rows_of(values: Values, names: Sequence[str], kind: str) -> Array:
    """Return one value for each name, (names,), or a batch of them, (batch, names)."""
    if values is None or has_names(values):
        columns = in_order({} if values is None else values, names, kind)
        if all(type(column) in (float, int) for column in columns):
            return numbers(columns, f"The {kind}s")
        arrays = [
            numbers(c, f"The {kind} {name!r}") for c, name in zip(columns, names, strict=True)
        ]
        shapes = {array.shape for array in arrays} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise PodstepError(
                f"The {kind}s {listed(names)} have the shapes {[a.shape for a in arrays]}. "
                "Give each as a number, or as one number for each run of a batch."
            )
        return np.stack(np.broadcast_arrays(*arrays), axis=-1)
    array = numbers(values, f"The {kind}s")
    array = array if array.ndim else array[None]
    if array.ndim > 2 or array.shape[-1] != len(names):
        count = len(names)
        fix = f"Give {count} in that order or by name. Only a rollout takes (batch, {count})."
        unwanted = "none. Leave them out, and give other arguments by keyword."
        raise PodstepError(
            f"The {kind}s have the shape {array.shape}, but the model has "
            + (f"{listed(names)}. {fix}" if names else unwanted)
        )
    return array


def one_row(values: Values, names: Sequence[str], kind: str) -> Array:
    """Return one value for each name. A row or a column of them will do."""
    if isinstance(values, list) and len(values) == len(names) and {*map(type, values)} <= {float}:
        return np.array(values)
    if values is not None and not has_names(values):
        array = numbers(values, f"The {kind}s")
        values = array.ravel() if array.shape == (len(names), 1) else array
    rows = rows_of(values, names, kind)
    if rows.ndim == 2 and len(rows) != 1:
        raise PodstepError(
            f"A simulation takes one value for each {kind}, not {len(rows)}. "
            "For a batch or a whole signal, use model.rollout."
        )
    return rows.reshape(len(names))


def signals_of(values: Values, names: Sequence[str]) -> Array:
    """Return inputs that are constant (m,), a signal (rows, m) or a batch (batch, rows, m)."""
    m = len(names)
    if values is None and not m:
        return np.empty(0)
    if values is None or has_names(values):
        return _stacked(in_order({} if values is None else values, names, "input"), names)
    array = numbers(values, "The inputs")
    if m == 1 and array.ndim < 3 and array.size == max(array.shape, default=1):
        return array.reshape(-1, 1) if array.ndim else array[None]
    if 1 <= array.ndim <= 3 and array.shape[-1] == m:
        return array
    if not m:
        raise PodstepError("The model has no inputs. Leave them out, and give steps= if need be.")
    hint = ""
    if array.ndim > 1 and array.shape[-2] == m:
        hint = " These look transposed: swap the last two axes."
    elif m == 1 and array.ndim == 2:
        hint = " If each row is the signal of one run, give inputs[:, :, None]."
    raise PodstepError(
        f"The inputs have the shape {array.shape}, but the model has {listed(names)}. Give them by "
        f"name, as (steps, {m}), as (batch, steps, {m}), or as {m} constant(s).{hint}"
    )


def _stacked(columns: Sequence[object], names: Sequence[str]) -> Array:
    arrays = [numbers(c, f"The input {name!r}") for c, name in zip(columns, names, strict=True)]
    arrays = [array.ravel() if array.ndim == 2 and 1 in array.shape else array for array in arrays]
    lengths = {array.shape[-1] for array in arrays if array.ndim}
    batches = {array.shape[:-1] for array in arrays if array.ndim > 1}
    if len(lengths) > 1 or len(batches) > 1 or any(len(batch) > 1 for batch in batches):
        raise PodstepError(
            f"The inputs {listed(names)} have the shapes {[a.shape for a in arrays]}. "
            "Give each as a constant, as (steps,) or as (batch, steps), with the same steps."
        )
    return np.stack(np.broadcast_arrays(*arrays), axis=-1) if arrays else np.empty(0)


def step_count(steps: Any, signals: Array, horizon: int, batch: int | None, *, ramped: bool) -> int:
    """Return the number of steps to take. Ramped inputs need a row more than that."""
    rows = signals.shape[-2] if signals.ndim > 1 else None
    if rows == 0 and ramped:
        raise PodstepError("The inputs have no rows. Give one for each time, the first included.")
    if rows is None:
        return horizon if steps is None else whole_number(steps, "steps")
    count = rows - ramped if steps is None else whole_number(steps, "steps")
    each_run = " Give inputs that are constant for each run as (batch, 1, m), with steps=."
    if rows != 1 and rows < count + ramped:
        why = ", since they vary linearly up to the last time" if ramped else ""
        raise PodstepError(
            f"The inputs have {rows} rows, but {count} steps need {count + ramped}{why}. "
            f"Give more rows or fewer steps.{each_run if rows == batch else ''}"
        )
    if signals.ndim == 2 and rows == batch != 1:
        doubt = (
            f"The inputs are ambiguous: they have {rows} rows for {count} steps of {batch} runs."
        )
        remedy = f"To say that they are one signal for all, give them as (1, rows, m).{each_run}"
        if rows > count + 1:
            raise PodstepError(f"{doubt} {remedy}")
        warn(f"{doubt} Each row is taken for a step. {remedy}", UserWarning)
    return count


def whole_number(value: Any, what: str) -> int:
    """Return a count, which may come as a float such as 1e6."""
    try:
        count = operator.index(int(value) if isinstance(value, float) else value)
        if count == value and count >= 0 and not isinstance(value, bool):
            return count
    except (TypeError, ValueError, OverflowError):
        pass
    raise PodstepError(f"`{what}` must be a whole number from 0 up, not {value!r}.")


def batch_size(**sizes: int | None) -> int | None:
    """Return the size that the batched arguments share, or None if none is batched."""
    given = {size for size in sizes.values() if size is not None}
    if len(given - {1}) > 1 or 0 in given:
        found = " and ".join(f"{size} for the {k}" for k, size in sizes.items() if size is not None)
        raise PodstepError(f"The batch has the size {found}. Give one size, of at least 1.")
    return max(given, default=None)


def check_size(steps: int, batch: int, width: int) -> None:
    """Refuse a result that would take too long or too much memory, before any is allocated."""
    if steps * batch > limits.STEPS or (steps + 1) * batch * width > limits.VALUES:
        raise PodstepError(
            f"{steps:,} steps times a batch of {batch:,} is past the limit for one call: "
            f"{limits.STEPS:,} steps, and {limits.VALUES:,} numbers in the result. "
            "Split the batch, or step a simulation, which keeps no history."
        )
