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
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._leverages import ClusterLeverages, Spectrum
from skmv._linalg._triangular import column_norms
from skmv._typing import Floats
from skmv.linear._covariance import Sandwich
from skmv.linear._influence import EXACT_FIT


class Leverages(ClusterLeverages):
    """Those of a linear model, under the name that its pickles hold."""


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
        spectra: list[Spectrum] = []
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
        return cls(sandwich, n_clusters, Leverages.joined(spectra) if spectra and rank else None)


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
    spectra: list[Spectrum],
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
    kept = (values := is_free * roots**2) > 1e-20
    spectra.append((axes[kept], values[kept], kept.sum(axis=1)))
    along = _scores(fit, X, Y, weights, size) @ axes.swapaxes(1, 2)
    return along * (is_free / np.sqrt(1 - values))[:, None, :] @ axes
