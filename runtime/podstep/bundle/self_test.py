"""A short run with known results, which every back end must reproduce."""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array


@dataclass(frozen=True, eq=False)
class SelfTest:
    """A run from the trained initial state, computed in float64 by the plain definition."""

    parameters: Array
    """(P,)"""
    inputs: Array
    """(times, m): step k goes from row k to row k + 1."""
    states: Array
    """(times, n)"""
    outputs: Array
    """(times, outputs)"""
    tolerance: float
    """The largest error allowed in a state, as a fraction of the largest value in `states`."""

    def error(self, states: Array) -> float:
        """Return the error of these states, to be compared with `tolerance`."""
        return float(np.abs(states - self.states).max() / (np.abs(self.states).max() or 1.0))
