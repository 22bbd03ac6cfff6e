"""The input signals that the builder trains on."""

from collections.abc import Sequence

import numpy as np

from podstep.arrays import Array, Indices
from podstep_builder.study.tables import InputTable

SHARE_AT_AN_END = 0.3
SHARE_TOGETHER = 0.25


def random_steps(inputs: Sequence[InputTable], steps: int, rng: np.random.Generator) -> Array:
    """Return (steps + 1, inputs) of random levels, each kept for a random time.

    A run has a typical dwell time, from one step to the whole run, and its dwells scatter about
    that. Short ones show the fast response, and long ones the steady states that a controller
    will sit at. Levels favour the ends of a range, and some runs switch all inputs together, so
    that the corners of the ranges are reached too.
    """
    typical = float(steps) ** np.sqrt(rng.random())
    together = rng.random() < SHARE_TOGETHER
    shared = _segments(steps, typical, rng)
    signals = np.empty((steps + 1, len(inputs)))
    for k, table in enumerate(inputs):
        assert table.range is not None  # A study with a solver has checked this.
        segments = shared if together else _segments(steps, typical, rng)
        overshoot = SHARE_AT_AN_END / (1 - SHARE_AT_AN_END) / 2
        shares = rng.uniform(-overshoot, 1 + overshoot, segments[-1] + 1)
        signals[:, k] = np.interp(shares, (0, 1), table.range)[segments]
    return signals


def _segments(steps: int, typical: float, rng: np.random.Generator) -> Indices:
    """Return the number of the dwell that each of the steps + 1 samples falls in."""
    dwells = np.clip(np.rint(typical * rng.lognormal(-0.7, 1, steps + 1)), 1, steps + 1)
    return np.searchsorted(np.cumsum(dwells), np.arange(steps + 1), side="right")


def on_solver_steps(signals: Array, inputs: Sequence[InputTable], save_every: int) -> Array:
    """Return signals given at the saved times at all the solver's times, held or interpolated."""
    saved = np.arange(len(signals)) * save_every
    refined = np.repeat(signals, save_every, axis=0)[: saved[-1] + 1]
    for k, table in enumerate(inputs):
        if table.interpolation == "linear":
            refined[:, k] = np.interp(np.arange(len(refined)), saved, signals[:, k])
    return refined
