"""Whether equations, and the steps taken by them, stay bounded for all parameters and inputs."""

from dataclasses import replace

import numpy as np

from podstep.arrays import Array
from podstep.program import Program, concatenate
from podstep_builder.fit.continuous.factors import evaluated
from podstep_builder.fit.continuous.products import bounded_state
from podstep_builder.fit.continuous.terms import Equations, Terms

MOST_SHIFT = 1.0
"""A mode that grows faster than by e in a step is an artefact of the fit, not an instability."""
NEUTRAL = 1e-9
"""A mode that is conserved grows by this much in a step from rounding alone."""
FAR = 1e12
"""So large a state that the bounded terms do not count."""


def growth_rate(equations: Equations, count: int) -> float:
    """Return the fastest growth of the linear part, at so many points of the ranges."""
    terms = equations.terms
    ports = _probes(terms, count if terms.coefficients.width > 1 else 1, 1)
    generators = np.tensordot(evaluated(terms.coefficients, ports), equations.operators, 1)
    return float(np.linalg.eigvals(generators).real.max())


def bounded(
    equations: Equations, growth: float, harmless: float, states: Array
) -> Equations | None:
    """Return much the same equations with a stable linear part, if there are any.

    A `harmless` rate of growth is simply removed. Nonlinear equations may need theirs, as a limit
    cycle does. They keep it as one more bounded term, so nothing changes near the given states.
    """
    terms, identity = equations.terms, np.eye(equations.rank)
    if growth <= 0:
        return equations
    if growth > harmless:
        if not terms.nonlinear.width or growth > MOST_SHIFT:
            return None
        growth *= 2
        nonlinear = concatenate([terms.nonlinear, bounded_state(states, equations.rank)])
        readout = np.vstack([equations.readout, growth * identity])
        equations = replace(equations, terms=replace(terms, nonlinear=nonlinear), readout=readout)
    operators = equations.operators.copy()
    operators[0] -= growth * identity
    return replace(equations, operators=operators)


def steps_are_stable(program: Program, terms: Terms) -> bool:
    """Tell whether an integrator that is not exact in the inputs keeps the equations' stability."""
    rank, step = program.results["next_state"].width, program.only("next_state")
    ports = {name: x[..., None, :] for name, x in _probes(terms, 4, 12).items()}
    moved = step(state=FAR * np.eye(rank), next_inputs=ports["inputs"], **ports)["next_state"] / FAR
    return bool(np.abs(np.linalg.eigvals(moved)).max() <= 1 + NEUTRAL)


def _probes(terms: Terms, runs: int, levels: int) -> dict[str, Array]:
    """Return ports (runs, levels, ...). Half of the values lie at the ends of their ranges."""
    rng, variables = np.random.default_rng(0), terms.variables
    shapes = {
        "parameters": (runs, 1, variables.first_input),
        "inputs": (runs, levels, len(variables.inputs.gain)),
    }
    return {name: rng.uniform(-2, 2, shape).clip(-1, 1) for name, shape in shapes.items()}
