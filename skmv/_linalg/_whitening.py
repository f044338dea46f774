"""The whitened design, on which every default prior on coefficients is put.

Its columns are centred, orthogonalised left to right and of unit variance. A prior with
one scale for all of them does not depend on units, origins or the coding of factors.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import ROUNDING, column_norms
from skmv._typing import Floats


@dataclass(frozen=True)
class Whitening:
    """A change of the coefficients' basis. An aliased column is kept, and only standardised.

    Attributes
    ----------
    intercept : bool
        Whether the first coefficient is an intercept.
    to_raw : ndarray of shape (m, m)
        T such that raw coefficients are T times whitened ones.
    least_squares : ndarray of shape (m, p)
        The whitened least-squares coefficients, for targets centred at their means if
        there is an intercept.
    spread : ndarray of shape (p,)
        The targets' standard deviations, or root mean squares without an intercept.
    """

    intercept: bool
    to_raw: Floats
    least_squares: Floats
    spread: Floats

    @classmethod
    def of(cls, fit: LeastSquares, moments: Moments, intercept: bool) -> Self:
        """Whiten the design of a least-squares fit."""
        width, root_n = len(fit.coef), np.sqrt(moments.weight)
        upper = moments.with_constant() / root_n
        size = column_norms(upper)
        spread = column_norms(upper[1:]) if intercept else size
        # A constant column has no spread, so its own size serves as its unit.
        spread = np.where(spread > ROUNDING * size, spread, np.where(size > 0, size, 1.0))

        to_raw, estimate = np.diag(1 / spread[:width]), np.zeros_like(fit.coef)
        to_raw[0, 1:] = -fit.origin[: width - 1] / spread[1:width]
        to_raw[:, fit.kept] = fit.whitener * root_n
        estimate[fit.kept], estimate[0] = fit.effects / root_n, 0.0
        first = 0 if intercept else 1
        return cls(intercept, to_raw[first:, first:], estimate[first:], spread[width:])

    def apply(self, centred: Floats, constant: Floats) -> Floats:
        """Whiten rows of the form constant · (x − origin)."""
        if not self.intercept:
            return centred @ self.to_raw
        return np.column_stack([constant, centred @ self.to_raw[1:, 1:]])
