"""The checks of the inputs as the program of a step, with what they remember between steps."""

from collections.abc import Sequence

import numpy as np

from podstep.program import Expression, Program, call, concatenate, constant, port, program_of
from podstep.replay.coverage import REMEMBERED_STEPS, watch_size
from podstep.stepper import Stepper
from podstep.surrogate import Surrogate
from podstep_builder.calibration.coverage.checks import Check, Now
from podstep_builder.calibration.coverage.probing import Steps

NO_DEPTH = 1e-20
"""A fading depth ends here, above the subnormal numbers on which processors are slow."""


def watching(checks: Sequence[Check], stepper: Stepper, steps: Steps) -> dict[str, Expression]:
    """Return the checks of a step, and the next watch."""
    m, p = len(stepper.input_scaling.gain), len(stepper.parameter_scaling.gain)
    kept = sorted({check.remembered for check in checks if check.remembered is not None})
    size = 1 + REMEMBERED_STEPS * (bool(kept) + len(kept))
    watch, inputs, entries = port("watch", size), port("inputs", m), np.eye(size)
    # After the depth come a 1 and the kept inputs, for each step. Matrices move them, since a
    # product is quicker in C than copying single numbers is.
    each = (size - 1) // REMEMBERED_STEPS
    earlier = np.zeros((size, REMEMBERED_STEPS, m))
    memory, known = constant(np.zeros(size)), constant([1.0])
    if kept:
        earlier[..., kept] = entries[:, 1:].reshape(size, REMEMBERED_STEPS, each)[..., 1:]
        memory = watch @ (np.eye(size, k=each) * (1 - entries[0])[:, None]) + entries[1]
        memory += inputs @ (np.eye(m)[:, kept] @ entries[2 : 1 + each])
        known = watch[size - each : size - each + 1]
    state = port("state", stepper.state_size)
    now, depths = Now(inputs, port("parameters", p), state, watch @ earlier.reshape(size, -1)), []
    for check in checks:
        depth = check.depth(now)
        depth = depth.maximum() if depth.width > 1 else depth
        depths.append(depth if check.remembered is None else depth * known)
    deepest = _deepest(watch[:1] * _fading(stepper, steps), depths)
    if not kept:
        return {"input_gaps": concatenate(depths), "next_watch": deepest}
    after = memory.computed() + deepest @ entries[:1]
    return {"input_gaps": concatenate(depths), "next_watch": after, "quiet_watch": memory}


def at_another_step(surrogate: Surrogate, ratio: float) -> Program | None:
    """Return the trust program for a step of `ratio` times its own.

    It remembers no inputs, since how they moved in training is known only for the old step.
    """
    program, size = surrogate.trust, watch_size(surrogate)
    if program is None:
        return None
    depth, ports = port("watch", 1), {"elapsed": port("elapsed", 1) * ratio}
    if size:
        ports["watch"] = concatenate([depth, constant(np.zeros(size - 1))])
    results = call(program, **ports)
    results.pop("quiet_watch", None)
    if size:
        # From a depth far greater than any gap's, a step shows the fading alone.
        given = {name: np.zeros(width) for name, width in program.ports.items()}
        fading = program(**given | {"watch": np.eye(size)[0] * 1e30})["next_watch"][0] / 1e30
        results["next_watch"] = _deepest(depth * float(fading**ratio), [results["input_gaps"]])
    return program_of(**results)


def _deepest(faded: Expression, depths: Sequence[Expression]) -> Expression:
    return concatenate([faded - NO_DEPTH, constant([0.0]), *depths]).maximum()


def _fading(stepper: Stepper, steps: Steps) -> float:
    """Return the share of a squared error that is left after a step, by the slowest mode."""
    k = len(steps.runs) // 2
    inputs = steps.inputs[k]
    slopes = stepper.jacobians(steps.states[k], steps.parameters[k], inputs, inputs, 0)[1]["state"]
    radius = np.abs(np.linalg.eigvals(slopes)).max()
    return float(np.clip(radius, 0.5, 1 - 0.25 / (2 + steps.numbers.max())) ** 2)
