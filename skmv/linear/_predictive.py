"""The linear model's exact predictive distribution, a multivariate t."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from skmv._linalg._blocks import by_blocks
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._normal import inverse_wishart_roots, observed_distances
from skmv._report._tables import t_quantile
from skmv._typing import Floats, Rows


@dataclass(frozen=True)
class StudentPredictive:
    """Rows whose errors have covariance (noise + h) Σ, with Σ estimated on ν df.

    ``regular_root`` returns the root of E, or raises if E is singular.
    """

    fit: LeastSquares
    df_resid: int
    regular_root: Callable[[], Floats]
    X: Rows
    noise: Floats

    @cached_property
    def center(self) -> Floats:
        """The (n, p) means."""
        return by_blocks(self.fit.predict, self.X)

    @cached_property
    def _inflation(self) -> Floats:
        return self.noise + by_blocks(lambda X: (self.fit.whiten(X) ** 2).sum(axis=1), self.X)

    def _residual_covariance(self) -> Floats:
        if self.df_resid == 0:
            self.regular_root()
        return self.fit.residual_products / self.df_resid

    def covariance(self) -> Floats:
        """Return (noise + h) S for each row."""
        return self._inflation[:, None, None] * self._residual_covariance()

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return t intervals on ν df."""
        variances = np.outer(self._inflation, np.diagonal(self._residual_covariance()))
        half_width = t_quantile(level, self.df_resid) * np.sqrt(variances)
        return self.center - half_width, self.center + half_width

    def radius(self, level: float) -> float:
        """Return the root of a quantile of Hotelling's T²."""
        p, nu = len(self.regular_root()), self.df_resid
        return float(np.sqrt(p * nu / (nu - p + 1) * special.fdtri(p, nu - p + 1, level)))

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Draw Σ, then B given Σ, then the rows: each row is then multivariate t."""
        n, p = self.center.shape
        roots = inverse_wishart_roots(self.df_resid, self.regular_root(), n_samples, rng)
        shifts = rng.standard_normal((self.fit.rank, n_samples * p))
        white = by_blocks(lambda X: self.fit.whiten(X) @ shifts, self.X)
        white += np.sqrt(self.noise)[:, None] * rng.standard_normal(white.shape)
        errors = white.reshape(n, n_samples, p).transpose(1, 0, 2) @ roots
        return self.center[:, :, None] + errors.transpose(1, 2, 0)

    def log_density(self, Y: Floats) -> Floats:
        """Return the density of t on ν − p + 1 df with scale (noise + h) E/(ν − p + 1)."""
        distance, log_det = observed_distances(Y - self.center, self.regular_root())
        df = self.df_resid - Y.shape[1] + 1
        m = (~np.isnan(Y)).sum(axis=1)
        return (
            special.gammaln((df + m) / 2)
            - special.gammaln(df / 2)
            - (m * np.log(np.pi * self._inflation) + log_det) / 2
            - (df + m) / 2 * np.log1p(distance / self._inflation)
        )
