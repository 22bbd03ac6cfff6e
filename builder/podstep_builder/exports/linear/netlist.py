"""Sums and the operations of a readout, as SPICE elements. Each value is a node's voltage."""

from collections.abc import Sequence
from itertools import count

import numpy as np

from podstep.arrays import Array
from podstep.program import Program
from podstep.program import operations as op


class Netlist:
    """A growing list of elements. Linear ones are those that every SPICE has."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._numbers = count(1)

    def add(self, kind: str, *fields: str | float) -> str:
        """Add an element, and return its name."""
        name = f"{kind}{next(self._numbers)}"
        self.lines.append(" ".join([name, *map(_text, fields)]))
        return name

    def drive(self, node: str, sources: Sequence[str], weights: Array, constant: float) -> None:
        """Feed a node the current `constant + weights @ sources`."""
        for j in np.flatnonzero(weights).tolist():
            self.add("G", "0", node, sources[j], "0", weights[j])
        if constant:
            self.add("I", "0", node, "DC", constant)

    def summed(self, sources: Sequence[str], weights: Array, constant: float) -> str:
        """Return a node at the voltage `constant + weights @ sources`."""
        node = f"n{next(self._numbers)}"
        self.add("R", node, "0", 1.0)
        self.drive(node, sources, weights, constant)
        return node

    def buffered(self, value: str, node: str | None = None) -> str:
        """Hold a node at the value of an expression, whatever its load. Return its voltage."""
        node = node or f"n{next(self._numbers)}"
        if value.startswith("v("):
            self.add("E", node, "0", value[2:-1], "0", 1.0)
        else:
            self.add("B", node, "0", f"V={value}")
        return f"v({node})"

    def outputs(
        self, program: Program, sources: Sequence[str], matrix: Array, offset: Array
    ) -> list[str]:
        """Return an expression for each output, at the coefficients `offset + matrix @ sources`."""
        values: dict[op.Operation, list[str]] = {}
        for x in program.operations:
            if isinstance(x, op.Affine) and isinstance(x.operands[1], op.Port):
                bias, weights = x.operands[0].apply(), x.operands[2].apply().reshape(-1, x.width)
                rows = zip(weights.T @ matrix, bias + offset @ weights, strict=True)
                values[x] = [f"v({self.summed(sources, *row)})" for row in rows]
            elif isinstance(x, op.Constant):
                values[x] = [f"({_text(number)})" for number in x.values]
            elif not isinstance(x, op.Port):
                values[x] = self._translated(x, *(values[operand] for operand in x.operands))
        return values[program.results["outputs"]]

    def _translated(self, x: op.Operation, *operands: list[str]) -> list[str]:
        first = operands[0]
        match x:
            case op.Add() | op.Multiply():
                sign = "+" if isinstance(x, op.Add) else "*"
                return [f"({a}{sign}{b})" for a, b in zip(*operands, strict=True)]
            case op.Take():
                whole = [value for operand in operands for value in operand]
                return [whole[i] for i in x.indices]
            case op.Map(function="sqrt"):
                # Newton's method may pass below zero on its way.
                return [f"sqrt(abs({value}))" for value in first]
            case op.Maximum():
                return [self._reduced("max({},{})", first)]
            case op.Affine():
                terms = [[bias] for bias in first]
                for row, weights in zip(operands[1::2], operands[2::2], strict=True):
                    for k, weight in enumerate(weights):
                        terms[k % x.width].append(f"({row[k // x.width]}*{weight})")
                return [self._reduced("({}+{})", each) for each in terms]
        raise ValueError(f"{x} has no translation")

    def _reduced(self, form: str, values: Sequence[str]) -> str:
        """Combine values in pairs, with a node for each, since SPICE limits a line's length."""
        if len(values) == 1:
            return values[0]
        halves = values[: len(values) // 2], values[len(values) // 2 :]
        return self.buffered(form.format(*(self._reduced(form, half) for half in halves)))


def _text(field: str | float) -> str:
    return field if isinstance(field, str) else repr(float(field))
