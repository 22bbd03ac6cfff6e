"""What an observer holds between steps."""

from dataclasses import dataclass

from podstep.arrays import Array


@dataclass(frozen=True, eq=False)
class Belief:
    state: Array
    parameters: Array
    factor: Array
    """R, where `R.T @ R` is the covariance of the state and the scaled parameters."""
    innovations: Array
    surprise: Array
    """The running mean square of each sensor's innovations."""
    steps: int = 0
    at_an_end: bool = False
    """Whether the last readings would have taken a parameter out of its range."""
    watch: Array | None = None
