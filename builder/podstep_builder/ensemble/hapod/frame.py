"""An orthonormal frame that grows to hold the vectors shown to it: an incremental POD."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from podstep.arrays import Array
from podstep_builder.ensemble.hapod.product import InnerProduct, blocks

GRAM_ROUNDING = 2e-15
"""The share of the energy that rounding can hide in a Gram matrix."""


def most_columns(entries: int) -> int:
    """Return the cap on a frame, which keeps noise and fronts from using up time and memory."""
    return min(max(10**8 // entries, 40), 300)


def leading_directions(gram: Array, allowed: float, most: int) -> tuple[Array, Array]:
    """Return the fewest eigenvalues and eigenvectors that leave out the `allowed` energy."""
    values, vectors = np.linalg.eigh(gram)
    # Summed from the small end and with their signs, so that rounding errors cancel.
    needed = np.count_nonzero((np.cumsum(values) > allowed) & (values > 0))
    count = min(int(needed), most)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


class Frame:
    """Each batch of vectors adds the POD of what the frame so far leaves out of it.

    Only what is left out is ever decomposed, so a small batch is held as accurately as a large
    one. A frame that outgrows its cap is cut back to the leading modes of all batches so far.
    """

    def __init__(self, product: InnerProduct, most: int) -> None:
        self._product = product
        self._most = most
        self._rows = np.zeros((0, len(product.diagonal)))
        self._covariance = np.zeros((0, 0))
        self.capped = False

    def add(self, vectors: Array, gram: Array, mix: Array, allowed: float, weight: float) -> Array:
        """Hold the rows of `mix @ vectors` but for the `allowed` energy.

        `gram` is that of `vectors`. `weight` is the batch's say in what a full frame keeps.
        Return the coordinates that `vectors` had in the frame before it grew.
        """
        before = self._product(vectors, self._rows)
        known = mix @ before
        whole = mix @ gram @ mix.T
        missing = whole - known @ known.T
        # The subtraction loses half the digits, so it only proposes directions. They are then
        # formed in full, which shows how large they really are.
        doubt = GRAM_ROUNDING * np.trace(whole)
        if np.trace(missing) + doubt > allowed:
            if allowed > 2 * doubt:
                _, proposed = leading_directions(missing, allowed - doubt, len(missing))
            else:
                proposed = np.linalg.eigh(missing)[1]
            factor = self._append(proposed.T @ mix, vectors, proposed.T @ known, allowed)
            known = np.hstack([known, proposed @ factor])
        self._covariance = np.pad(self._covariance, (0, known.shape[1] - len(self._covariance)))
        self._covariance += weight**2 * (known.T @ known)
        if len(self._rows) > 1.25 * self._most:
            self._cut()
        return before

    def settle(self) -> None:
        """Bring the frame within its cap, once all batches are in."""
        if len(self._rows) > self._most:
            self._cut()

    def coordinates(self, vectors: Array, before: Array) -> Array:
        """Return the vectors' coordinates, of which `add` gave the leading ones."""
        before = before[:, :0] if self.capped else before
        return np.hstack([before, self._product(vectors, self._rows[before.shape[1] :])])

    def finish(self, directions: Array | None = None) -> Array:
        """Hand over the frame's vectors as rows, or else these orthonormal mixes of them."""
        self.settle()
        if directions is not None:
            self._replace(0, directions)
        rows, self._rows = self._rows, self._rows[:0].copy()
        return rows

    def _append(self, mix: Array, vectors: Array, known: Array, allowed: float) -> Array:
        """Add the span of `mix @ vectors - known @ frame`, and return those rows in its terms."""
        old = len(self._rows)
        self._resize(old + len(mix))
        for block in blocks(vectors.shape[1]):
            self._rows[old:, block] = mix @ vectors[:, block] - known @ self._rows[:old, block]
        factor = np.eye(len(mix))
        negligible = allowed / (16 * max(len(mix), 1))
        while len(self._rows) > old:
            step, sound = self._orthonormalise(old, negligible)
            factor, negligible = factor @ step, 1e-2
            if sound:
                break
        return factor

    def _orthonormalise(self, old: int, negligible: float) -> tuple[Array, bool]:
        """Do a step of Cholesky QR on the rows from `old` on, and drop the negligible ones.

        Return the rows in terms of their replacements, and whether these are accurate.
        """
        products = self._product(self._rows[old:], self._rows)
        overlap, gram = products[:, :old], products[:, old:]
        rest = gram - overlap @ overlap.T
        if rest.diagonal().max() <= negligible:
            self._resize(old)
            return np.zeros((len(rest), 0)), True
        packed, pivots, rank, _ = lapack.dpstrf(rest, tol=negligible, lower=True)
        lower, order = np.tril(packed)[:, :rank], pivots - 1
        kept = order[:rank]
        removal = np.hstack([-overlap[kept], np.eye(len(rest))[kept]])
        self._replace(old, solve_triangular(lower[:rank], removal, lower=True))
        sound = bool(np.all(lower.diagonal() ** 2 > 0.5 * gram.diagonal()[kept]))
        return lower[np.argsort(order)], sound

    def _cut(self) -> None:
        values, vectors = np.linalg.eigh(self._covariance)
        self._replace(0, vectors[:, ::-1][:, : self._most].T.copy())
        self._covariance = np.diag(values[::-1][: self._most])
        self.capped = True

    def _replace(self, first: int, mix: Array) -> None:
        """Put `mix @ rows` in the place of the rows from `first` on."""
        for block in blocks(self._rows.shape[1]):
            self._rows[first : first + len(mix), block] = mix @ self._rows[:, block]
        self._resize(first + len(mix))

    def _resize(self, count: int) -> None:
        # In place, since a copy would double the memory. No view of the rows outlives a method.
        self._rows.resize((count, self._rows.shape[1]), refcheck=False)
