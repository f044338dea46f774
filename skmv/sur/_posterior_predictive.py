"""The predictive distribution of a Bayesian system: a normal for each posterior draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._linalg._mixtures import (
    component_log_densities,
    evenly,
    log_mean_exp,
    means_by_draw,
    mixture_quantile,
    mixture_radius,
)
from skmv._typing import Floats, Integers, Rows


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
        """Pick a draw of the parameters for each sample."""
        return self.replicates(rng.integers(len(self.covariances), size=n_samples), rng)

    def replicates(self, picked: Integers, rng: np.random.Generator) -> Floats:
        """Draw targets under each of these draws."""
        coefficients = self.coefficients[picked]
        lower = np.linalg.cholesky(self.covariances[picked])
        errors = lower @ rng.standard_normal((len(picked), *self.center.shape[::-1]))
        means = np.concatenate(
            [means_by_draw(self.X[r], coefficients) for r in self._blocks(coefficients)]
        )
        return means.transpose(0, 2, 1) + errors.T

    def log_density(self, Y: Floats) -> Floats:
        """Return the log of the mean density over the draws."""
        densities = np.empty(len(Y))
        for rows, each in self.log_likelihoods(Y, evenly(np.arange(len(self.covariances)))):
            densities[rows] = log_mean_exp(each, axis=1)
        return np.where(np.isnan(Y).all(axis=1), 0.0, densities)

    def log_likelihoods(self, Y: Floats, draws: Integers) -> Iterator[tuple[Integers, Floats]]:
        """Yield rows with the (row, draw) log densities of their observed targets."""
        coefficients = self.coefficients[draws]

        def means(X: Floats, rows: Integers) -> Floats:
            return means_by_draw(X[rows], coefficients).swapaxes(0, 1)

        for block in row_blocks(len(Y), max(256, 2**22 // coefficients.shape[2])):
            parts = Y[block], partial(means, self.X[block]), self.covariances[draws]
            for rows, each in component_log_densities(*parts):
                yield block.start + rows, each
