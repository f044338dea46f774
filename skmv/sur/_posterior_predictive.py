"""The predictive distribution of a Bayesian system: a normal for each posterior draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._linalg._mixtures import (
    evenly,
    means_by_draw,
    mixture_log_density,
    mixture_quantile,
    mixture_radius,
)
from skmv._typing import Floats, Rows


@dataclass(frozen=True)
class MixturePredictive:
    """Rows under draws of the coefficients, shaped (draw, p, 1 + k), and of Σ."""

    coefficients: Floats
    covariances: Floats
    center: Floats
    X: Rows
    with_errors: bool

    @cached_property
    def _thinned(self) -> tuple[Floats, Floats]:
        return np.ascontiguousarray(evenly(self.coefficients)), evenly(self.covariances)

    def _blocks(self, coefficients: Floats) -> list[slice]:
        per_row = coefficients.shape[0] * coefficients.shape[1]
        return list(row_blocks(self.X.shape[0], max(4, 2**18 // per_row)))

    def covariance(self) -> Floats:
        """Return the covariance of each row's mean, plus the mean of Σ for new targets."""
        spread = self.coefficients - self.coefficients.mean(axis=0)
        blocks = (means_by_draw(self.X[rows], spread) for rows in self._blocks(spread))
        of_means = np.concatenate([b.transpose(0, 2, 1) @ b for b in blocks])
        return of_means / max(len(spread) - 1, 1) + self.with_errors * self.covariances.mean(axis=0)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return quantiles of the mixture, or of the draws of the regression function."""
        tails = ((1 - level) / 2, (1 + level) / 2)
        coefficients, covariances = self._thinned
        sds = np.sqrt(np.einsum("dii->id", covariances))
        if not self.with_errors:
            coefficients = self.coefficients
        bounds = np.empty((2, *self.center.shape))
        for rows in self._blocks(coefficients):
            means = np.ascontiguousarray(
                means_by_draw(self.X[rows], coefficients).transpose(0, 2, 1)
            )
            if self.with_errors:
                bounds[:, rows] = [mixture_quantile(means, sds, tail) for tail in tails]
            else:
                bounds[:, rows] = np.quantile(means, tails, axis=2)
        return bounds[0], bounds[1]

    def radius(self, level: float) -> float:
        """Return a radius that allows for the uncertainty of Σ."""
        return mixture_radius(self._thinned[1], level)

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Pick a draw of the parameters for each sample, then draw the errors."""
        picked = rng.integers(len(self.covariances), size=n_samples)
        coefficients = self.coefficients[picked]
        lower = np.linalg.cholesky(self.covariances[picked])
        errors = lower @ rng.standard_normal((n_samples, *self.center.shape[::-1]))
        means = np.concatenate(
            [means_by_draw(self.X[r], coefficients) for r in self._blocks(coefficients)]
        )
        return means.transpose(0, 2, 1) + errors.T

    def log_density(self, Y: Floats) -> Floats:
        """Return the log of the mean density over the draws."""
        coefficients, covariances = self._thinned

        def of_block(X: Floats, Y: Floats) -> Floats:
            return mixture_log_density(
                Y, lambda at: means_by_draw(X[at], coefficients).swapaxes(0, 1), covariances
            )

        blocks = row_blocks(len(Y), max(256, 2**22 // coefficients.shape[2]))
        return np.concatenate([of_block(self.X[rows], Y[rows]) for rows in blocks])
