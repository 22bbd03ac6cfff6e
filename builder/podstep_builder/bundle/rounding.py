"""What float32 does to the physical values that pass in and out of a model.

The Python runtime removes offsets in float64, so a measured error does not show it. `stepper.onnx`,
the C and the FMU take and give values such as 101325.3 in the model's own precision.
"""

from collections.abc import Iterator

import numpy as np

from podstep.surrogate import Surrogate


def float32_loss(surrogate: Surrogate, allowed: float) -> str | None:
    """Name the variable that float32 rounds most, if by more than this share of its variation."""
    losses = [
        (_spacing(size) / span, subject, size, span)
        for subject, size, span in _variations(surrogate)
        if span > 0
    ]
    share, subject, size, span = max(losses, default=(0.0, "", 0.0, 0.0))
    if share <= allowed:
        return None
    return (
        f"{subject} varies by about {span:.2g} near {size:.7g}, where float32 numbers are "
        f"{_spacing(size):.2g} apart"
    )


def _variations(surrogate: Surrogate) -> Iterator[tuple[str, float, float]]:
    """Yield each variable's name in a message, its size, and how far it moves."""
    d, space = surrogate.description, surrogate.space
    given = [("parameter", p) for p in d.parameters] + [("input", u) for u in d.inputs]
    for kind, v in given:
        yield f"the {kind} {v.name!r}", max(-v.minimum, v.maximum), v.maximum - v.minimum
    if space is not None:
        # The bounds lie about twice as far apart as the extremes of training.
        spans = np.ptp(surrogate.state_bounds, axis=0)[: surrogate.stepper.rank] / 2
        for field in d.fields:
            modes, size = space.basis[field.rows], np.nanmax(np.abs(space.reference[field.rows]))
            peaks = np.maximum(modes.max(axis=0), -modes.min(axis=0))
            span = (peaks[peaks > 0] * spans[peaks > 0]).max(initial=0)
            yield f"the field {field.name!r}", float(size), float(span)
    elif d.outputs:
        # One output may rightly stand still, as a conserved mean does. So the liveliest is judged.
        sizes = {y: max(-y.minimum, y.maximum) for y in d.outputs}
        y = max(sizes, key=lambda y: (y.maximum - y.minimum) / _spacing(sizes[y]))
        yield f"the output {y.name!r}", sizes[y], y.maximum - y.minimum


def _spacing(size: float) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(np.spacing(np.float32(size)), nan=np.inf))
