"""A hierarchical model and its priors on the sampler's scale.

X is whitened, the target is replaced by the scaled residuals of least squares, and the
columns of Z are scaled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmv._base._design_checks import design_cautions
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
from skmv._typing import Booleans, Floats, Integers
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
    estimable : ndarray of bool, shape (P,)
        The columns that are not aliased.
    spread : float
        The size to which the default priors on β and on the effects are scaled.
    cautions : list of str
        What is wrong with the fixed design.
    """

    pilot: Floats
    whitening: Whitening
    unit: float
    effects_to_raw: Floats
    exact: bool
    estimable: Booleans
    spread: float
    cautions: list[str]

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
        own = np.arange(0 if design.intercept else 1, len(fit.coef))
        found = np.isin(own, fit.kept), whitening.spread[0], design_cautions(design, moments, fit)
        return cls(fit.coef[own, 0], whitening, unit, unit * to_raw, exact, *found), reduced

    def reaching(self, coef: Floats, sds: Floats) -> Self:
        """Widen the default priors, if need be, to take in this estimate on the sampler's scale.

        Where the groups' effects cancel much of Xβ, both are far larger than the target itself.
        """
        fixed = (self.whitening.least_squares[:, 0] + self.unit * coef)[self.estimable]
        effects = self.unit * sds.max(initial=0.0) / 2
        return replace(self, spread=max(self.spread, float(np.linalg.norm(fixed)), effects))

    def coefficients(self, draws: Floats) -> Floats:
        """Turn the sampler's draws into raw coefficients."""
        return self.pilot + self.unit * draws @ self.whitening.to_raw.T

    def coef_rows(self, prior: Any, names: Sequence[str], vague: bool) -> Floats:
        """Return the cross-products of the rows of [X y] that stand for the coefficients' prior.

        A ``vague`` default is flat, except on aliased columns.
        """
        if prior is None:
            width = DEFAULT_WIDTH * self.spread
            rows = np.c_[self.unit * np.eye(len(names)), -self.whitening.least_squares] / width
            rows = rows[~self.estimable] if vague else rows
        else:
            mean, root = normal_root("coef_prior", prior, names)
            rows = np.c_[self.unit * root @ self.whitening.to_raw, root @ (mean - self.pilot)]
        return rows.T @ rows

    def covariance_prior(self, prior: Any, names: Sequence[str], vague: bool) -> CovariancePrior:
        """Restate the prior on the effects' covariance. A ``vague`` default has heavy tails."""
        units = np.diagonal(self.effects_to_raw)
        if prior is None or (isinstance(prior, LKJ) and prior.sd is None):
            family = HalfCauchy if vague else HalfNormal
            widths = DEFAULT_WIDTH * self.spread * units / self.unit
            prior = LKJ(prior.eta if prior else 1, [family(width) for width in widths])
        restated = covariance_prior(prior, names, units, units, 0)
        return restated._replace(sd=restated.sd.reshape(-1, 3))

    def sigma_prior(self, prior: Any) -> Floats:
        """Restate the prior on the residual standard deviation."""
        return scale_prior(prior or HalfCauchy(DEFAULT_WIDTH * self.whitening.spread[0]), self.unit)
