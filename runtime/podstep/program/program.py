"""Operations in order, and their evaluation in numpy, which every back end is tested against."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property

from podstep.arrays import Array
from podstep.program.operations import Constant, Operation, Port

Known = dict[Operation, Array]
"""The values of operations that have been computed."""


@dataclass(frozen=True, eq=False)
class Program:
    """Named results, with all the operations that they need."""

    operations: tuple[Operation, ...]
    """Each comes after its operands."""
    results: Mapping[str, Operation]

    @staticmethod
    def of(results: Mapping[str, Operation]) -> "Program":
        return Program(in_order(results.values()), dict(results))

    def only(self, *names: str) -> "Program":
        """Return the part that these results need."""
        return Program.of({name: self.results[name] for name in names})

    def rewritten(self, change: Callable[[Operation], Operation]) -> "Program":
        """Return the program with each operation changed, after its operands have been."""
        new: dict[Operation, Operation] = {}
        for x in self.operations:
            operands = tuple(new[operand] for operand in x.operands)
            new[x] = change(x if operands == x.operands else replace(x, operands=operands))
        return Program.of({name: new[x] for name, x in self.results.items()})

    def merged(self) -> "Program":
        """Return the program with each common subexpression computed once."""
        seen: dict[object, Operation] = {}

        def shared(x: Operation) -> Operation:
            values = (getattr(x, field.name) for field in fields(x))
            key = ((v.shape, v.tobytes()) if hasattr(v, "dtype") else v for v in values)
            return seen.setdefault((type(x), *key), x)

        return self.rewritten(shared)

    @cached_property
    def ports(self) -> dict[str, int]:
        """The width of each port that is read."""
        return {x.name: x.width for x in self.operations if isinstance(x, Port)}

    @property
    def multiply_adds(self) -> int:
        """The work of one call, less that which is hoisted."""
        return sum(x.multiply_adds for x in self.operations if not x.hoisted)

    @property
    def stored_numbers(self) -> int:
        """How many weights and other numbers it holds."""
        arrays = [x for each in self.operations for x in vars(each).values() if hasattr(x, "dtype")]
        return sum(x.size for x in arrays if x.dtype.kind == "f")

    def frontier(self, early: Callable[[Operation], bool]) -> list[Operation]:
        """Return the `early` values that the other operations read, or that are results.

        They are all that must be kept of the early ones. Constants are left out.
        """
        read = [x for later in self.operations if not early(later) for x in later.operands]
        needed = dict.fromkeys([*read, *self.results.values()])
        return [x for x in needed if early(x) and not isinstance(x, Constant)]

    def after(self, known: Iterable[Operation]) -> "Program":
        """Return the rest of the program, once some of its values are known."""
        return Program(in_order(self.results.values(), known), self.results)

    def evaluate(self, ports: Mapping[str, Array]) -> Known:
        """Return the values that these ports decide, and that the rest of the program needs.

        The others go as soon as they are spent: an exponential has hundreds, each a matrix a run.
        """
        last = {operand: x for x in self.operations for operand in x.operands}
        kept, values = set(self.frontier(lambda x: x.ports <= ports.keys())), Known()
        for x in (x for x in self.operations if x.ports <= ports.keys()):
            values[x] = (
                ports[x.name] if type(x) is Port else x.apply(*map(values.__getitem__, x.operands))
            )
            for operand in set(x.operands) - kept:
                if last[operand] is x and operand.ports:
                    del values[operand]
        return values

    def update(self, values: Known, ports: Mapping[str, Array]) -> Known:
        """Compute each operation into `values`, which has any other that they need. Return it."""
        for x in self.operations:
            if type(x) is Port:
                values[x] = ports[x.name]
            else:
                values[x] = x.apply(*[values[operand] for operand in x.operands])
        return values

    def __call__(self, **ports: Array) -> dict[str, Array]:
        """Return the results. One that does not depend on a port lacks that port's batch axes."""
        values = self.update({}, ports)
        return {name: values[x] for name, x in self.results.items()}


def in_order(wanted: Iterable[Operation], given: Iterable[Operation] = ()) -> tuple[Operation, ...]:
    """Return all that `wanted` needs beyond the `given` values, each after its operands."""
    seen, order = set(given), []
    # Not by recursion: a matrix exponential alone is a chain of hundreds.
    stack = [(x, False) for x in reversed(list(wanted))]
    while stack:
        x, ready = stack.pop()
        if ready:
            order.append(x)
        elif x not in seen:
            seen.add(x)
            stack += [(x, True), *((operand, False) for operand in reversed(x.operands))]
    return tuple(order)
