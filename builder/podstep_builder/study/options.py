"""Options from the command line or from Python, checked as those of a study file are."""

from typing import TypeVar

from pydantic import BaseModel, ValidationError

from podstep import PodstepError
from podstep_builder.text import suggestion

Checked = TypeVar("Checked", bound=BaseModel)


def checked(table: type[Checked], values: object, place: str = "") -> Checked:
    """Return the table, or say which value is wrong. `place` begins the message."""
    try:
        return table.model_validate(values)
    except ValidationError as error:
        fault = error.errors()[0]
    name = str(fault["loc"][0]) if fault["loc"] else ""
    if fault["type"] == "extra_forbidden":
        raise PodstepError(
            f"{place}`{name}` is not an option. {suggestion(name, table.model_fields)}"
        )
    message = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    subject = f"`{name}` is {fault['input']!r:.60}: " if name else ""
    raise PodstepError(f"{place}{subject}{message.rstrip('.')}.")
