"""Least squares on resampled rows."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from skmv._inputs._grouping import is_nested
from skmv._inputs._training import Training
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

    def __init__(self, data: Training) -> None:
        X = data.X[:]
        Y = data.Y
        weights = data.rows.weights
        intercept = data.schema.design.intercept
        self._X, self._Y, self._weights, self._intercept = X, Y, weights, intercept
        self.fit = fit = LeastSquares.solve(Moments.of(X, Y, weights), Y.shape[1], intercept)
        residuals = (Y - fit.predict(X)) * (column_norms(fit.residual_root) > 0)
        self._rows = np.ascontiguousarray(np.hstack([fit.whiten(X), residuals]))
        if weights is not None:
            self._rows *= np.sqrt(weights)[:, None]
        self._clusters = data.clusters() if data.schema.ids else None
        #: The columns of [1 X] that every resample must estimate.
        self.shared = _shared_columns(data, self._clusters, fit)

    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Refit ``size`` resamples of full rank, or fewer if too many lose it."""
        batch = Batch()
        while (wanted := size - len(batch.coef)) and batch.n_redrawn < MAX_ATTEMPTS * size:
            self._refit(self._resamples(wanted, rng), batch)
        return batch

    def _resamples(self, count: int, rng: np.random.Generator) -> Integers | list[Integers]:
        """Return the rows of each resample."""
        n, clusters = len(self._rows), self._clusters
        if clusters is None:
            return rng.integers(n, size=(count, n))
        G = clusters.max() + 1
        times = rng.multinomial(G, np.full(G, 1 / G), count)
        return [np.repeat(np.arange(n), drawn[clusters]) for drawn in times]

    def _lost(self, refit: LeastSquares) -> list[int]:
        """Return the shared columns whose coefficients a refit does not estimate."""
        lost = ~np.isin(self.shared, refit.kept)
        if len(self.shared) < self.fit.rank:  # an absent cluster can alias a column in their place
            lost |= ~refit.is_estimable(np.eye(len(refit.coef))[self.shared])
        return self.shared[lost].tolist()

    def _refit(self, resamples: Integers | list[Integers], batch: Batch) -> None:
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
                if lost := self._lost(refit):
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


def _shared_columns(data: Training, clusters: Integers | None, fit: LeastSquares) -> Integers:
    """Return the estimated columns, without those of factors whose levels each lie in a cluster."""
    if clusters is None:
        return fit.kept
    design = data.schema.design
    reading = {
        j
        for j, variable in enumerate(design.variables)
        if variable.levels and is_nested(variable.read(data.rows.X, "error"), clusters)
    }
    if not reading:
        return fit.kept
    own = [0, *(j for term in design.terms if reading & {*term.variables} for j in term.columns)]
    others = np.setdiff1d(fit.kept, own)
    return others[fit.is_estimable(np.eye(len(fit.coef))[others])]
