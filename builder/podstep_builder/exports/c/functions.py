"""The C functions that are translated from programs. The templates call them.

To add one, add it to `model_functions`. It becomes

    static void NAME(real *RESULT, ..., const real *PORT, ..., const real *hoisted);

but that the port "step" is an `int64_t`. Each array must have room for SPARE more numbers, which
in a port must have been set. No result may overlap a port.
"""

from dataclasses import dataclass

from podstep.program import Program, call, concatenate, port, program_of
from podstep.program.operations import Add, Affine, MatMul, Port
from podstep.program.tangent import tangent
from podstep.surrogate import Surrogate

STEP_PORTS = ("state", "inputs", "next_inputs", "step")
BLOCK = 8
"""Steps. So many rows of a product fill the registers."""


@dataclass(frozen=True, eq=False)
class CFunction:
    """A program's results, as a C function."""

    name: str
    meaning: str
    program: Program
    ports: tuple[str, ...]
    """Its arguments, in order. The program need not read them all."""
    hot: bool = True
    """If so, it is inlined and unrolled, and its hoisted values are kept in the simulation.
    Otherwise it computes any that are not kept from "parameters", which must be among its ports."""
    abreast: bool = False
    """Whether there is a NAME_abreast too, which has a run in each lane of its arrays."""
    unit: str = ""
    """A port that is 1 in the place "entry" + k, and 0 elsewhere, for TOGETHER directions k.
    It and the result are then arrays of pointers."""
    pitch: str = ""
    """If the result is a product of matrices, the entries that each of its rows is to fill."""

    @property
    def each(self) -> str:
        """What follows the name of an array that every direction has."""
        return "[k]" * bool(self.unit)


def model_functions(surrogate: Surrogate) -> list[CFunction]:
    stepper = surrogate.stepper
    only, coefficients = stepper.program.only, port("state", stepper.state_size)[: stepper.rank]
    learned, initial = only("learned_start"), only("initial_state")
    functions = [
        CFunction("learned", "The learned initial coefficients", learned, ("parameters",), False),
        CFunction("begin", "The initial state", initial, ("coefficients", "parameters"), False),
        CFunction("advance", "The next state", stepper.step_program, STEP_PORTS, abreast=True),
    ]
    functions += [] if stepper.feeds_through else _blocked_functions(stepper.step_program)
    if surrogate.description.outputs:
        program = program_of(outputs=surrogate.readout.written(coefficients))
        functions.append(CFunction("measure", "The outputs", program, ("state",), abreast=True))
        if not surrogate.readout.is_linear:
            moved, ports = tangent(program, ["state"]).only("d_outputs"), ("state", "d_state")
            functions.append(CFunction("sway", "How far the outputs move", moved, ports, False))
    if stepper.feeds_through:
        fed, ports = only("fed_state"), ("state", "inputs")
        moved = tangent(fed, ports).only("d_fed_state")
        functions += [
            CFunction("apply_inputs", "The state with these inputs applied", fed, ports),
            CFunction(
                "carry_applied", "How far that moves", moved, (*ports, "d_state", "d_inputs")
            ),
        ]
    return functions + _trust_functions(surrogate.trust or Program.of({}))


def _blocked_functions(step: Program) -> list[CFunction]:
    """Return the step in three parts, if most of it is one product that the state is not in.

    A batch takes that product for several steps at once, and so loads each weight once for all.
    """
    products = [
        (x, row, weights)
        for x in step.operations
        if isinstance(x, Affine)
        for row, weights in x.products
        if weights.hoisted and not row.hoisted and "state" not in row.ports
        if 2 * weights.width > step.multiply_adds
    ]
    if not products:
        return []
    ((whole, row, weights),) = products
    others = [y for pair in whole.products if pair != (row, weights) for y in pair]
    bias = Add((whole.operands[0], Port((), "forced", whole.width)))
    rest = Affine((bias, *others)) if others else bias
    signals, pitch = Port((), "signals", BLOCK * row.width), f"ROOM({whole.width})"
    block = Program.of({"forced": MatMul((signals, weights), row.width)})
    return [
        CFunction("collect", "What drives a step", Program.of({"row": row}), STEP_PORTS[1:]),
        CFunction("force", "Its effect in a block of steps", block, ("signals",), pitch=pitch),
        CFunction(
            "advance_forced",
            "The next state, given that effect",
            step.rewritten(lambda x: rest if x is whole else x),
            (*STEP_PORTS, "forced"),
        ),
    ]


def _trust_functions(trust: Program) -> list[CFunction]:
    stepping, standing = ("state", "inputs", "watch"), ("state", "parameters", "watch", "elapsed")
    forms = {
        "parameter_gaps": ("sound_parameters", "How deep in each gap", ("parameters",), False),
        "instability": ("sound_growth", "Above 0 if the step grows", ("parameters",), False),
        "input_gaps": ("sound_inputs", "How deep in each gap", stepping, True),
        "next_watch": ("remember", "The next watch", stepping, True),
        "quiet_watch": ("remember_inputs", "The same outside all gaps", stepping, True),
        "bands": ("widths", "The bands", standing, False),
    }
    return [
        CFunction(
            name, meaning, trust.only(result), ports, hot, abreast=hot and result != "quiet_watch"
        )
        for result, (name, meaning, ports, hot) in forms.items()
        if result in trust.results
    ]


def equation_functions(surrogate: Surrogate) -> list[CFunction]:
    """Return those that equations.c calls. The rate is for each step."""
    stepper, ports = surrogate.stepper, ("state", "inputs")
    results = call(stepper.program)
    state = results.get("fed_state", port("state", stepper.state_size))
    outputs = surrogate.readout.written(state[: stepper.rank])
    moved = tangent(program_of(both=concatenate([results["rate"], outputs])), ports).only("d_both")
    return [
        CFunction("drift", "The rate of the state", stepper.program.only("rate"), ports),
        CFunction(
            "veer", "How far it and the outputs move", moved, (*ports, "d_state", "d_inputs")
        ),
    ]
