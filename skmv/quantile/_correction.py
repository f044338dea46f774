"""What is added to the model's lines so that they hold where the errors' shape changes with x.

``_shrinkage.py`` estimates it.
"""

from dataclasses import dataclass

import numpy as np

from skmv._typing import Floats
from skmv.quantile._error_draws import GRID, at_levels

_LOWER_HALF = np.r_[5, 10, 20, 30, 50, 70, np.arange(100, 500, 50)]

#: The places in ``GRID`` of the levels at which a correction is estimated.
KNOTS = np.searchsorted(GRID, np.r_[_LOWER_HALF, 500, 1000 - _LOWER_HALF[::-1]] / 1000)


@dataclass(frozen=True)
class Correction:
    """A draw's line moves by shift + stretch · (its departure from the mean line).

    Between two knots both are linear in the errors' mean quantile, so that lines which are in order
    at the knots are in order between them. Beyond the last knot they are constant.

    Attributes
    ----------
    shifts, stretches : ndarray of shapes (q, knot, P) and (q, knot, P, P)
        On the whitened design, in the targets' units.
    places : ndarray of shape (q, grid)
        The place of each level of ``GRID`` among the knots, such as 2.4.
    to_white, to_raw : ndarray of shapes (P, 1 + k) and (1 + k, P)
        The maps between raw and whitened coefficients.
    """

    shifts: Floats
    stretches: Floats
    places: Floats
    to_white: Floats
    to_raw: Floats

    def of_mean(self, levels: Floats) -> Floats:
        """Return the (q, level, 1 + k) change in the mean lines."""
        return self._weights(levels) @ self.shifts @ self.to_raw.T

    def of_draws(self, lines: Floats, levels: Floats) -> Floats:
        """Return the change in (draw, level, q, 1 + k) lines."""
        weights = self._weights(levels)
        white = (lines - lines.mean(axis=0)) @ self.to_white.T
        for j, k in np.ndindex(lines.shape[1:3]):
            near = np.flatnonzero(weights[k, j])
            stretch = np.tensordot(weights[k, j, near], self.stretches[k, near], axes=1)
            white[:, j, k] = weights[k, j] @ self.shifts[k] + white[:, j, k] @ stretch.T
        return white @ self.to_raw.T

    def _weights(self, levels: Floats) -> Floats:
        """Return the (q, level, knot) weights of linear interpolation."""
        places = at_levels(self.places, levels)
        return np.maximum(1 - np.abs(places[..., None] - np.arange(len(KNOTS))), 0)
