"""The values that `--set` gives to a model's parameters and inputs."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from podstep import PodstepError
from podstep.replay.arguments import level_number
from podstep.variables import Input, Parameter
from podstep_builder.text import match_name, suggestion


def known_constants(
    given: Mapping[str, float | str], variables: Sequence[Parameter | Input]
) -> dict[str, float]:
    """Return the values that the user set, under the model's own spelling of each name."""
    names, constants = [variable.name for variable in variables], dict[str, float]()
    for typed, value in given.items():
        if (name := match_name(typed, names)) is None:
            raise PodstepError(
                f"The model has no parameter or input `{typed}`. {suggestion(typed, names)}"
            )
        number = number_for(variables[names.index(name)], value)
        if name in constants and constants[name] != number:
            raise PodstepError(f"`{name}` is given two values. Remove one.")
        constants[name] = number
    return constants


def number_for(variable: Parameter | Input, value: float | str) -> float:
    """Return the number that a value stands for: itself, or that of the level which it names."""
    if isinstance(variable, Parameter) and variable.levels:
        if isinstance(value, str):
            value = match_name(value, variable.levels) or value
        return float(level_number(variable, value))
    with suppress(ValueError):
        if math.isfinite(number := float(value)):
            return number
    raise PodstepError(
        f"--set {variable.name}={value}: write NAME=VALUE with a finite number, as in "
        "--set film=2.5."
    )


def constant_values(
    variables: Sequence[Parameter | Input], constants: Mapping[str, float], remedy: str
) -> list[float]:
    """Return the values that were set. A variable that never varied needs none."""
    if missing := [v for v in variables if v.name not in constants and v.minimum < v.maximum]:
        options = (f"--set {v.name}=VALUE ({_choices(v)})" for v in missing)
        raise PodstepError(f"{remedy}: {', '.join(options)}.")
    return [constants.get(variable.name, variable.minimum) for variable in variables]


def _choices(variable: Parameter | Input) -> str:
    span = f"{variable.minimum:g} to {variable.maximum:g} {variable.unit}".strip()
    return " or ".join(getattr(variable, "levels", ())) or span
