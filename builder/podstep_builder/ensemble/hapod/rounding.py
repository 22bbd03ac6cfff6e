"""How coarsely numbers were rounded when they were saved, as told by the numbers themselves."""

from dataclasses import dataclass

import numpy as np

from podstep.arrays import Array

SAMPLE = 1024
PRINTED_DIGITS = range(6, 11)
"""Numbers with fewer digits than these are more likely exact than rounded."""
SOLVER_NOISE = 1e-14
"""What arithmetic in float64 leaves behind, relative to the value."""


@dataclass(frozen=True)
class Rounding:
    """To float32, to a number of printed digits, or to neither."""

    single: bool = False
    digits: int | None = None

    def spacing(self, values: Array) -> Array:
        """Return the distance from each value to the next that could have been saved."""
        sizes = np.abs(np.asarray(values, dtype=np.float64))
        spacing: Array = SOLVER_NOISE * sizes
        if self.single:
            spacing = np.ldexp(np.sign(sizes), np.frexp(sizes)[1] - 24)
        if self.digits is not None:
            spacing = np.maximum(spacing, _last_digit(sizes, self.digits))
        return spacing

    def explains(self, values: Array, others: Array) -> bool:
        """Tell whether rounding alone can account for the difference of two snapshots."""
        if np.array_equal(values, others):
            return True
        slack = 100 * SOLVER_NOISE * max(values.max(), -values.min())
        # A sample first, which settles the usual case of a real change.
        return all(
            np.all(np.abs(others[some] - values[some]) <= 2.5 * self.spacing(values[some]) + slack)
            for some in (slice(None, None, len(values) // SAMPLE + 1), slice(None))
        )


def find_rounding(values: Array) -> Rounding:
    """Return the coarsest rounding that leaves a sample of these values as it is."""
    sample = values[:: len(values) // SAMPLE + 1].astype(np.float64)
    sample = np.abs(sample[np.abs(sample) > 1e-30])
    if not sample.size:
        return Rounding()
    with np.errstate(over="ignore"):
        single = bool(np.all(sample.astype(np.float32) == sample))
    # Printed numbers may have been read into float32 since, which blurs all but six digits.
    blur = 6e-8 if single else 1e-15
    for digits in PRINTED_DIGITS[:1] if single else PRINTED_DIGITS:
        counts = sample / _last_digit(sample, digits)
        if np.all(np.abs(counts - np.rint(counts)) <= blur * counts):
            return Rounding(single, digits)
    return Rounding(single)


def rounding_noise(first: Array, later: Array, weights: Array) -> tuple[Rounding, float]:
    """Return how snapshots were rounded, and a bound on what that adds to `later - first`.

    The bound is on the squared norm of one row, where `weights` is the inner product's diagonal.
    """
    times = np.unique(np.linspace(0, len(later) - 1, 8).astype(int))
    stride = len(first) // SAMPLE + 1
    sample = later[times, ::stride]
    # An entry that keeps its value says nothing of the precision, and adds no noise.
    changed = sample != first[::stride]
    rounding = find_rounding(sample[changed])
    variances = rounding.spacing(sample) ** 2 / 12 * changed
    # A difference has the errors of two snapshots, and half as much again covers the sampling.
    return rounding, 3 * stride * float((variances @ weights[::stride]).mean())


def _last_digit(sizes: Array, digits: int) -> Array:
    with np.errstate(divide="ignore"):
        unit: Array = 10.0 ** (np.floor(np.log10(sizes)) + 1 - digits)
    return unit
