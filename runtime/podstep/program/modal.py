"""Matrices in real modal form, with which a product takes work in proportion to the size.

A row holds the real modes, then the real parts of `pairs` complex ones, then their imaginary
parts. A modal matrix multiplies each mode by a number, and is itself the row of those numbers.
"""

from dataclasses import dataclass

import numpy as np

from podstep.program.expressions import Expression, constant


@dataclass(frozen=True)
class ModalForm:
    size: int
    pairs: int

    @property
    def identity(self) -> Expression:
        return constant(np.arange(self.size) < self.size - self.pairs)

    def times(self, rows: Expression, matrix: Expression) -> Expression:
        """Return the product of any number of rows and a modal matrix."""
        count, places = rows.width // self.size, np.arange(self.size)
        real, first, second = np.split(places, [self.size - 2 * self.pairs, self.size - self.pairs])
        product = rows * matrix[np.tile(np.r_[real, first, first], count)]
        if not self.pairs:
            return product
        partners = (self.size * np.arange(count)[:, None] + np.r_[real, second, first]).ravel()
        signs = np.repeat([0.0, -1.0, 1.0], [len(real), self.pairs, self.pairs])
        turns = matrix[np.r_[real, second, second]] * signs
        return product + rows[partners] * turns.repeated(count)
