"""How much memory the generated C takes."""

import numpy as np

from podstep.replay.coverage import watch_size
from podstep.surrogate import Surrogate
from podstep_builder.exports.c.definitions import Code
from podstep_builder.exports.c.storage import VECTOR_BYTES

_MOST_LANE_BYTES = 96 * 1024
"""Of stack for a batch. A thread may have as little as 128 KiB."""
_CACHE_BYTES = 40 * 1024
"""Where most weights are a run's own, lanes pay only while those stay in the first cache."""


def sizes_of(surrogate: Surrogate, code: Code) -> dict[str, int]:
    """Return the lengths of the arrays of a simulation, and its needs in bytes."""
    stepper, d = surrogate.stepper, surrogate.description
    size = np.dtype(d.precision).itemsize
    lanes, hoisted = VECTOR_BYTES // size, code.stores["hoisted"]
    # Just enough for the widest vector to be loaded from the last entry that counts.
    lengths = {
        "state": -(-stepper.state_size * size // 32) * 32 // size,
        "parameters": max(len(d.parameters), 1),
        "hoisted": hoisted.length + (lanes - 1) * (1 + bool(hoisted.matrices)),
    }
    watch = watch_size(surrogate)
    lengths["watch_room"] = -(-watch // lanes) * lanes + lanes * bool(watch)
    working = code.stack["advance"] + 2 * len(d.inputs) + stepper.state_size
    sim = -(-(8 + size * sum(lengths.values()) + 4) // 8) * 8
    stack = size * (working + stepper.state_size) + 256
    unknowns = stepper.state_size + len(d.parameters)
    observed = {
        "inputs": max(len(d.inputs), 1),
        "outputs": max(len(d.outputs), 1),
        "factor": unknowns * (unknowns + 1) // 2,
    }
    own = 1 + lengths["parameters"] + observed["outputs"] + sum(observed.values())
    tangent = code.stores["slopes"].length + lengths["parameters"] * stepper.state_size
    tangent += max(code.stack[name] for name in ("touch", "carry_state", "carry_parameters"))
    start = max(code.stack[name] for name in ("hoist", "learned", "begin"))
    laned = sum(numbers for name, numbers in code.stack.items() if name.endswith("_abreast"))
    lane = size * (
        laned + 2 * len(d.inputs) + len(d.outputs) + 2 * stepper.state_size + hoisted.length
    )
    own_weights = 2 * hoisted.length > stepper.step_program.multiply_adds
    return lengths | {
        **observed,
        "watch": watch,
        "sim": sim,
        "stack": stack,
        "observer": sim + -(-size * own // 8) * 8,
        "start_stack": size * (start + 2 * stepper.state_size) + 256,
        "observer_stack": stack + size * (observed["factor"] + max(tangent, start)),
        "steady_stack": stack + sim + size * (2 * stepper.state_size**2 + max(tangent, start)),
        "lane": lane,
        "lanes": min(lane * lanes, _MOST_LANE_BYTES),
        "most_lanes": _CACHE_BYTES if own_weights else _MOST_LANE_BYTES,
    }
