"""The distribution of a column that is not normal, for a Gaussian copula.

It is a histogram between fixed knots, with an atom at each knot and exponential tails. So it can
be skewed, bounded, heaped at zero, or discrete, and unlike matching it reaches past the largest
observed value. Its masses are drawn from the completed column, by the Bayesian bootstrap.

References
----------
Hoff, P. D. (2007). Extending the rank likelihood for semiparametric copula estimation. Annals of
Applied Statistics 1, 265-283.

Rubin, D. B. (1981). The Bayesian bootstrap. Annals of Statistics 9, 130-134.
"""

import numpy as np
from scipy import special

from skmv._typing import Floats

# The knots' normal scores, and the fewest observed values that a tail must have.
_SCORES, _TAIL = np.linspace(-2.4, 2.4, 17), 8
# A side is bounded if its last tenth spans less than this share of the central eight tenths.
_BOUNDED = 0.35
_LARGEST_SCORE = 8.0


class Margin:
    """A column's distribution function, and the way between its values and their normal scores."""

    def __init__(self, observed: Floats, is_discrete: bool) -> None:
        least = min(_TAIL / len(observed), 0.25)
        shares = np.clip(special.ndtr(_SCORES), least, 1 - least)
        low, first, ninth, high = np.quantile(observed, [0, 0.1, 0.9, 1])
        bounds = np.array([low, high])
        is_open = np.array([first - low, high - ninth]) > _BOUNDED * (ninth - first)
        inner = np.quantile(observed, shares, method="inverted_cdf")
        self.knots = np.unique(observed if is_discrete else np.r_[inner, bounds[~is_open]])
        # Bins alternate: below the first knot, at it, up to the second, and so on.
        self._prior = np.zeros(2 * len(self.knots) + 1)
        self._prior[2:-1:2] = 0.0 if is_discrete else 0.5
        self._masses, self._scales = self._prior, np.zeros(2)

    def _bins(self, x: Floats) -> Floats:
        return np.searchsorted(self.knots, x) + np.searchsorted(self.knots, x, "right")

    def draw(self, x: Floats, rng: np.random.Generator) -> None:
        """Draw the masses and the tails' scales, given the completed column."""
        weights, bins = rng.standard_exponential(len(x)), self._bins(x)
        masses = np.bincount(bins, weights, len(self._prior)) + self._prior
        excesses = np.maximum([self.knots[0] - x, x - self.knots[-1]], 0) @ weights
        self._scales = excesses / np.maximum(masses[[0, -1]], 1e-300)
        self._masses = masses / masses.sum()

    def values(self, scores: Floats) -> Floats:
        """Return the values that have these normal scores."""
        edges = np.cumsum(self._masses[:-1])
        x = np.interp(special.ndtr(scores), edges, np.repeat(self.knots, 2))
        for sign, mass, scale in zip((-1, 1), self._masses[[0, -1]], self._scales, strict=True):
            if mass:
                beyond = sign * scores > -special.ndtri(mass)
                x[beyond] += (
                    sign * scale * (np.log(mass) - special.log_ndtr(-sign * scores[beyond]))
                )
        return x

    def scores(self, x: Floats, mean: Floats, sd: float, rng: np.random.Generator) -> Floats:
        """Return the values' normal scores. An atom's are drawn from N(mean, sd²) within it."""
        edges, bins = np.r_[0, np.cumsum(self._masses)].clip(0, 1), self._bins(x)
        shares = np.interp(x, np.repeat(self.knots, 2), edges[1:-1])
        scores = special.ndtri(shares).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        for sign, side, scale in zip((-1, 1), (0, -1), self._scales, strict=True):
            if (excess := sign * (x - self.knots[side]))[beyond := excess > 0].size:
                log_tail = np.log(self._masses[side]) - excess[beyond] / scale
                scores[beyond] = -sign * special.ndtri_exp(log_tail)
        tied = np.flatnonzero(bins % 2)
        cuts = special.ndtri(edges).clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        ends = cuts[bins[tied]], cuts[bins[tied] + 1]
        low, high = (special.ndtr((end - mean[tied]) / sd) for end in ends)
        scores[tied] = np.clip(mean[tied] + sd * special.ndtri(rng.uniform(low, high)), *ends)
        return scores
