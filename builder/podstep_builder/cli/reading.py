"""The options for data files that do not say all there is to know, shared by three commands."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Option

_OPTIONS = {
    "axes": Annotated[
        str | None, Option(metavar="NAMES", help='The axes of an array, such as "nodes,times".')
    ],
    "dt": Annotated[
        float | None, Option(metavar="X", help="The time between the data's snapshots.")
    ],
    "stack": Annotated[
        int | None, Option(metavar="N", help="How many fields lie end to end in one array.")
    ],
    "mass": Annotated[Path | None, Option(metavar="FILE", help="The data's mass matrix.")],
    "mesh": Annotated[Path | None, Option(metavar="FILE", help="A mesh, for data that has none.")],
    "steady": Annotated[
        bool | None, Option(help="Whether each run in the data is one steady snapshot: its last.")
    ],
    "inputs": Annotated[
        list[str] | None,
        Option(
            "--input", metavar="NAME", help="A column of a log that is an input. Repeat for more."
        ),
    ],
}


def reads_data(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command these options. Its `**reading` receives them as keys of `[data]`."""
    *own, _ = inspect.signature(command).parameters.values()
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=option)
        for name, option in _OPTIONS.items()
    ]
    vars(command)["__signature__"] = inspect.Signature([*own, *added])
    return command
