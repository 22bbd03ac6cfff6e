"""Derivatives, written once: forward-mode differentiation of a program into another program."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np

from podstep.program.expressions import Expression, constant
from podstep.program.operations import (
    Add,
    Affine,
    Constant,
    Function,
    Map,
    MatMul,
    Maximum,
    Multiply,
    Operation,
    Port,
    Take,
)
from podstep.program.program import Program

_SLOPES: Mapping[Function, Callable[[Expression, Expression], Expression]] = {
    "tanh": lambda x, y: 1 - y * y,
    "elu": lambda x, y: 1 - (-y).map("relu"),
    "relu": lambda x, y: x.map("heaviside"),
    "clip": lambda x, y: (1 - x * x).map("heaviside"),
    "heaviside": lambda x, y: constant(np.zeros(x.width)),
    "exp": lambda x, y: y,
    "log": lambda x, y: x.map("reciprocal"),
    "reciprocal": lambda x, y: -(y * y),
    "sqrt": lambda x, y: 0.5 * y.map("reciprocal"),
}
"""From the argument x and the value y of each function."""


def tangent(program: Program, moved: Collection[str]) -> Program:
    """Return the program of how far each result moves when the ports named in `moved` do.

    For each such port NAME it has one more, "d_NAME", and for each result one more, "d_RESULT".
    It shares the operations of `program`. The new ones that depend on a "d_" port are linear in it.
    """
    moves: dict[Operation, Operation] = {}
    for x in program.operations:
        if isinstance(x, Port) and x.name in moved:
            moves[x] = Port((), f"d_{x.name}", x.width)
        elif any(operand in moves for operand in x.operands):
            moves[x] = _move(x, moves)
    derived = {f"d_{name}": moves.get(x) or _zeros(x) for name, x in program.results.items()}
    return Program.of({**program.results, **derived})


def _move(x: Operation, moves: Mapping[Operation, Operation]) -> Operation:
    first = x.operands[0]
    match x:
        case Affine():
            pairs = [(moves[a], w) for a, w in x.products if a in moves]
            pairs += [(a, moves[w]) for a, w in x.products if w in moves]
            bias = moves.get(first) or _zeros(first)
            return Affine((bias, *(each for pair in pairs for each in pair))) if pairs else bias
        case Add():
            return _total([moves[operand] for operand in x.operands if operand in moves])
        case Multiply() | MatMul():
            second = x.operands[1]
            pairs = [(moves[first], second)] if first in moves else []
            pairs += [(first, moves[second])] if second in moves else []
            return _total([replace(x, operands=pair) for pair in pairs])
        case Take():
            return Take(tuple(moves.get(each) or _zeros(each) for each in x.operands), x.indices)
        case Map():
            slope = _SLOPES[x.function](Expression.of(first), Expression.of(x))
            return Multiply((moves[first], slope.operation))
        case Maximum():
            # Entries that tie share the slope.
            top = (Expression.of(first) - Expression.of(x).repeated(first.width)).map("heaviside")
            shares = top * (top @ np.ones((first.width, 1))).map("reciprocal")
            return Affine((_zeros(x), moves[first], shares.operation))
    raise ValueError(f"{x} has no derivative")


def _total(addends: list[Operation]) -> Operation:
    return reduce(lambda a, b: Add((a, b)), addends)


def _zeros(like: Operation) -> Operation:
    return Constant((), np.zeros(like.width))
