"""What podstep raises and warns about."""

import os
import sys
import warnings


class PodstepError(Exception):
    """A fault that the user can mend. The message names the cause and the remedy."""


class DivergenceError(PodstepError):
    """The state of a run is no longer finite."""


class MissingLibraryError(PodstepError):
    """An optional library does not import. Unlike a failed run, that will not pass."""


class ExtrapolationWarning(UserWarning):
    """A parameter, an input, the time or the state has left what training covered."""


def warn(message: str, category: type[Warning]) -> None:
    """Give a warning that points at the user's own line."""
    package = __file__.rpartition(os.sep)[0] + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
