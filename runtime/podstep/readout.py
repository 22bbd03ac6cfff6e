"""The outputs of a model: a program from the port "coefficients" to the result "outputs".

An output that is a maximum or a minimum has a further result, "candidates_I" for output I: the
values of which it is the largest or the least.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from podstep.arrays import Array, Mask
from podstep.program import Expression, Program, call, concatenate, port, program_of
from podstep.program.operations import Affine, Constant, Operation, Port, Take
from podstep.program.tangent import tangent

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class Readout:
    """The map from coefficients to outputs. The methods compute in float64."""

    program: Program
    rank: int

    @staticmethod
    def affine(matrix: Array, offset: Array) -> "Readout":
        """Return `outputs = offset + matrix @ coefficients`."""
        rank = matrix.shape[1]
        return Readout(program_of(outputs=port("coefficients", rank) @ matrix.T + offset), rank)

    def extended(self, other: "Readout") -> "Readout":
        """Return these outputs, and then those of another readout, which must be linear."""
        if self.is_linear:
            return Readout.affine(
                np.vstack([self.matrix, other.matrix]), np.append(self.offset, other.offset)
            )
        both = concatenate([Expression.of(x.program.results["outputs"]) for x in (self, other)])
        return Readout(Program.of({**self.program.results, "outputs": both.operation}), self.rank)

    def written(self, coefficients: Expression) -> Expression:
        """Return the outputs as part of another program, in a form that suits float32."""
        return call(self._outputs.rewritten(_offset_last), coefficients=coefficients)["outputs"]

    def __call__(self, coefficients: Array) -> Array:
        """Return the outputs (..., outputs) for coefficients (..., rank)."""
        coefficients = coefficients.astype(np.float64, copy=False)
        if self.is_linear:
            outputs: Array = coefficients @ self.matrix.T + self.offset
            return outputs
        if coefficients.ndim == 1:
            return self._evaluated(coefficients)
        # In pieces, since the candidates of a whole batch may be far larger than its states.
        rows = coefficients.reshape(-1, self.rank)
        pieces = np.array_split(rows, 1 + len(rows) // _ROWS_AT_ONCE)
        return np.vstack([*map(self._evaluated, pieces)]).reshape(*coefficients.shape[:-1], -1)

    def slopes(self, coefficients: Array) -> Array:
        """Return the derivatives (..., outputs, rank). Candidates that tie share the slope."""
        at = np.asarray(coefficients, np.float64)[..., None, :]
        moved = self._tangent(coefficients=at, d_coefficients=np.eye(self.rank))["d_outputs"]
        shape = (*at.shape[:-2], self.rank, len(self.linear))
        return np.broadcast_to(moved, shape).swapaxes(-1, -2).copy()

    @cached_property
    def linear(self) -> Mask:
        """Whether each output is an offset plus a combination of the coefficients."""
        masks: dict[Operation, Mask] = {}
        for x in self._outputs.operations:
            given = [masks[operand] for operand in x.operands]
            if isinstance(x, Take):
                masks[x] = x.apply(*given)  # type: ignore[arg-type, assignment]
            elif isinstance(x, Affine) and not any(weights.ports for _, weights in x.products):
                masks[x] = given[0] & all(mask.all() for mask in given[1:])
            else:
                masks[x] = np.full(x.width, isinstance(x, Port | Constant))
        return masks[self.program.results["outputs"]]

    @cached_property
    def is_linear(self) -> bool:
        return bool(self.linear.all())

    @cached_property
    def matrix(self) -> Array:
        """(outputs, rank), with NaN in the rows of those that are not linear."""
        return np.where(self.linear[:, None], self.slopes(np.zeros(self.rank)), np.nan)

    @cached_property
    def offset(self) -> Array:
        """(outputs,), with NaN for those that are not linear."""
        return np.where(self.linear, self._evaluated(np.zeros(self.rank)), np.nan)

    @cached_property
    def _outputs(self) -> Program:
        return self.program.only("outputs")

    @cached_property
    def _tangent(self) -> Program:
        return tangent(self._outputs, ["coefficients"])

    def _evaluated(self, coefficients: Array) -> Array:
        values = self._outputs.update({}, {"coefficients": coefficients})
        return values[self.program.results["outputs"]]


def _offset_last(x: Operation) -> Operation:
    """Added first, an offset such as 293 K would cost each term digits."""
    if not isinstance(x, Affine):
        return x
    products = Affine((Constant((), np.zeros(x.width)), *x.operands[1:]))
    return (Expression.of(products) + Expression.of(x.operands[0])).operation
