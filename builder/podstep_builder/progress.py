"""How a stage tells the caller how far it has come."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the units of work done, and the total."""


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""
