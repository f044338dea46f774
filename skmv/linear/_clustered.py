"""Cluster-robust covariances of the effects Q′Y.

Below, Uᵢ and Eᵢ are cluster i's rows of the orthonormal basis Q and of the residuals, both times
the roots of the weights. CR1 sums the squares of the scores Uᵢ′Eᵢ. CR2 first multiplies Eᵢ by
Aᵢ = (I − UᵢUᵢ′)^(−½). With Uᵢ′Uᵢ = VΛV′, Uᵢ′Aᵢ is V(I − Λ)^(−½)V′Uᵢ′, so no matrix of rows by rows
is needed. Where Λ is 1, as for a cluster's own fixed effect, the inverse is Moore and Penrose's.

References
----------
Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
with multi-stage samples. Survey Methodology 28, 169-181.

Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
estimation and hypothesis testing in fixed effects models. Journal of Business and Economic
Statistics 36, 672-683.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from skmv._base._clustering import (
    refuse_one_cluster,
    silent_directions,
    single_cluster_directions,
    stata_factor,
)
from skmv._inputs._training import TrainingData
from skmv._linalg._hotelling import hotelling, wishart_variance
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._triangular import column_norms
from skmv._typing import Floats, Integers
from skmv.linear._covariance import Sandwich
from skmv.linear._influence import EXACT_FIT


@dataclass(frozen=True)
class Leverages:
    """The eigenvectors and eigenvalues of every cluster's Uᵢ′Uᵢ, on which CR2's df depend.

    Attributes
    ----------
    axes : ndarray of shape (m, rank)
        The columns of V, one cluster after another.
    values : ndarray of shape (m,)
        Λ, with 0 in place of 1, since CR2 drops those directions.
    starts : ndarray of shape (G,)
        Where each cluster's begin.
    """

    axes: Floats
    values: Floats
    starts: Integers

    def reference(self, directions: Floats) -> tuple[float, float]:
        """Return the scale and denominator df of F, for (q, p, rank) combinations of the effects.

        The p targets must have been made uncorrelated, with variance 1. Under that working model
        the combinations' CR2 covariance is matched to a Wishart on η df, which for q = 1 are
        Satterthwaite's. This is Pustejovsky and Tipton's approximate Hotelling test.
        """
        q, values = len(directions), self.values
        along = directions @ self.axes.T
        expected = np.tensordot(along * values, along, axes=([1, 2], [1, 2]))
        variances, axes = np.linalg.eigh(expected)
        if not variances[0] > 1e-13 * max(variances[-1], (directions**2).sum() / q):
            return np.nan, np.nan
        along = np.tensordot((axes / np.sqrt(variances)).T, along, axes=1)
        # Clusters i and j give adjusted scores with covariance Ωᵢⱼ: −bᵢbⱼ′, or ``own`` if i = j.
        own, b = np.empty((len(self.starts), q, q)), np.empty((len(self.starts), *directions.shape))
        for s, one in enumerate(along):
            own[:, s] = self._totals((one * values * along).sum(axis=1).T)
            for k, weights in enumerate(one * values / np.sqrt(1 - values)):
                b[:, s, k] = self._totals(weights[:, None] * self.axes)
        b = b.reshape(len(b), q, -1)
        total_variance = wishart_variance(own) - wishart_variance(b @ b.mT) + _all_pairs(b)
        return hotelling(q, q * (q + 1) / total_variance)

    def df(self, directions: Floats) -> Floats:
        """Return Satterthwaite's df for each of the (m, rank) combinations of one target."""
        distinct, places = np.unique(directions, axis=0, return_inverse=True)
        return np.array([self.reference(one)[1] for one in distinct[:, None, None]])[places.ravel()]

    def _totals(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts)


def _all_pairs(b: Floats) -> float:
    """Return Σ tr(Ω²) + tr(Ω)² over every Ω = bᵢbⱼ′, by way of the smaller cross-products."""
    flat = b.reshape(len(b), -1)
    total = ((flat @ flat.T if len(flat) < flat.shape[1] else flat.T @ flat) ** 2).sum()
    slices = np.ascontiguousarray(b.swapaxes(0, 1) if len(b) < b.shape[2] else b.transpose(1, 2, 0))
    for one in slices:
        products = slices @ one.T
        total += (products * products.swapaxes(1, 2)).sum()
    return float(total)


class Clustered(NamedTuple):
    """A clustered covariance. ``leverages`` are those of CR2."""

    sandwich: Sandwich
    n_clusters: int
    leverages: Leverages | None

    @classmethod
    def of(cls, data: TrainingData, fit: LeastSquares, cov_type: str) -> Self:
        """Read the rows again, a few clusters at a time."""
        (width, p), rank, n = fit.coef.shape, fit.rank, data.counts.n_used
        meat = np.zeros((p * rank, p * rank))
        variances = np.zeros((p, width))
        n_clusters = 0
        spectra: list[tuple[Floats, Floats]] = []
        summarise = partial(_adjusted_scores, spectra) if cov_type == "CR2" else _scores
        for scores in data.over_clusters(partial(summarise, fit)):
            flat = scores.reshape(len(scores), p * rank)
            meat += flat.T @ flat
            variances += (np.tensordot(scores, fit.whitener.T, axes=1) ** 2).sum(axis=0)
            n_clusters += len(scores)
        refuse_one_cluster(data.schema, n_clusters)

        classical = np.outer(column_norms(fit.residual_root), column_norms(fit.whitener.T)) ** 2
        variances[variances < 1e-18 * classical / n] = np.nan
        factor = 1.0 if cov_type == "CR2" and n > rank else stata_factor(n_clusters, n, rank)
        meat = factor * meat.reshape(p, rank, p, rank)
        squares = column_norms(fit.residual_root) ** 2
        precisions = np.divide(n / p, squares, out=np.zeros(p), where=squares > 0)
        silent = silent_directions(np.einsum("k,kakb->ab", precisions, np.nan_to_num(meat)))
        blind = single_cluster_directions(data, partial(_whiten, fit), silent)
        sandwich = Sandwich(meat, factor * variances, blind)
        return cls(sandwich, n_clusters, _join(spectra) if spectra and rank else None)


def _whiten(fit: LeastSquares, X: Floats, _: Floats) -> Floats:
    return fit.whiten(X)


def _scores(fit: LeastSquares, X: Floats, Y: Floats, weights: Floats | None, size: int) -> Floats:
    """Return the (cluster, p, rank) Eᵢ′Uᵢ. The sums cost less to whiten than the rows."""
    (n, k), p = X.shape, Y.shape[1]
    centred = X - fit.origin[:k]
    residuals = (Y - fit.origin[k:] - centred @ fit.coef[1:]) * fit.residual_root.any(axis=0)
    if weights is not None:
        residuals *= weights[:, None]
    E = residuals.reshape(-1, size, p).swapaxes(1, 2)
    sums = E @ centred.reshape(len(E), size, k)
    whitened = fit.whiten_centred(sums.reshape(len(E) * p, k), E.sum(axis=2).ravel())
    return whitened.reshape(n // size, p, fit.rank)


def _adjusted_scores(
    spectra: list[tuple[Floats, Floats]],
    fit: LeastSquares,
    X: Floats,
    Y: Floats,
    weights: Floats | None,
    size: int,
) -> Floats:
    """Return the (cluster, p, rank) Eᵢ′AᵢUᵢ, and add those clusters' V′ and Λ to ``spectra``."""
    U = fit.whiten(X) * (1.0 if weights is None else np.sqrt(weights)[:, None])
    U = U.reshape(len(X) // size, size, fit.rank)
    _, roots, axes = np.linalg.svd(np.linalg.qr(U, mode="r"), full_matrices=False)
    is_free = roots**2 < 1 - EXACT_FIT
    spectra.append((axes, values := is_free * roots**2))
    along = _scores(fit, X, Y, weights, size) @ axes.swapaxes(1, 2)
    return along * (is_free / np.sqrt(1 - values))[:, None, :] @ axes


def _join(spectra: list[tuple[Floats, Floats]]) -> Leverages:
    counts = np.concatenate([np.full(*values.shape) for _, values in spectra])
    axes = np.vstack([np.concatenate(own) for own, _ in spectra])
    values = np.concatenate([own.ravel() for _, own in spectra])
    return Leverages(axes, values, np.cumsum(counts) - counts)
