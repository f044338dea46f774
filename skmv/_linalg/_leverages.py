"""The degrees of freedom of CR2, from the leverages of the clusters.

Uᵢ is cluster i's rows of an orthonormal basis of the design, and Uᵢ′Uᵢ = VΛV′.

References
----------
Pustejovsky, J. E. and Tipton, E. (2018). Small-sample methods for cluster-robust variance
estimation and hypothesis testing in fixed effects models. Journal of Business and Economic
Statistics 36, 672-683.
"""

import itertools
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np

from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._hotelling import hotelling
from skmv._linalg._satterthwaite import Batch, expected_covariance, satterthwaite, trace_sums
from skmv._linalg._triangular import column_norms
from skmv._typing import Floats, Integers

#: Some clusters' V′ and Λ, and how many axes each has.
Spectrum: TypeAlias = tuple[Floats, Floats, Integers]


@dataclass(frozen=True)
class ClusterLeverages:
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

    @classmethod
    def joined(cls, spectra: list[Spectrum]) -> Self:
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
        return cls(axes if span is None else axes @ span, values, np.cumsum(counts) - counts, span)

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
