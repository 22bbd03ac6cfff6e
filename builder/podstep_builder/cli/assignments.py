"""The values of `--set NAME=VALUE`."""

from collections.abc import Sequence

from podstep import PodstepError


def assignments(texts: Sequence[str]) -> dict[str, float | str]:
    """Return the values by name. They stay text, since one may be the name of a level."""
    values: dict[str, float | str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value:
            raise PodstepError(
                f"--set {text}: write NAME=VALUE with a finite number, as in --set film=2.5."
            )
        if values.setdefault(name, value) != value:
            raise PodstepError(f"--set gives `{name}` two values. Remove one.")
    return values
