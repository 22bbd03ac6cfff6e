"""A check for a gap in the inputs. The same code judges training steps and writes the program."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from podstep.arrays import Array, Indices, Mask
from podstep.program import concatenate
from podstep.replay.coverage import REMEMBERED_STEPS
from podstep.surrogate import Gap
from podstep_builder.calibration.coverage.relations import Relations


@dataclass(frozen=True, eq=False)
class Now:
    """What a check reads, scaled: arrays with a row for each step, or the ports of a program."""

    inputs: Any
    parameters: Any
    state: Any
    earlier: Any
    """The remembered inputs end to end, the latest first."""

    @property
    def count(self) -> int:
        """The number of inputs."""
        return int(getattr(self.inputs, "width", None) or self.inputs.shape[-1])

    def __getitem__(self, rows: Indices | Mask) -> "Now":
        return Now(*(column[rows] for column in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Check:
    gap: Gap
    depth: Callable[[Now], Any]
    """(..., any), of which one is above 0 in the gap. It is about 1 in the middle of it."""
    remembered: int | None = None
    """The input whose earlier values it reads."""


def relation_check(
    found: Relations, features: Callable[[Now], Any], finding: str, remedy: str
) -> Check:
    return Check(Gap("inputs", finding, remedy), lambda now: found.depth(features(now)))


def with_products(left: Array, right: Array, now: Now) -> Any:
    """Return the inputs and the parameters, and then products of those that the matrices pick."""
    plain = concatenate([now.inputs, now.parameters])
    return concatenate([plain, (plain @ left) * (plain @ right)]) if left.size else plain


def course_of(i: int, now: Now) -> Any:
    """Return one input, and its remembered values."""
    picks = np.eye(now.count * (1 + REMEMBERED_STEPS))[:, i :: now.count]
    return now.inputs @ picks[: now.count] + now.earlier @ picks[now.count :]
