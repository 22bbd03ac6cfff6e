"""What does the arithmetic behind a model. Arguments are checked before they get here."""

from collections.abc import Sequence
from typing import Protocol

from podstep.arrays import Array
from podstep.replay.outputs import Outputs

SPARE_CURSORS = 8
"""Making a cursor takes as long as five to twenty steps, so those of ended runs are kept."""


class Cursor(Protocol):
    """The state of one run, at fixed parameters."""

    @property
    def state(self) -> Array:
        """(n,): the current state. Writing to it sets the state, until the next step."""

    @property
    def outputs(self) -> Outputs | None:
        """The outputs after the last step, if a step computes them."""

    def step(self, inputs: Sequence[float], next_inputs: Sequence[float], number: int) -> bool:
        """Step on from step `number`. Return whether the new state is finite and in bounds."""

    def undo(self) -> None:
        """Bring back the state from before the last step, whatever that step returned."""

    def release(self) -> None:
        """Let the engine use it for another run. The caller must not touch it again."""


class Engine(Protocol):
    """A stepper that is ready to run. It may be shared by threads, and pickled."""

    def cursor(self, parameters: Array) -> Cursor:
        """Return a cursor for these physical parameters (P,). The caller sets its state."""

    def started(self, parameters: Array) -> Cursor | None:
        """Return a cursor at the learned start, if that is quick and needs no warning."""

    def rollout(
        self, parameters: Array, coefficients: Array | None, inputs: Array
    ) -> tuple[Array, bool]:
        """Return the states (batch, times, n) from step 0 on, and if all are finite and in bounds.

        The arguments are float64, in physical units, and may be broadcast views: `parameters`
        (batch, P), `inputs` (batch, times, m), and the initial `coefficients` (batch, rank) or
        None for the trained ones, or whole states (batch, n). Feed-through is left to the caller.
        Only the ramped inputs of the last row are used.
        """
