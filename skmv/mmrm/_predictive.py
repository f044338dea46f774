"""The distribution of new rows, as Student's t on Satterthwaite's degrees of freedom."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from skmv._linalg._blocks import by_blocks
from skmv._messages import warn
from skmv._report._tables import t_quantile
from skmv._typing import Floats, Integers
from skmv.mmrm._cr2 import SubjectSandwich
from skmv.mmrm._small_sample import Uncertainty, satterthwaite


@dataclass(frozen=True)
class VisitPredictive:
    """A ``Predictive`` in which a row has its occasion's variance.

    Attributes
    ----------
    center : ndarray of shape (n, 1)
        The means.
    directions : ndarray of shape (n, r)
        The rows of the design in the coordinates γ.
    inflation : ndarray of shape (r, r)
        A root of the covariance of γ.
    noise, places : ndarray of shape (n,)
        1 for a new observation or 0 for its mean, and the position of each row's occasion.
    schedule : callable
        Gives the rows of each subject and Σ among their occasions, which draws alone need.
    sandwich : SubjectSandwich or None
        The robust covariance of γ, which intervals for the means follow.
    """

    center: Floats
    directions: Floats
    inflation: Floats
    covariance: Floats
    uncertainty: Uncertainty
    noise: Floats
    places: Integers
    schedule: Callable[[], tuple[Integers, Floats]]
    sandwich: SubjectSandwich | None

    def _scale_and_df(self) -> tuple[Floats, Floats]:
        directions, uncertainty = self.directions, self.uncertainty
        if self.sandwich is not None:
            scale = np.linalg.norm(self.sandwich.spread(directions), axis=1)
            if count := np.isnan(scale).sum():
                warn(
                    f"The robust error of {count:,} row(s) is NaN, because one subject alone "
                    "decides their mean. Merge rare levels, or use cov_type='classical'."
                )
            return scale, np.where(scale == 0, np.inf, self.sandwich.df(directions))
        errors = self.noise * np.diagonal(self.covariance)[self.places]
        gradients = by_blocks(uncertainty.gradients, directions, uncertainty.slopes[:, :1].size)
        gradients += self.noise[:, None] * uncertainty.variance_slopes.T[self.places]
        df = satterthwaite(errors + (directions**2).sum(axis=1), gradients)
        return np.sqrt(errors + ((directions @ self.inflation) ** 2).sum(axis=1)), df

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return the bounds of each row's central interval."""
        scale, df = self._scale_and_df()
        half_width = (t_quantile(level, df) * scale)[:, None]
        return self.center - half_width, self.center + half_width

    def log_density(self, Y: Floats) -> Floats:
        """Return that of each row alone, whatever its subject's other rows are."""
        scale, df = self._scale_and_df()
        density = stats.t.logpdf(Y[:, 0], df, self.center[:, 0], scale)
        return np.where(np.isnan(Y[:, 0]), 0.0, density)

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Return draws in which a subject's rows are correlated."""
        (schedule, covariance), rank = self.schedule(), len(self.inflation)
        draws = self.directions @ self.inflation @ rng.standard_normal((rank, n_samples))
        errors = np.linalg.cholesky(covariance) @ rng.normal(size=(*schedule.shape, n_samples))
        draws[schedule[schedule >= 0]] += errors[schedule >= 0]
        # In a sample, every occasion's variance is at the same quantile of its uncertainty.
        variances = np.diagonal(self.covariance)
        df = satterthwaite(variances, self.uncertainty.variance_slopes.T)[:, None]
        draws *= np.sqrt(df / special.chdtri(df, rng.random(n_samples)))[self.places]
        return (self.center + draws)[:, None, :]
