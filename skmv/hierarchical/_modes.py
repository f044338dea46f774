"""The modes of the posterior of the variances.

A predictor that varies mostly between groups can give it two. In one the groups differ little,
and the slope is that between them. In the other the slope is that within groups, and large group
effects make up for it. A climb finds only the nearer, so the density is also scanned along
the ratios τ/σ.

References
----------
Liu, J. and Hodges, J. S. (2003). Posterior bimodality in the balanced one-way random-effects
model. Journal of the Royal Statistical Society B 65, 247-255.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize
from scipy.linalg import solve_triangular

from skmv._mcmc._chains import interruptibly
from skmv._mcmc._modes import Mode, distinct
from skmv._typing import Floats
from skmv.hierarchical._collapsed import Prior, log_posterior
from skmv.hierarchical._reduction import Reduced

_LOG_RATIOS = np.arange(-3.0, 17.0)


class Density:
    """The collapsed posterior of u, which keeps L and K of the point last evaluated."""

    def __init__(self, data: Reduced, prior: Prior) -> None:
        self.data, self.prior, self.q = data, prior, data.C.shape[1]
        self.lower = np.zeros((self.q, self.q))
        self.K = np.zeros_like(data.within)

    def __call__(self, u: Floats) -> float:
        """Return the log density, which is finite so that it can be differenced."""
        return max(log_posterior(self.data, self.prior, u, self.lower, self.K), -1e30)

    def search(self, distance: float) -> Mode:
        """Climb from variances that could explain coefficients this far from the pilot's."""
        log_scale = min(np.log1p(distance), 25)
        n_pairs = math.comb(self.q, 2)
        return self.climb(np.r_[np.full(self.q, log_scale - 0.7), np.zeros(n_pairs), log_scale])

    def estimates(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the mean of β given u, and the effects' standard deviations."""
        self(u)
        coef = solve_triangular(self.K[:-1, :-1].T, self.K[-1, :-1], check_finite=False)
        return coef, np.linalg.norm(self.lower, axis=1)

    def climb(self, start: Floats) -> Mode:
        """Return the nearest mode."""
        interruptibly(partial(self, start))
        n, n_pairs = self.data.n, len(start) - self.q - 1
        result = optimize.minimize(
            lambda u: -self(u) / n,
            start,
            method="L-BFGS-B",
            jac="3-point",
            bounds=[(-30, 30)] * self.q + [(-10, 10)] * n_pairs + [(-30, 30)],
            options={"ftol": 1e-13, "gtol": 1e-6, "finite_diff_rel_step": 1e-5},
        )
        return Mode(result.x, -result.fun * n, result.x[[*range(self.q), -1]])

    def modes(self) -> list[Mode]:
        """Climb from least squares, and from each other peak that a scan of the highest shows."""
        modes = [self.search(0.0)]
        for _ in range(self.q):  # each round can free the effects of one more coefficient
            highest = modes[0]
            modes = distinct([*modes, *map(self.climb, self._other_peaks(highest.point))])
            if not highest.differs_from(modes[0]):
                break
        return modes

    def _other_peaks(self, u: Floats) -> Iterator[Floats]:
        """Scan each log(τ/σ) in turn and then all together, and yield the peaks away from u."""
        ratios = u[: self.q] - (0.0 if self.prior.by_total else u[-1])
        for moved in [[a] for a in range(self.q)] + [list(range(self.q))] * (self.q > 1):
            points, trial = [], ratios.copy()
            for log_ratio in _LOG_RATIOS:
                trial[moved] = log_ratio
                points.append(self._with_best_sigma(trial, u[self.q : -1]))
            profile = np.r_[-np.inf, [self(point) for point in points], -np.inf]
            here = np.clip(ratios[moved], _LOG_RATIOS[0], _LOG_RATIOS[-1])
            away = np.maximum(here.min() - _LOG_RATIOS, _LOG_RATIOS - here.max()) > 1
            peaks = (profile[1:-1] > profile[:-2]) & (profile[1:-1] > profile[2:])
            yield from (points[j] for j in np.flatnonzero(peaks & away))

    def _with_best_sigma(self, log_ratios: Floats, correlations: Floats) -> Floats:
        """Return the point with these log(τ/σ) and the σ that generalised least squares gives."""

        def point(log_sigma: float) -> Floats:
            if self.prior.by_total:
                log_total = log_sigma + np.log1p(np.exp(2 * log_ratios).sum()) / 2
                return np.concatenate([log_ratios, correlations, [log_total]])
            return np.concatenate([log_ratios + log_sigma, correlations, [log_sigma]])

        self(point(0.0))
        variance = self.K[-1, -1] / max(self.data.n - len(self.K) + 1, 1)
        return point(np.log(variance) / 2 if variance > 1e-26 else -30.0)
