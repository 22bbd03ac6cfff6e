"""What `templates/replay.js` needs to run a model: three programs, and the limits of trust."""

import json
from dataclasses import asdict
from typing import Any

import numpy as np

from podstep.bundle.programs import stored_program
from podstep.bundle.self_test import SelfTest
from podstep.program import Expression, Program, call, constant, port, program_of
from podstep.replay.trust import state_limits, trusted_range
from podstep.surrogate import Surrogate
from podstep_builder.exports.html.packing import packed


def replay_data(surrogate: Surrogate, self_test: SelfTest) -> dict[str, Any]:
    """Return JSON values."""
    about, stepper = surrogate.description, surrogate.stepper
    scalings = {"parameters": stepper.parameter_scaling, "inputs": stepper.input_scaling}
    return {
        "programs": {name: _stored(program) for name, program in _programs(surrogate).items()},
        "scalings": {kind: _listed(scaling) for kind, scaling in scalings.items()},
        "ranges": {kind: [*map(trusted_range, getattr(about, kind))] for kind in scalings},
        "gaps": {kind: [g.finding for g in about.gaps if g.kind == kind] for kind in scalings},
        "stateLimits": state_limits(surrogate).tolist(),
        "selfTest": _listed(self_test),
        "dt": about.dt,
        "startTime": about.start_time,
        "timeUnit": about.time_unit,
        "horizon": about.horizon,
        "trustedSteps": about.trusted_steps,
        "needsInitial": about.needs_initial,
    }


def _programs(surrogate: Surrogate) -> dict[str, Program]:
    """Return what starts a run, what reads it at one time, and what takes a step."""
    program, rank = surrogate.stepper.program, surrogate.stepper.rank
    own, nothing = call(program), constant([])
    state = own.get("fed_state", port("state", surrogate.stepper.state_size))
    trust = call(surrogate.trust, state=state) if surrogate.trust else dict[str, Expression]()
    watch = trust.get("next_watch", nothing)
    return {
        "start": program_of(
            state=call(program, coefficients=own["learned_start"])["initial_state"],
            watch=constant(np.zeros(watch.width)),
            gaps=trust.get("parameter_gaps", nothing),
            instability=trust.get("instability", nothing),
        ),
        "read": program_of(
            state=state,
            coefficients=state[:rank],
            outputs=call(surrogate.readout.program, coefficients=state[:rank])["outputs"],
            bands=trust.get("bands", nothing),
        ),
        "step": program_of(
            state=own["next_state"], watch=watch, gaps=trust.get("input_gaps", nothing)
        ),
    }


def _stored(program: Program) -> dict[str, Any]:
    text, arrays = stored_program("", program)
    return {
        **json.loads(text),
        "numbers": packed(arrays["/numbers"], "f8"),
        "indices": packed(arrays["/indices"], "i4"),
        "widths": [x.width for x in program.operations],
        "hoisted": [x.hoisted for x in program.operations],
    }


def _listed(record: Any) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in asdict(record).items()}
