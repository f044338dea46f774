"""Regions and intervals whose size comes from the ranks of errors on held-out rows.

A region's shape is the errors' covariance, shrunk toward simpler ones. Each held-out row gets a
score, its distance under a shape that it had no part in. Of m scores, the ⌈level (m + 1)⌉-th
smallest is the radius.

References
----------
Lei, J., G'Sell, M., Rinaldo, A., Tibshirani, R. J. and Wasserman, L. (2018). Distribution-free
predictive inference for regression. Journal of the American Statistical Association 113, 1094-1111.

Chen, Y., Wiesel, A., Eldar, Y. C. and Hero, A. O. (2010). Shrinkage algorithms for MMSE covariance
estimation. IEEE Transactions on Signal Processing 58, 5016-5029.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmv._linalg._normal import observed_distances
from skmv._linalg._triangular import column_norms, invert
from skmv._typing import Booleans, Floats

# Rows are scored in this many parts, each under the shape of the others.
_N_PARTS = 20

# The most scores that are kept of each kind. Thinning them adds at most 0.01% to the coverage.
_MAX_SCORES = 10_000

# Rows carry a full matrix of correlations while p^1.5 is under this share of their number.
_DETAIL = 0.12

# Errors under this share of a target's values are rounding.
_EXACT = 1e-12


@dataclass(frozen=True)
class Shape:
    """Each target's root mean square error, and a triangular root of their correlations.

    A target that does not ``vary`` is predicted exactly. Its ``sd`` allows for rounding.
    """

    sd: Floats
    root: Floats
    varies: Booleans

    @classmethod
    def of(cls, residuals: Floats, Y: Floats) -> Self:
        """Measure the residuals of these targets."""
        sd = column_norms(residuals) / len(residuals) ** 0.5
        rounding = _EXACT * np.abs(Y).max(0)
        varies = sd > rounding
        standard = residuals[:, varies] / sd[varies]
        root = np.eye(len(sd))
        root[np.ix_(varies, varies)] = _shrunk_root(standard.T @ standard, len(standard))
        return cls(np.where(varies, sd, 100 * rounding), root, varies)

    def standardised(self, residuals: Floats) -> Floats:
        """Return the residuals of the targets that vary, in units of ``sd``."""
        return residuals[:, self.varies] / self.sd[self.varies]

    def scores(self, residuals: Floats) -> Floats:
        """Return each row's scores under this shape, as ``_scores`` does."""
        return _scores(self.standardised(residuals), self.root[np.ix_(self.varies, self.varies)])

    def covariance(self) -> Floats:
        """Return the (p, p) covariance."""
        return self.root.T @ self.root * self.sd * self.sd[:, None]


def _shrunk_root(products: Floats, n: int) -> Floats:
    """Return the root of the correlations, by Chen's oracle approximating shrinkage.

    A row's error enters the other folds' residuals through their fits. A shape with much detail
    for its rows would learn it there, and score that row too low. So with many targets the shape
    moves toward a few factors. Without that, 80% regions of 100 targets from 40 rows cover 4%.
    """
    p = len(products)
    sd = np.sqrt(np.diagonal(products))
    correlations = products / sd / sd[:, None]
    squares = (correlations**2).sum()
    share = min(1.0, (squares + p**2) / ((n + 1) * (squares - p))) if squares > p + 1e-9 else 1.0
    shrunk = (1 - share) * correlations + share * np.eye(p)
    if _DETAIL * n < p**1.5:
        kept = _DETAIL * n / p**1.5
        shrunk = kept * shrunk + (1 - kept) * _few_factors(correlations, n)
    return np.linalg.cholesky(shrunk).T


def _few_factors(correlations: Floats, n: int) -> Floats:
    """Keep the components past the edge of noise (Marchenko and Pastur), one to ten rows."""
    values, axes = np.linalg.eigh(correlations)
    p = len(correlations)
    rest = p - min(n // 10, int((values > (1 + (p / n) ** 0.5) ** 2).sum()))
    loadings = axes[:, rest:] * np.sqrt(values[rest:] - values[:rest].mean())
    common = (1 - 1 / n) * loadings @ loadings.T
    return common + np.diag(1 - np.diagonal(common))


def _scores(standard: Floats, root: Floats) -> Floats:
    """Return two columns: each row's Mahalanobis distance, and its largest error."""
    if not len(root):
        return np.zeros((len(standard), 2))
    return np.c_[column_norms((standard @ invert(root)).T), np.abs(standard).max(axis=1)]


def _cross_fitted_scores(standard: Floats) -> Floats:
    """Score each part of the rows under the shape of the other parts."""
    n, p = standard.shape
    parts = [slice(start, None, _N_PARTS) for start in range(min(n, _N_PARTS))]
    scores, total = np.empty((n, 2)), standard.T @ standard
    for rows in parts:
        own = np.ascontiguousarray(standard[rows])
        products = total - own.T @ own + _EXACT * n * np.eye(p)
        count = n - len(own)
        sd = np.sqrt(np.diagonal(products) / count)
        scores[rows] = _scores(own / sd, _shrunk_root(products, count))
    return scores


@dataclass(frozen=True)
class Calibration:
    """A shape, and the ranked scores of ``n_scored`` of ``n_rows`` rows.

    ``scores`` has every ``step``-th from the largest down. Its columns are the distance, the
    largest standardised error, and the error of each target.
    """

    shape: Shape
    scores: Floats
    step: int
    n_scored: int
    n_rows: int

    @classmethod
    def out_of_fold(cls, residuals: Floats, Y: Floats) -> Self:
        """Use every row for both the shape and the radius."""
        shape = Shape.of(residuals, Y)
        standard = shape.standardised(residuals)
        single = standard.shape[1] < 2  # and then the shape does not change the ranks
        scores = shape.scores(residuals) if single else _cross_fitted_scores(standard)
        return cls.ranked(shape, scores, residuals, len(residuals))

    @classmethod
    def ranked(cls, shape: Shape, scores: Floats, residuals: Floats, n_rows: int) -> Self:
        """Rank the scores of these residuals."""
        columns = np.vstack([scores.T, np.abs(residuals).T])
        columns.sort(axis=1)
        step = math.ceil(len(scores) / _MAX_SCORES)
        return cls(shape, columns[:, ::-step].T.copy(), step, len(scores), n_rows)

    def _at(self, level: float) -> Floats:
        """Return the scores that a new row stays within, with this probability."""
        rank = max(1, math.ceil(level * (self.n_scored + 1) - 1e-9))
        if rank > self.n_scored:
            needed = math.ceil(level / (1 - level) - 1e-9)
            halved = self.n_scored < self.n_rows
            most = math.floor(1e4 * self.n_scored / (self.n_scored + 1)) / 1e4
            raise ValueError(
                f"confidence_level={level:g} needs at least {needed * (1 + halved) - halved:,} "
                f"rows in fit{', half of which are ranked' * halved}, and there were "
                f"{self.n_rows:,}. Fit on more rows, or ask for a level of at most {most:g}."
            )
        return self.scores[(self.n_scored - rank) // self.step]

    def radius(self, level: float) -> float:
        """Return the radius of a region."""
        # Targets that are predicted exactly still need room for rounding.
        return float(self._at(level)[0]) if self.shape.varies.any() else 1.0

    def half_widths(self, level: float, simultaneous: bool) -> Floats:
        """Return those of each target's own interval, or of a box for all of them."""
        scores, shape = self._at(level), self.shape
        return np.where(
            shape.varies, scores[1] * shape.sd if simultaneous else scores[2:], shape.sd
        )


@dataclass(frozen=True)
class CalibratedPredictive:
    """Rows around ``center``, whose errors are ``scale`` times the calibration's.

    Regions and intervals come from ranks. Draws and densities take the errors as normal.
    """

    calibration: Calibration
    center: Floats
    scale: Floats

    def covariance(self) -> Floats:
        """Return the (n, p, p) covariances."""
        return self.scale[:, None, None] ** 2 * self.calibration.shape.covariance()

    def radius(self, level: float) -> float:
        """Return the calibrated radius."""
        return self.calibration.radius(level)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return the (n, p) bounds for each target."""
        return self._within(self.calibration.half_widths(level, simultaneous=False))

    def box(self, level: float) -> tuple[Floats, Floats]:
        """Return the (n, p) bounds for all targets at once."""
        return self._within(self.calibration.half_widths(level, simultaneous=True))

    def _within(self, half_widths: Floats) -> tuple[Floats, Floats]:
        half = np.outer(self.scale, half_widths)
        return self.center - half, self.center + half

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Return (n, p, n_samples) draws."""
        shape = self.calibration.shape
        errors = shape.root.T @ rng.standard_normal((*self.center.shape, n_samples))
        sd = np.outer(self.scale, shape.sd * shape.varies)
        return self.center[:, :, None] + sd[:, :, None] * errors

    def log_density(self, Y: Floats) -> Floats:
        """Return that of each row's observed targets, among those that vary."""
        shape = self.calibration.shape
        sd = np.where(shape.varies & ~np.isnan(Y), np.outer(self.scale, shape.sd), np.nan)
        distance, log_det = observed_distances((Y - self.center) / sd, shape.root)
        return -(distance + log_det) / 2 - np.nansum(np.log(sd * np.sqrt(2 * np.pi)), axis=1)
