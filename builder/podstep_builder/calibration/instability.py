"""A check at the start of a run that the stepper's linear term does not grow at its parameters.

A fit can only search the ranges for unstable points, and among many parameters it may miss some.
"""

import numpy as np

from podstep.arrays import Array
from podstep.program import Expression, concatenate, constant, program_of
from podstep.program.operations import Add, Affine, Multiply, Operation, Port, Take
from podstep.stepper import Stepper
from podstep.surrogate import Description
from podstep.variables import ranges_of
from podstep_builder.calibration.coverage.naming import written

SEARCHABLE = 3
"""Among so few parameters a search leaves nothing out, and a start is spared the check."""
HORIZONS, MOST_SQUARINGS = 4, 12
MARGIN = 10.0
"""On how far a disturbance grows in so many horizons at the fitted runs' parameters."""
CEILING = 1e6
"""Powers are clipped here, so that float32 does not overflow."""
MOST_PROBES, MOST_STATES = 64, 256


def stability_check(
    about: Description, stepper: Stepper, fitted: Array
) -> tuple[dict[str, Expression], list[str]]:
    """Return the trust program's result, and a warning if it fails at a corner of the ranges.

    There is no check if none is needed, or if the system grows at the `fitted` parameters too.
    """
    n = stepper.state_size
    power = _linear_term(stepper) if n <= MOST_STATES else None
    if power is None or not power.operation.ports:
        return {}, []
    for _ in range(min((HORIZONS * about.horizon).bit_length(), MOST_SQUARINGS)):
        power = (power.matmul(power, n) * (1 / CEILING)).map("clip") * CEILING
    squares = (power * power).maximum()
    program = program_of(squares=squares)

    def at(points: Array) -> Array:
        rows = stepper.parameter_scaling(points[:MOST_PROBES])
        with np.errstate(all="ignore"):
            return np.array([program(parameters=row)["squares"][0] for row in rows])

    limit = MARGIN**2 * max(at(fitted).max(), 1.0)
    if not limit < CEILING:
        return {}, []
    ends = np.random.default_rng(0).integers(2, size=(MOST_PROBES, len(about.parameters)))
    corners = np.unique(np.take_along_axis(ranges_of(about.parameters), ends, axis=0), axis=0)
    warnings = [
        "The model is unstable in parts of the ranges, such as "
        f"{written([p.name for p in about.parameters], corner)}. A run there is flagged at its "
        "start. Add runs near that point."
        for corner in corners[at(corners) > limit][:1]
    ]
    # The exponential of a continuous model would be computed twice at each start.
    searched = stepper.continuous or np.count_nonzero(stepper.parameter_scaling.gain) <= SEARCHABLE
    return {} if searched and not warnings else {"instability": squares - limit}, warnings


def _linear_term(stepper: Stepper) -> Expression | None:
    """Return A(parameters), row after row, of `next_state = state @ A + all the rest`."""
    n, step = stepper.state_size, stepper.step_program
    terms: dict[Operation, Expression] = {}
    for x in step.operations:
        parts = []
        if isinstance(x, Port) and x.name == "state":
            parts = [constant(np.eye(n))]
        elif isinstance(x, Affine):
            parts = [terms[bias] for bias in x.operands[:1] if bias in terms]
            for row, weights in x.products:
                if row in terms and weights.hoisted:
                    matrix = Expression.of(weights)
                    whole = isinstance(row, Port)
                    parts.append(matrix if whole else terms[row].matmul(matrix, row.width))
        elif isinstance(x, Add):
            parts = [terms[y] for y in x.operands if y in terms]
        elif isinstance(x, Multiply):
            pairs = (x.operands, x.operands[::-1])
            parts = [
                terms[a] * Expression.of(b).repeated(n)
                for a, b in pairs
                if a in terms and b.hoisted
            ]
        elif isinstance(x, Take) and any(y in terms for y in x.operands):
            blocks = [terms.get(y) or constant(np.zeros(n * y.width)) for y in x.operands]
            ends = np.cumsum([block.width for block in blocks])
            rows = np.hstack(
                [part.reshape(n, -1) for part in np.split(np.arange(ends[-1]), ends[:-1])]
            )
            parts = [concatenate(blocks)[rows[:, x.indices].ravel()]]
        if parts:
            terms[x] = sum(parts[1:], parts[0])
    return terms.get(step.results["next_state"])
