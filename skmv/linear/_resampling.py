"""Least squares on resampled rows."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import column_norms
from skmv._typing import Floats, Integers

#: Draws allowed for each resample wanted, before the search for full rank is given up.
MAX_ATTEMPTS = 20

# Cross-products serve a resample unless they would lose more than this share of their size.
_WELL_CONDITIONED = 1e-4


@dataclass
class Batch:
    """Refits of some resamples.

    Attributes
    ----------
    coef : list of ndarray of shape (1 + k, p)
        For each resample of full rank.
    residual_products : list of ndarray of shape (p, p)
        Likewise.
    n_redrawn : int
        Resamples that lost rank.
    lost : Counter
        How often each column of [1 X] was the one lost.
    """

    coef: list[Floats] = field(default_factory=list)
    residual_products: list[Floats] = field(default_factory=list)
    n_redrawn: int = 0
    lost: Counter[int] = field(default_factory=Counter)


class Resampler:
    """Refits resamples as corrections to the full fit.

    In the full fit's orthonormal basis, a resample's cross-products are close to the
    identity, so they can be solved directly however ill-conditioned X is.
    """

    def __init__(self, X: Floats, Y: Floats, weights: Floats | None, intercept: bool) -> None:
        self._X, self._Y, self._weights, self._intercept = X, Y, weights, intercept
        self.fit = fit = LeastSquares.solve(Moments.of(X, Y, weights), Y.shape[1], intercept)
        residuals = (Y - fit.predict(X)) * (column_norms(fit.residual_root) > 0)
        self._rows = np.ascontiguousarray(np.hstack([fit.whiten(X), residuals]))
        if weights is not None:
            self._rows *= np.sqrt(weights)[:, None]

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Refit ``size`` resamples of full rank, or fewer if too many lose it."""
        batch = Batch()
        while (wanted := size - len(batch.coef)) and batch.n_redrawn < MAX_ATTEMPTS * size:
            n = len(self._rows)
            self._refit(rng.integers(n, size=(wanted, n)), batch)
        return batch

    def _refit(self, resamples: Integers, batch: Batch) -> None:
        rank = self.fit.rank
        grams = np.array([(z := self._rows.take(rows, axis=0)).T @ z for rows in resamples])
        xx, xy, yy = grams[:, :rank, :rank], grams[:, :rank, rank:], grams[:, rank:, rank:]
        safe = (np.linalg.eigvalsh(xx) > _WELL_CONDITIONED).all(axis=1)
        xx[~safe] = np.eye(rank)
        shifts = np.linalg.solve(xx, xy)
        products = yy - xy.transpose(0, 2, 1) @ shifts
        left, before = (np.diagonal(m, axis1=1, axis2=2) for m in (products, yy))
        safe &= (left >= _WELL_CONDITIONED * before).all(axis=1)
        coefs = self.fit.coef + self.fit.whitener @ shifts
        for rows, is_safe, coef, product in zip(resamples, safe, coefs, products, strict=True):
            if not is_safe:
                refit = self._exact_fit(rows)
                if lost := set(self.fit.kept.tolist()) - set(refit.kept.tolist()):
                    batch.n_redrawn += 1
                    batch.lost.update(lost)
                    continue
                coef, product = refit.coef, refit.residual_products
            batch.coef.append(coef)
            batch.residual_products.append(product)

    def _exact_fit(self, rows: Integers) -> LeastSquares:
        weights = None if self._weights is None else self._weights[rows]
        moments = Moments.of(self._X[rows], self._Y[rows], weights)
        return LeastSquares.solve(moments, self._Y.shape[1], self._intercept)
