"""The values of `--set NAME=VALUE`."""

import math
from collections.abc import Sequence

from podstep import PodstepError


def assignments(texts: Sequence[str]) -> dict[str, float]:
    """Return the numbers by name."""
    values: dict[str, float] = {}
    for text in texts:
        name, _, number = (part.strip() for part in text.rpartition("="))
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not name or not math.isfinite(value):
            raise PodstepError(
                f"--set {text}: write NAME=VALUE with a finite number, as in --set film=2.5."
            )
        if values.setdefault(name, value) != value:
            raise PodstepError(f"--set gives `{name}` two values. Remove one.")
    return values
