"""Normal rows with gaps, handled through the precision matrix Q.

Given the rest of its row, a set m of gaps has covariance Q_mm⁻¹ and mean −Q_mm⁻¹ Q_mo e_o.
That takes one small inverse for each row, and rows with equally many gaps share a call.
"""

from collections.abc import Iterator

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._typing import Booleans, Floats, Integers


def has_gaps(values: Floats) -> bool:
    """Tell whether there is a NaN, without an array of flags."""
    return bool(np.isnan(values.min()))


class Gaps:
    """The gaps of an (n, p) matrix of residuals, which holds 0 at each of them."""

    def __init__(self, observed: Booleans) -> None:
        self.observed = observed
        n_gaps = (~observed).sum(axis=1)
        self._groups: list[tuple[Integers, Integers]] = []
        for m in np.unique(n_gaps).tolist():
            rows = np.flatnonzero(n_gaps == m)
            self._groups.append((rows, np.nonzero(~observed[rows])[1].reshape(len(rows), m)))
        self.any = bool(n_gaps.any())

    def _conditionals(
        self, precision: Floats, length: int, least: int = 0
    ) -> Iterator[tuple[Integers, Integers, Floats]]:
        """Yield rows with ``least`` gaps or more, the gaps' positions and their covariances."""
        for rows, gaps in self._groups:
            for block in row_blocks(len(rows), length) if gaps.shape[1] >= least else ():
                at = gaps[block]
                yield rows[block], at, np.linalg.inv(precision[at[:, :, None], at[:, None, :]])

    def expect(self, residuals: Floats, precision: Floats, counts: Floats) -> tuple[Floats, Floats]:
        """Return the residuals with gaps at their means, and their expected cross-products."""
        if not self.any:
            return residuals, residuals.T @ residuals
        p = len(precision)
        filled, scores, spread = residuals.copy(), residuals @ precision, np.zeros(p * p)
        for rows, at, covariance in self._conditionals(precision, 2048, least=1):
            cells = rows[:, None], at
            filled[cells] = -np.einsum("nab,nb->na", covariance, scores[cells])
            flat = (at[:, :, None] * p + at[:, None, :]).ravel()
            spread += np.bincount(flat, (covariance * counts[rows, None, None]).ravel(), p * p)
        return filled, filled.T @ filled + spread.reshape(p, p)

    def log_determinants(self, precision: Floats) -> Floats:
        """Return log|Σ_oo| for the observed entries of each row."""
        log_det = np.full(len(self.observed), -np.linalg.slogdet(precision)[1])
        for rows, _, covariance in self._conditionals(precision, 2048):
            log_det[rows] -= np.linalg.slogdet(covariance)[1]
        return log_det

    def precisions(self, precision: Floats) -> Iterator[tuple[Integers, Floats]]:
        """Yield rows with the Σ_oo⁻¹ of each, padded with zeros to (p, p)."""
        length = max(64, 2**20 // precision.size)
        for rows, at, covariance in self._conditionals(precision, length):
            coupling, seen = precision[at], self.observed[rows]
            own = precision - coupling.transpose(0, 2, 1) @ (covariance @ coupling)
            yield rows, own * (seen[:, :, None] & seen[:, None, :])
