"""A hierarchical model and its priors on the sampler's scale.

X is whitened, the target is replaced by the scaled residuals of least squares, and the
columns of Z are scaled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skmv._inputs._design import Design
from skmv._inputs._measurements import check_range
from skmv._inputs._priors import (
    DEFAULT_WIDTH,
    VARIANCE_FLOOR,
    covariance_prior,
    normal_root,
    scale_prior,
)
from skmv._kernels._layouts import CovariancePrior
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import ROUNDING, column_norms
from skmv._linalg._whitening import Whitening
from skmv._typing import Floats, Integers
from skmv.hierarchical._reduction import Reduced
from skmv.priors import LKJ, HalfCauchy, HalfNormal


@dataclass(frozen=True)
class Scaling:
    """How the sampler's scale relates to the user's.

    Attributes
    ----------
    pilot : ndarray of shape (P,)
        The least-squares coefficients, from which the sampler's are departures.
    whitening : Whitening
        Of the fixed design.
    unit : float
        What the target is divided by.
    effects_to_raw : ndarray of shape (q, q)
        Raw group effects are this times the sampler's.
    exact : bool
        Whether the model can fit the target exactly.
    """

    pilot: Floats
    whitening: Whitening
    unit: float
    effects_to_raw: Floats
    exact: bool

    @classmethod
    def of(
        cls,
        design: Design,
        X: Floats,
        y: Floats,
        Z: Floats,
        codes: Integers,
        *,
        target: str,
        centre: bool,
        constant: bool,
    ) -> tuple[Self, Reduced]:
        """Scale and reduce the data. ``centre`` centres the columns after Z's ``constant``."""
        moments, n = Moments.of(X, y), len(y)
        check_range(moments.sizes(), (*design.names, target))
        fit = LeastSquares.solve(moments, 1, design.intercept)
        whitening = Whitening.of(fit, moments, design.intercept)
        unit = float(column_norms(fit.residual_root)[0] / np.sqrt(n) or whitening.spread[0])
        residuals = (y - fit.predict(X)) / unit * fit.residual_root.any()
        data = np.hstack([whitening.apply(X - fit.origin[:-1], np.ones(n)), residuals])

        size, origin = column_norms(Z) / np.sqrt(n), Z.mean(axis=0) * constant
        origin[:1] = 0.0
        spread = column_norms(Z - origin) / np.sqrt(n)
        size = np.where(size > 0, size, 1.0)
        spread = np.where(spread > ROUNDING * size, spread, size)
        to_raw = np.diag(1 / spread)  # Z @ to_raw is standardised
        to_raw[:1] -= origin / spread
        restate = np.eye(len(size))
        if not centre:
            restate, to_raw = np.diag(spread / size), np.diag(1 / size)
            restate[:1] += origin / size
        reduced = Reduced.of((Z - origin) / spread, restate, data, codes, int(codes.max()) + 1)

        # Without a floor under the residual variance, an exact fit has no proper posterior.
        within = reduced.within
        left = (
            within[-1, -1]
            - within[-1, :-1] @ np.linalg.lstsq(within[:-1, :-1], within[:-1, -1], 1e-12)[0]
        )
        floored = bool(left < 1e-15 * n)
        within[-1, -1] += floored * VARIANCE_FLOOR * n
        exact = floored and reduced.spare_rows() > fit.rank
        pilot = fit.coef[0 if design.intercept else 1 :, 0]
        return cls(pilot, whitening, unit, unit * to_raw, exact), reduced

    def coefficients(self, draws: Floats) -> Floats:
        """Turn the sampler's draws into raw coefficients."""
        return self.pilot + self.unit * draws @ self.whitening.to_raw.T

    def coef_rows(self, prior: Any, names: Sequence[str]) -> Floats:
        """Return the cross-products of the rows of [X y] that stand for the coefficients' prior."""
        if prior is None:
            width = DEFAULT_WIDTH * self.whitening.spread[0]
            rows = np.c_[self.unit * np.eye(len(names)), -self.whitening.least_squares] / width
        else:
            mean, root = normal_root("coef_prior", prior, names)
            rows = np.c_[self.unit * root @ self.whitening.to_raw, root @ (mean - self.pilot)]
        return rows.T @ rows

    def covariance_prior(self, prior: Any, names: Sequence[str]) -> CovariancePrior:
        """Restate the prior on the covariance of the group effects."""
        units = np.diagonal(self.effects_to_raw)
        if prior is None or (isinstance(prior, LKJ) and prior.sd is None):
            widths = DEFAULT_WIDTH * self.whitening.spread[0] * units / self.unit
            prior = LKJ(prior.eta if prior else 1, [HalfNormal(width) for width in widths])
        restated = covariance_prior(prior, names, units, units, 0)
        return restated._replace(sd=restated.sd.reshape(-1, 3))

    def sigma_prior(self, prior: Any) -> Floats:
        """Restate the prior on the residual standard deviation."""
        return scale_prior(prior or HalfCauchy(DEFAULT_WIDTH * self.whitening.spread[0]), self.unit)
