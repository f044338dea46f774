"""The errors' distribution under each draw, by a Bayesian bootstrap of the rows.

That is the limit of a Pólya tree whose concentration goes to zero, so no centring distribution
bends the tails. The targets share each row's weight, which keeps their quantiles as correlated
as their errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from skmv._typing import Floats, Integers
from skmv.quantile._layout import TreeData, errors_under

#: The levels at which each draw's quantile functions are stored.
GRID = np.r_[np.arange(1, 10) / 1000, np.arange(1, 100) / 100, np.arange(991, 1000) / 1000]
MEDIAN = len(GRID) // 2

#: Each of a tail's last few rows counts as at most this many times as far out as the one before.
MAX_LEAP, CAPPED_ROWS = 10, 3

#: One row in this many, at either end, can be an outlier.
OUTER_PART = 8

# A tail is extended with the slope of this many of its rows.
_TAIL_ROWS = 5


def at_levels(grids: Floats, levels: Floats) -> Floats:
    """Read quantile functions (the last axis) at any levels, linearly on the scale of t₄."""
    knots, x = special.stdtrit(4, GRID), special.stdtrit(4, levels)
    below = np.clip(np.searchsorted(knots, x) - 1, 0, len(GRID) - 2)
    share = (x - knots[below]) / (knots[below + 1] - knots[below])
    return grids[..., below] + share * (grids[..., below + 1] - grids[..., below])


@dataclass(frozen=True)
class Bootstrap:
    """Pooled draws of θ, each with row weights that are made again from ``seed`` when needed."""

    data: TreeData
    thetas: Floats
    seed: int

    def _weights(self, draw: int) -> tuple[Floats, float]:
        """Return the weight of each row, and of what lies unseen beyond either end."""
        rng = np.random.default_rng((self.seed, draw))
        return rng.standard_exponential(self.data.Y.shape[1:]), rng.standard_gamma(0.5) + 1e-9

    def quantiles(self) -> Floats:
        """Return the errors' (draw, q, grid) quantiles, interpolated on the logit scale."""
        (q, n), wanted = self.data.Y.shape, special.logit(GRID)
        grids, inner = np.empty((len(self.thetas), q, len(GRID))), min(_TAIL_ROWS, n - 1)
        for draw, theta in enumerate(self.thetas):
            weights, unseen = self._weights(draw)
            for errors, out in zip(errors_under(self.data, theta), grids[draw], strict=True):
                order = errors.argsort()
                y, own = _capped(errors[order]), weights[order]
                x = special.logit((unseen + own.cumsum() - own / 2) / (own.sum() + 2 * unseen))
                low = (y[inner] - y[0]) / (x[inner] - x[0]) * np.minimum(wanted - x[0], 0)
                high = (y[~inner] - y[-1]) / (x[~inner] - x[-1]) * np.maximum(wanted - x[-1], 0)
                out[:] = np.interp(wanted, x, y) + low + high
        return grids

    def rows(self, draw: int, strata: Integers, size: int, rng: np.random.Generator) -> Integers:
        """Pick rows by their weights, at even steps through the strata."""
        order = np.argsort(strata, kind="stable")
        ends = self._weights(draw)[0][order].cumsum()
        return order[np.searchsorted(ends[:-1] / ends[-1], (np.arange(size) + rng.random()) / size)]


def _capped(ordered: Floats) -> Floats:
    """Pull in isolated extremes.

    Now and then one row takes much of the weight, so without a cap a gross outlier would move
    the posterior mean of quantiles far from its own.
    """
    values, middle = ordered.copy(), ordered[len(ordered) // 2]
    for tail in (values, values[::-1]):
        for i in reversed(range(min(CAPPED_ROWS, len(values) // OUTER_PART))):
            if 0 < MAX_LEAP * abs(tail[i + 1] - middle) < abs(tail[i] - middle):
                tail[i] = middle + MAX_LEAP * (tail[i + 1] - middle)
    return values
