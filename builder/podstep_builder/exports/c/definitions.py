"""Define functions in C, with what they keep between calls and with the derivatives of a step."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from podstep.program import Program
from podstep.program.operations import Map, MatMul, Port
from podstep.program.tangent import tangent
from podstep_builder.exports.c.functions import STEP_PORTS, CFunction
from podstep_builder.exports.c.storage import Address, Arrangement, Tables, columns_read, lay_out
from podstep_builder.exports.c.translation import Body


@dataclass
class Code:
    """All the functions, as C."""

    precision: str
    stores: Mapping[str, Arrangement]
    """The arrays that functions share: "hoisted" for a run, and "slopes" for a step."""
    tables: Tables = field(default_factory=Tables)
    definitions: dict[str, str] = field(default_factory=dict)
    stack: dict[str, int] = field(default_factory=dict)
    """The numbers in each function's own arrays, for each lane."""

    def define(self, f: CFunction, *given: str, fills: str = "", laned: bool = False) -> None:
        """Add a function that reads the `given` stores, and writes its results or `fills` one."""
        name, results, columns = (
            f.name + "_abreast" * laned,
            f.program.results,
            columns_read(f.program),
        )
        known = {
            x: replace(at, laned=laned, array="shifted" if at.columns and not laned else store)
            for store in given
            for x, at in self.stores[store].places.items()
            if f.hot or not at.columns or at.columns == columns.get(x)
        }
        ports = [x for x in f.program.operations if isinstance(x, Port) and x.name in f.ports]
        known |= {x: Address(x.name + f.each, 0, laned) for x in ports}
        if fills:
            places = self.stores[fills].places.items()
            targets = [(x, replace(at, array="shifted") if at.columns else at) for x, at in places]
            outputs = {fills: self.stores[fills].length}
        else:
            names = list(results) if len(results) > 1 else ["result"]
            targets = [
                (x, Address(n + f.each, 0, laned, f.pitch))
                for n, x in zip(names, results.values(), strict=True)
            ]
            outputs = {at.array: x.width for x, at in targets}
        body = Body(f, name, targets, known, laned, self.tables, self.precision)
        if fills == "hoisted":  # All of it is checked, so nothing may be left in unused lanes.
            end = max((at.offset + x.width for x, at in targets if not at.columns), default=1)
            body.lines.append(f"memset(hoisted + {end}, 0, SPARE * sizeof(real));")
        cleared = [
            n
            for n in outputs
            if fills == "slopes" or (n in body.ragged and not fills and not laned)
        ]
        opening = [f"memset({n}, 0, ({outputs[n]} + SPARE) * sizeof(real));" for n in cleared]
        self.definitions[name] = _text(f, body, list(outputs), [*f.ports, *given], opening)
        self.stack[name] = sum(body.scratch.widths.values())


def translate(functions: Sequence[CFunction], step: Program, precision: str) -> Code:
    """Return the functions, with `hoist` for their hoisted values, and the derivatives of `step`.

    `touch` evaluates a step into `slopes`, which the functions called `carry_...` read.
    """

    def carry(name: str, *moved: str) -> CFunction:
        program, ports = tangent(step, moved).only("d_next_state"), tuple(f"d_{p}" for p in moved)
        return CFunction(f"carry_{name}", f"How the next state follows the {name}", program, ports)

    by_state, by_parameters = carry("state", "state"), carry("parameters", "parameters")
    # A run keeps what the derivative of a polynomial reads. That of an exponential reads hundreds
    # of matrices, and that of a root may be infinite where the step is not.
    polynomial = not any(isinstance(x, MatMul | Map) and x.hoisted for x in step.operations)
    derived = [
        by_state,
        replace(by_state, name="carry_entries", ports=("d_state", "entry"), unit="d_state"),
        carry("inputs", "inputs", "next_inputs"),
        replace(by_parameters, ports=("parameters", "d_parameters"), hot=polynomial),
    ]
    merged = _merged([*functions, *derived])
    functions, derived = merged[: len(functions)], merged[len(functions) :]
    settled = {*STEP_PORTS, "parameters"}
    early = [x for f in derived for x in f.program.frontier(lambda x: x.ports <= settled)]
    slopes = lay_out("slopes", [x for x in early if not x.hoisted])
    touch = CFunction("touch", "What a step's derivatives share", _of(slopes), STEP_PORTS)
    hot = _union([touch, *(f for f in merged if f.hot)])
    kept = hot.frontier(lambda x: x.hoisted)
    hoisted = lay_out("hoisted", kept, columns_read(hot.after(kept)), precision)

    code = Code(precision, {"hoisted": hoisted, "slopes": slopes})
    meaning = "All that is kept of the parameters"
    code.define(CFunction("hoist", meaning, _of(hoisted), ("parameters",), False), fills="hoisted")
    for f in functions:
        for laned in (False, True)[: 1 + f.abreast]:
            code.define(f, "hoisted", laned=laned)
    code.define(touch, "hoisted", fills="slopes")
    for f in derived:
        code.define(f, "slopes", "hoisted")
    return code


def _of(layout: Arrangement) -> Program:
    return Program.of({str(i): x for i, x in enumerate(layout.places)})


def _union(functions: Sequence[CFunction]) -> Program:
    return Program.of({f"{f.name} {n}": x for f in functions for n, x in f.program.results.items()})


def _merged(functions: Sequence[CFunction]) -> list[CFunction]:
    """Return the functions with common subexpressions shared, so that none is kept twice."""
    results = _union(functions).merged().results
    return [
        replace(f, program=Program.of({n: results[f"{f.name} {n}"] for n in f.program.results}))
        for f in functions
    ]


def _text(
    f: CFunction, body: Body, outputs: list[str], ports: list[str], opening: list[str]
) -> str:
    room = "ROOM({})" if f.each else "{}"
    lines = [
        f"real {at}[{room.format(at.numbers(width) + ' + SPARE' * (not at.laned))}] ALIGNED"
        f"{' = {0}' * (at.array in body.ragged and not at.laned)};".replace("[k]", "[TOGETHER]")
        for at, width in body.scratch.widths.items()
    ]
    words = set(re.findall(r"\w+", " ".join(body.lines)))
    if "shifted" in words:
        lines.append(f"{'const ' * ('hoisted' in ports)}real *shifted = hoisted + (int)hoisted[0];")
    lines += [""] * bool(lines)
    if unused := [f"(void){p}" for p in (*outputs, *ports) if p.removesuffix("[k]") not in words]:
        lines.append(", ".join(unused) + ";")
    types = {"step": "int64_t ", "entry": "int "}
    types |= {f.unit: "const real **"}
    arguments = [f"real *{n.replace('[k]', '[]')}" for n in outputs]
    arguments += [types.get(p, "const real *") + p for p in ports]
    statements = [
        "EVERY(k) " * bool(f.each and not line.startswith("add_products")) + line
        for line in [*opening, *body.lines]
    ]
    text = (
        f"/* {f.meaning}{', with a run in each lane' * bool(body.lanes)}. */\n"
        f"{'KERNEL' if f.hot else 'APART'} void {body.name}({', '.join(arguments)})\n{{\n"
        + "".join(f"    {line}".rstrip() + "\n" for line in [*lines, *statements])
        + "}"
    )
    return f"#if LANES > 1\n{text}\n#endif" if body.lanes else text
