"""Each group's rows, reduced once to as many rows as there are varying coefficients."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from skmv._typing import Floats, Integers

#: Groups are the innermost axis of the arrays, this many at a time, so that loops vectorise.
BLOCK = 128


class Reduced(NamedTuple):
    """An orthogonal reduction of each group's [Z | X y] to [R | C] and rows without Z.

    Attributes
    ----------
    R : ndarray of shape (block, q, q, group)
        Padded with groups of zeros, which add nothing.
    C : ndarray of shape (block, q, P + 1, group)
        Likewise.
    within : ndarray of shape (P + 1, P + 1)
        The cross-products of the rows without Z, over all groups.
    n : float
        Data rows.
    """

    R: Floats
    C: Floats
    within: Floats
    n: float

    def spare_rows(self) -> int:
        """Count the rows that the groups' own effects do not use up."""
        return int(self.n - np.count_nonzero(self.R.any(axis=2)))

    @classmethod
    def of(cls, Z: Floats, restate: Floats, data: Floats, codes: Integers, m: int) -> Self:
        """Reduce ``data`` = [X y] by well-conditioned Z, for the varying design Z @ restate."""
        (n, q), size = Z.shape, min(max(m, 1), BLOCK)
        if q == 0:
            return cls(
                np.zeros((0, 0, 0, 1)), np.zeros((0, 0, data.shape[1], 1)), data.T @ data, float(n)
            )
        weighted = [sparse.csr_array((z, (codes, np.arange(n))), shape=(m, n)) for z in Z.T]
        squares, axes = np.linalg.eigh(np.stack([own @ Z for own in weighted], axis=1))
        roots = np.sqrt(np.where(squares > 1e-12 * squares[:, -1:], squares, 0.0))[:, :, None]
        inverse = np.divide(1.0, roots, out=np.zeros_like(roots), where=roots > 0)
        C = inverse * (axes.transpose(0, 2, 1) @ np.stack([own @ data for own in weighted], axis=1))
        own_fits, left = axes @ (inverse * C), data.copy()
        for a in range(q):
            left -= Z[:, [a]] * own_fits[codes, a]

        def blocked(array: Floats) -> Floats:
            padded = np.pad(array, ((0, -m % size), (0, 0), (0, 0)))
            return np.ascontiguousarray(
                np.moveaxis(padded.reshape(-1, size, *array.shape[1:]), 1, 3)
            )

        R = roots * axes.transpose(0, 2, 1) @ restate
        return cls(blocked(R), blocked(C), left.T @ left, float(n))
