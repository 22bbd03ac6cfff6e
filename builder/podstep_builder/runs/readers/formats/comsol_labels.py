"""The labels of COMSOL's columns, such as `T (K) @ t=0.1, k=5`.

They are not quoted, although they contain the separator, be it a comma or a space.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from podstep.errors import PodstepError
from podstep_builder.text import split_unit

MAX_PARAMETERS = 100

_VALUE = r"[-+]?(?:\d+(?:[.,]\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_INDEX = r"\s*(?:\d+:\s*)?"
_BETWEEN = ",;| \t"
_LONGEST = 10_000
_TIMES = ("t", "time", "Time")


@dataclass(frozen=True)
class Label:
    field: str
    unit: str
    time: float
    time_unit: str
    parameters: tuple[tuple[str, str], ...]
    """The name and the unit of each."""
    values: tuple[float, ...]


def labels_in(path: Path, heading: str, coordinates: int) -> list[Label]:
    """Return the labels of a line that begins with the names of some coordinates."""
    first, *pieces = heading.split("@")
    # Only after the last label can a unit not be mistaken for the next expression.
    settings = _settings(pieces[-1][:_LONGEST])
    names = [name for name, _ in settings]
    clock = next((names.index(name) for name in _TIMES if name in names), None)
    # The modes of an eigenvalue study are no sweep: each has a sign and a size of its own choosing.
    if not 0 < len(names) <= MAX_PARAMETERS or (clock is None and "lambda" in names):
        raise PodstepError(
            f"{path}: the label `@{pieces[-1][:80]}` has no time `t`. "
            "Export the solution of a time-dependent study, or of a stationary sweep."
        )
    pattern = re.compile(
        _INDEX
        + r"[,;\s]+".join(rf"{re.escape(n)}\s*=\s*({_VALUE})\s*{re.escape(u)}" for n, u in settings)
    )
    parameters = tuple((n, u.strip("[]")) for i, (n, u) in enumerate(settings) if i != clock)
    time_unit = "" if clock is None else settings[clock][1].strip("[]")
    coordinate = r"[^,;|\s]+(?:\s\([^()]*\))?[,;|\s]+"
    expression = re.sub(rf"^(?:{coordinate}){{{coordinates}}}", "", first)
    labels = []
    for piece in pieces:
        found = pattern.match(piece)
        if found is None or not expression.strip(_BETWEEN):
            raise PodstepError(
                f"{path}: the label `{expression[:60]}@{piece[:60]}` is not like the last one, "
                f"which sets {', '.join(names)}. Export one solution to each file."
            )
        values = [float(value.replace(",", ".")) for value in found.groups()]
        time = 0.0 if clock is None else values.pop(clock)
        field, unit = _name_and_unit(expression.strip(_BETWEEN))
        labels.append(Label(field, unit, time, time_unit, parameters, tuple(values)))
        expression = piece[found.end() :]
    return labels


def _settings(last: str) -> list[tuple[str, str]]:
    """Return the name and the unit of each `name=value unit`."""
    found = list(re.finditer(rf"(?<![\w.])([^\W\d][\w.]*)\s*=\s*{_VALUE}", last))
    ends = [following.start() for following in found[1:]] + [len(last)]
    return [
        (f[1], last[f.end() : end].strip(_BETWEEN)) for f, end in zip(found, ends, strict=False)
    ]


def _name_and_unit(expression: str) -> tuple[str, str]:
    """A space sets a unit apart from a function's arguments, as in `abs(u) (m)`."""
    name, unit = split_unit(expression)
    return (name, unit) if expression[len(name) :].startswith(" ") else (expression, "")
