"""The one distribution of new targets that quantiles, intervals, draws and densities describe.

Each target's quantile function is the posterior mean of the draws' quantile functions, so that
``predict_quantiles`` gives it exactly. The posterior predictive distribution, which averages the
draws' densities instead, is a little wider, and its quantiles are not linear in x. So ``widened``
moves the levels outwards until intervals cover as much of it as they claim, on average over x.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skmv._linalg._mixtures import evenly
from skmv._messages import warn
from skmv._typing import Floats
from skmv.quantile._copula import Copula
from skmv.quantile._draws import QuantileDraws, central, check_reach
from skmv.quantile._error_draws import GRID, N_POINTS, SCORES, at_levels, interpolate
from skmv.quantile._student import t4_cdf, t4_log_pdf, t4_quantile

# An interval warns if it is expected to fall this far short of its level, over so many rows.
_SHORTFALL, _CHECKED_ROWS = 0.07, 200

# A draw's quantile function is extended to this score, beyond which its level is 0 or 1.
_FAR = 1e4

# The factors that ``widened`` chooses among, and the levels that it applies one to: 0.02 to 0.98.
_FACTORS, _CENTRAL = np.array([1, 1.05, 1.1, 1.2, 1.3, 1.45, 1.6]), slice(6, -6)


@dataclass(frozen=True)
class QuantilePredictive:
    """New targets at the rows of X (constant included), or the line of one ``quantile``.

    Rounding can take a target out of an interval by up to its ``margins``, so those are added.
    """

    draws: QuantileDraws
    copula: Copula
    X: Floats
    quantile: float | None
    margins: Floats | float

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return two fitted quantiles, or the line's credible band."""
        if self.quantile is not None:
            blocks = self.draws.of_targets(self.X, np.array([self.quantile]))
            return central((block[..., 0] for block in blocks), level)
        tails = np.array([1 - level, 1 + level]) / 2
        check_reach(tails, N_POINTS)
        bounds = self.draws.mean_quantiles(self.X, tails)
        some = evenly(self.X, _CHECKED_ROWS)
        ends = _predictive_cdf(
            self.draws, some, self.draws.uncorrected().mean_quantiles(some, tails)
        )
        if (coverage := np.diff(ends).mean(axis=0).min()) < level - _SHORTFALL:
            warn(
                f"These {level:.0%} intervals are expected to cover {coverage:.0%} of new targets: "
                "they run between two fitted quantiles, which the data leave uncertain at these "
                "rows. For safer ends, take the outer bounds of predict_quantile_interval at "
                f"the quantiles {tails[0]:.4g} and {tails[1]:.4g}."
            )
        return bounds[..., 0] - self.margins, bounds[..., 1] + self.margins

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Draw from the posterior predictive, and move each value to its level's fitted quantile.

        The rows of one sample share a draw of the parameters, and stay as dependent as that
        makes them.
        """
        errors = self.draws.errors
        points = self.draws.errors.points()
        picked = rng.integers(len(points), size=n_samples)
        point = rng.integers(N_POINTS, size=(len(self.X), n_samples))
        fitted = self.draws.mean_quantiles(self.X, GRID)
        samples = []
        for rows, centre, spread in self.draws.lines(self.X, errors.joint_draws[picked], 8):
            values = (centre + spread * points[picked, :, point[rows]]).transpose(0, 2, 1)
            if n_samples <= len(GRID):
                scores = _score(_predictive_cdf(self.draws, self.X[rows], values))
            else:  # it is quicker to find the levels of the fitted quantiles, and interpolate
                own = self.draws.uncorrected().mean_quantiles(self.X[rows], GRID)
                at_own = _score(_predictive_cdf(self.draws, self.X[rows], own))
                scores, _ = interpolate(values, own, at_own)
            samples.append(interpolate(scores, SCORES, fitted[rows])[0])
        return np.concatenate(samples)

    def log_density(self, Y: Floats) -> Floats:
        """Return the log of the margins' densities times the copula's."""
        fitted = self.draws.mean_quantiles(self.X, GRID)
        scores, slopes = (a[..., 0] for a in interpolate(Y[..., None], fitted, SCORES))
        margins = np.nansum(t4_log_pdf(scores) + np.log(slopes), axis=1)
        return margins + self.copula.log_density(t4_cdf(np.clip(scores, -_FAR, _FAR)))


def widened(draws: QuantileDraws, X: Floats, Z: Floats, lost_df: int) -> QuantileDraws:
    """Return the draws with the normal score of each level multiplied by a factor of at least 1.

    The factor makes the 95% interval cover 95% of the posterior predictive distribution at new
    rows (Cox 1975, Prediction intervals and empirical Bayes confidence intervals). Those are the
    rows of X, whitened in Z, each moved out to the leverage that it would have in a fit without it.
    ``lost_df`` allows for a posterior that understates the errors, as a variance over n does.
    """
    leverages = evenly((Z**2).sum(axis=1), _CHECKED_ROWS) / len(Z)
    centre, outwards = X.mean(axis=0), np.maximum(1 - leverages, 0.25)[:, None] ** -0.5
    rows = centre + outwards * (evenly(X, _CHECKED_ROWS) - centre)
    tails = special.ndtr(np.outer([-1, 1], special.ndtri(0.975) * _FACTORS)).ravel()
    under = _predictive_cdf(draws, rows, draws.uncorrected().mean_quantiles(rows, tails))
    lower, upper = np.split(under.mean(axis=0), 2, axis=1)
    wanted = 2 * special.ndtr(special.ndtri(0.975) * max(1 - lost_df / len(X), 0.5) ** -0.5) - 1
    grids = draws.errors.grids()
    for k, coverage in enumerate(upper - lower):
        factor = np.interp(wanted, coverage, _FACTORS)
        inside = special.ndtr(factor * special.ndtri(GRID[_CENTRAL]))
        moves = at_levels(grids[:, k], inside) - grids[:, k, _CENTRAL]
        # Further out the stored tails say too little, so they move as the last central level does.
        grids[:, k] += np.pad(moves, ((0, 0), (_CENTRAL.start,) * 2), "edge")
    return replace(draws, errors=draws.errors.with_grids(grids))


def _predictive_cdf(draws: QuantileDraws, X: Floats, values: Floats) -> Floats:
    """Return the model's posterior predictive probability under (row, q, m) values."""
    joint_draws, scores = draws.errors.joint_draws, np.r_[-_FAR, SCORES, _FAR]
    grids, _ = interpolate(scores, SCORES, draws.errors.grids(joint_draws))
    total = np.zeros(values.shape)
    for rows, centre, spread in draws.lines(X, joint_draws, 1):
        for draw, k in np.ndindex(grids.shape[:2]):
            errors = (values[rows, k] - centre[:, draw, k, None]) / spread[:, draw, k, None]
            total[rows, k] += t4_cdf(np.interp(errors, grids[draw, k], scores))
    return total / len(grids)


def _score(levels: Floats) -> Floats:
    return t4_quantile(np.clip(levels, 1e-9, 1 - 1e-9))
