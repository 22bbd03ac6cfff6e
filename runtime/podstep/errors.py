"""What podstep raises and warns about."""


class PodstepError(Exception):
    """A fault that the user can mend. The message names the cause and the remedy."""


class ExtrapolationWarning(UserWarning):
    """A parameter, an input, the time or the state has left what training covered."""
