"""The C functions that are translated from programs. The templates call them.

To add one, add it to `model_functions`. It becomes

    static void NAME(real *RESULT, ..., const real *PORT, ..., const real *hoisted);

but that the port "step" is an `int64_t`. Each array must have room for SPARE more numbers, which
in a port must have been set. No result may overlap a port.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from podstep.program import Program, call, concatenate, port, program_of
from podstep.program.operations import Operation, Port
from podstep.program.tangent import tangent
from podstep.surrogate import Surrogate
from podstep_builder.exports.c.literals import CArray
from podstep_builder.exports.c.storage import Place, Tables, packed
from podstep_builder.exports.c.translation import Body

STEP_PORTS = ("state", "inputs", "next_inputs", "step")


@dataclass(frozen=True, eq=False)
class Function:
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


@dataclass(frozen=True, eq=False)
class Code:
    """All the functions, as C."""

    definitions: Mapping[str, str]
    tables: Sequence[CArray]
    lengths: Mapping[str, int]
    """Of the arrays "hoisted" and "slopes"."""
    stack: Mapping[str, int]
    """The numbers in each function's own arrays, for each lane."""


def model_functions(surrogate: Surrogate) -> list[Function]:
    stepper = surrogate.stepper
    only, coefficients = stepper.program.only, port("state", stepper.state_size)[: stepper.rank]
    learned, initial = only("learned_start"), only("initial_state")
    functions = [
        Function("learned", "The learned initial coefficients", learned, ("parameters",), False),
        Function("begin", "The initial state", initial, ("coefficients", "parameters"), False),
        Function("advance", "The next state", stepper.step_program, STEP_PORTS, abreast=True),
    ]
    if surrogate.description.outputs:
        program = program_of(outputs=surrogate.readout.written(coefficients))
        functions.append(Function("measure", "The outputs", program, ("state",), abreast=True))
        if not surrogate.readout.is_linear:
            moved, ports = tangent(program, ["state"]).only("d_outputs"), ("state", "d_state")
            functions.append(Function("sway", "How far the outputs move", moved, ports, False))
    if stepper.feeds_through:
        fed, ports = only("fed_state"), ("state", "inputs")
        moved = tangent(fed, ports).only("d_fed_state")
        functions += [
            Function("apply_inputs", "The state with these inputs applied", fed, ports),
            Function("carry_applied", "How far that moves", moved, (*ports, "d_state", "d_inputs")),
        ]
    return functions + _trust_functions(surrogate.trust or Program.of({}))


def _trust_functions(trust: Program) -> list[Function]:
    stepping, standing = ("state", "inputs", "watch"), ("state", "parameters", "watch", "elapsed")
    forms = {
        "parameter_gaps": ("sound_parameters", "How deep in each gap", ("parameters",), False),
        "instability": ("sound_growth", "Above 0 if the step grows", ("parameters",), False),
        "input_gaps": ("sound_inputs", "How deep in each gap", stepping, True),
        "next_watch": ("remember", "The next watch", stepping, True),
        "bands": ("widths", "The bands", standing, False),
    }
    return [
        Function(name, meaning, trust.only(result), ports, hot)
        for result, (name, meaning, ports, hot) in forms.items()
        if result in trust.results
    ]


def equation_functions(surrogate: Surrogate) -> list[Function]:
    """Return those that equations.c calls. The rate is for each step."""
    stepper, ports = surrogate.stepper, ("state", "inputs")
    results = call(stepper.program)
    state = results.get("fed_state", port("state", stepper.state_size))
    outputs = surrogate.readout.written(state[: stepper.rank])
    moved = tangent(program_of(both=concatenate([results["rate"], outputs])), ports).only("d_both")
    return [
        Function("drift", "The rate of the state", stepper.program.only("rate"), ports),
        Function("veer", "How far it and the outputs move", moved, (*ports, "d_state", "d_inputs")),
    ]


def translate(functions: Sequence[Function], step: Program, precision: str) -> Code:
    """Return the functions, with `hoist` for their hoisted values, and the derivatives of `step`.

    `touch` evaluates a step into `slopes`, which `carry` and `carry_parameters` read.
    """
    moved, with_parameters = STEP_PORTS[:3], ("parameters", "d_parameters")
    carry = tangent(step, moved).only("d_next_state")
    carry_parameters = tangent(step, ["parameters"]).only("d_next_state")
    derived = [
        Function("carry", "How far the next state moves", carry, tuple(f"d_{p}" for p in moved)),
        Function("carry_parameters", "The same", carry_parameters, with_parameters, hot=False),
    ]
    settled = {*STEP_PORTS, "parameters"}
    early = [x for f in derived for x in f.program.frontier(lambda x: x.ports <= settled)]
    slopes = packed("slopes", [x for x in early if not x.hoisted])
    touched = Program.of({str(i): x for i, x in enumerate(slopes)})
    programs = [touched, *(f.program for f in (*functions, *derived) if f.hot)]
    hoisted = packed("hoisted", [x for p in programs for x in p.frontier(lambda x: x.hoisted)])
    tables, definitions, stack = Tables(), {}, {}

    def define(f: Function, *given: str, fills: str = "", laned: bool = False) -> None:
        name, stores = f.name + "_abreast" * laned, {"hoisted": hoisted, "slopes": slopes}
        known = {x: replace(at, laned=laned) for s in given for x, at in stores[s].items()}
        needed = [*f.program.operations, *f.program.results.values()]
        known |= {
            x: Place(x.name, 0, laned) for x in needed if isinstance(x, Port) and x.name in f.ports
        }
        several = len(f.program.results) > 1
        results = [
            (x, Place(n if several else "result", 0, laned)) for n, x in f.program.results.items()
        ]
        results = list(stores[fills].items()) if fills else results
        lanes = {"parameters", *f.ports} - {"step"} if laned else set()
        body = Body(name, results, known, lanes, f.hot, tables, precision)
        outputs = (
            {fills: _length(stores[fills])} if fills else {at.array: x.width for x, at in results}
        )
        definitions[name] = _definition(f, body, outputs, given, bool(fills))
        stack[name] = sum(body.scratch.widths.values())

    kept = Program.of({str(i): x for i, x in enumerate(hoisted)})
    define(
        Function("hoist", "All that is kept of the parameters", kept, ("parameters",), False),
        fills="hoisted",
    )
    for f in functions:
        for laned in (False, True)[: 1 + f.abreast]:
            define(f, "hoisted", laned=laned)
    define(
        Function("touch", "What a step's derivatives share", touched, STEP_PORTS),
        "hoisted",
        fills="slopes",
    )
    for f in derived:
        define(f, "slopes", "hoisted")
    lengths = {"hoisted": _length(hoisted), "slopes": _length(slopes)}
    return Code(definitions, list(tables.arrays.values()), lengths, stack)


def _length(store: Mapping[Operation, Place]) -> int:
    return max(sum(x.width for x in store), 1)


def _definition(
    f: Function, body: Body, outputs: Mapping[str, int], stores: Sequence[str], whole: bool
) -> str:
    abreast, text = bool(body.lanes), "\n".join(body.lines)
    arguments = [f"real *{name}" for name in outputs]
    arguments += [
        "int64_t step" if p == "step" else f"const real *{p}" for p in (*f.ports, *stores)
    ]
    lines = [
        f"real {at}[{at.numbers(width)}{' + SPARE' * (not at.laned)}] ALIGNED"
        f"{' = {0}' * (at.array in body.ragged and not at.laned)};"
        for at, width in body.scratch.widths.items()
    ]
    lines += [""] * bool(lines)
    if unused := [p for p in (*f.ports, *stores) if not re.search(rf"\b{p}\b", text)]:
        lines.append(", ".join(f"(void){p}" for p in unused) + ";")
    for name, width in outputs.items():
        if whole or (name in body.ragged and not abreast):
            lines.append(f"memset({name}, 0, ({width} + SPARE) * sizeof(real));")
    meaning, kind = (
        f.meaning + ", with a run in each lane" * abreast,
        "KERNEL" if f.hot else "APART",
    )
    head = f"/* {meaning}. */\n{kind} void {body.name}({', '.join(arguments)})"
    inside = "".join(f"    {line}".rstrip() + "\n" for line in [*lines, *body.lines])
    return (
        f"#if LANES > 1\n{head}\n{{\n{inside}}}\n#endif" if abreast else f"{head}\n{{\n{inside}}}"
    )
