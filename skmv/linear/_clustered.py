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

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from skmv._base._clustering import (
    refuse_one_cluster,
    silent_directions,
    single_cluster_directions,
    stata_factor,
)
from skmv._inputs._training import TrainingData
from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._hotelling import hotelling
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._triangular import column_norms
from skmv._typing import Floats, Integers
from skmv.linear._covariance import Sandwich
from skmv.linear._influence import EXACT_FIT
from skmv.linear._satterthwaite import Batch, expected_covariance, satterthwaite, trace_sums

#: Some clusters' V′ and Λ, and how many axes each has.
_Spectrum: TypeAlias = tuple[Floats, Floats, Integers]


@dataclass(frozen=True)
class Leverages:
    """The eigenvectors and eigenvalues of every cluster's Uᵢ′Uᵢ, on which CR2's df depend.

    Attributes
    ----------
    axes : ndarray of shape (m, rank)
        The columns of V, one cluster after another.
    values : ndarray of shape (m,)
        Λ. Those of 0 and 1 count for nothing.
    starts : ndarray of shape (G,)
        Where each cluster's begin.
    span : ndarray of shape (rank, fewer) or None
        The basis in which ``axes`` are given, if they leave out some directions, as they do those
        of the clusters' own fixed effects.
    """

    axes: Floats
    values: Floats
    starts: Integers
    span: Floats | None = None

    def reference(self, directions: Floats) -> tuple[float, float]:
        """Return the scale and denominator df of F, for (q, p, rank) combinations of the effects.

        The p targets must have been made uncorrelated, with variance 1, and the combinations
        orthonormal. Under that working model their CR2 covariance is matched to a Wishart on η df,
        which for q = 1 are Satterthwaite's. This is Pustejovsky and Tipton's approximate Hotelling
        test.
        """
        q, p, rank = directions.shape
        copies = 1
        if p > 1:
            _, sizes, effects = np.linalg.svd(directions.reshape(-1, rank), full_matrices=False)
            if p * len(effects := effects[sizes > 1e-5]) == q:
                # Each target has the same combinations, so every Ω repeats one block p times.
                copies, directions = p, effects[:, None]
        directions, batches = self._in_span(directions), self._batches()
        variances, axes = np.linalg.eigh(expected_covariance(batches, directions))
        if not variances[0] > 1e-13:
            return np.nan, np.nan
        directions = np.tensordot((axes / np.sqrt(variances)).T, directions, axes=1)
        return hotelling(q, q * (q + 1) / (trace_sums(batches, directions) @ [copies, copies**2]))

    def df(self, directions: Floats) -> Floats:
        """Return Satterthwaite's df for each of the (m, rank) combinations of one target."""
        df, sizes = np.full(len(directions), np.nan), column_norms(directions.T)
        if (varies := sizes > 0).any() and len(self.values):
            units = self._in_span(directions)[varies] / sizes[varies, None]
            expected, squares = satterthwaite(self._batches(), units).T
            df[varies] = expected**2 / np.where(expected > 1e-13, squares, np.nan)
        return df

    def _in_span(self, directions: Floats) -> Floats:
        return directions if self.span is None else np.tensordot(directions, self.span, axes=1)

    def _batches(self) -> list[Batch]:
        """Return views of the successive clusters that have equally many axes."""
        edges = np.r_[self.starts, len(self.values)]
        counts = np.diff(edges)
        batches = []
        for first, last in itertools.pairwise(np.flatnonzero(np.diff(np.r_[0, counts, 0]))):
            rows, shape = slice(edges[first], edges[last]), (last - first, counts[first])
            axes = self.axes[rows].reshape(*shape, -1)
            batches.append(Batch(axes, self.values[rows].reshape(shape)))
        return batches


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
        spectra: list[_Spectrum] = []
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
    spectra: list[_Spectrum],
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


def _join(spectra: list[_Spectrum]) -> Leverages:
    """Move the spectra into one, with the clusters in the order of how many axes they have."""
    axes, values, counts = map(np.concatenate, zip(*spectra, strict=True))
    spectra.clear()
    order = np.argsort(np.repeat(counts, counts), kind="stable")
    axes, values, counts = axes[order], values[order], np.sort(counts[counts > 0])
    # Σ VΛV′ projects away from the directions that a single cluster fits exactly.
    projection = np.zeros((axes.shape[1],) * 2)
    for rows in row_blocks(len(axes), block_length(axes.shape[1])):
        projection += axes[rows].T * values[rows] @ axes[rows]
    shares, basis = np.linalg.eigh(projection)
    span = None if shares[0] > 0.5 else basis[:, shares > 0.5]
    return Leverages(
        axes if span is None else axes @ span, values, np.cumsum(counts) - counts, span
    )
