"""The degrees of freedom of CR2, from the leverages of the clusters.

Uᵢ is cluster i's rows of an orthonormal basis of the design, and Uᵢ′Uᵢ = VΛV′.

References
----------
Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
estimation and hypothesis testing in fixed effects models. Journal of Business and Economic
Statistics 36, 672-683.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmv._linalg._hotelling import hotelling, wishart_variance
from skmv._typing import Floats, Integers


@dataclass(frozen=True)
class ClusterLeverages:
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

    @classmethod
    def joined(cls, spectra: list[tuple[Floats, Floats]]) -> Self:
        """Join the V′ and Λ of several batches of clusters."""
        counts = np.concatenate([np.full(*values.shape) for _, values in spectra])
        axes = np.vstack([np.concatenate(own) for own, _ in spectra])
        values = np.concatenate([own.ravel() for _, own in spectra])
        return cls(axes, values, np.cumsum(counts) - counts)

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
