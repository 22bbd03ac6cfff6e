"""The values that `--set` gives to a model's parameters and inputs."""

from collections.abc import Mapping, Sequence

from podstep import PodstepError
from podstep.variables import Input, Parameter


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
