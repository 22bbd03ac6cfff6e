"""The mathematics of a model, written once: a short program of a few operations.

`operations` defines them, in numpy. `expressions` builds programs, and `tangent` derives one from
another. Every back end translates operations, and knows nothing of what they are for.
"""

from podstep.program.expressions import Expression, call, concatenate, constant, port, program_of
from podstep.program.program import Program

__all__ = ["Expression", "Program", "call", "concatenate", "constant", "port", "program_of"]
