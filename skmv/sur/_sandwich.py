"""Robust covariances of δ, from the scores of single rows or of whole clusters."""

from dataclasses import dataclass

import numpy as np

from skmv._base._clustering import refuse_one_cluster, stata_factor
from skmv._inputs._training import TrainingData
from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._gaps import Gaps
from skmv._typing import Floats, Rows
from skmv.sur._system import Basis, System


@dataclass(frozen=True)
class Scores:
    """The scores of δ at a solution. ``adjustment`` profiles Σ out, as in ``_information.py``."""

    basis: Basis
    origin: Floats
    shift: Floats
    precision: Floats
    adjustment: Floats | None

    def of_rows(self, X: Floats, Y: Floats, weights: Floats | None) -> Floats:
        """Return those of some of the data's own rows."""
        ones = np.ones(len(Y))
        j, m = np.triu_indices(len(self.precision))
        data = np.column_stack([ones, np.nan_to_num(np.hstack([X, Y]) - self.origin)])
        if weights is not None:
            data *= np.sqrt(weights[:, None])
        block = System(self.basis, *self.basis.restate(data, self.origin), Gaps(~np.isnan(Y)), ones)
        s = block.scores(self.shift, self.precision)
        scores = block.U * s[:, self.basis.owner]
        if self.adjustment is not None:
            for rows, own in block.gaps.precisions(self.precision):
                scores[rows] -= (s[rows][:, j] * s[rows][:, m] - own[:, j, m]) @ self.adjustment
        return scores

    def products(self, X: Rows, Y: Floats, weights: Floats | None) -> Floats:
        """Return the cross-products of the rows' scores."""
        meat = np.zeros((len(self.shift), len(self.shift)))
        for at in row_blocks(len(Y), 4 * block_length(len(self.shift) + len(self.origin))):
            scores = self.of_rows(X[at], Y[at], None if weights is None else weights[at])
            meat += scores.T @ scores
        return meat

    def of_clusters(self, X: Floats, Y: Floats, weights: Floats | None, size: int) -> Floats:
        """Return how often each cluster has each target, beside its total score."""
        rows = np.hstack([~np.isnan(Y), self.of_rows(X, Y, weights)])
        return rows.reshape(len(Y) // size, size, -1).sum(axis=1)


def clustered_meat(data: TrainingData, scores: Scores, n_free: int) -> tuple[Floats, int, Floats]:
    """Return CR1's meat, the number of clusters, and the df of each equation.

    One factor serves all equations, so that restrictions across them hold in the covariance too. It
    takes their mean numbers of rows and of free coefficients.
    """
    p, size = len(scores.precision), len(scores.shift)
    meat, n_clusters, observing = np.zeros((size, size)), 0, np.zeros(p)
    for totals in data.over_clusters(scores.of_clusters):
        meat += totals[:, p:].T @ totals[:, p:]
        n_clusters += len(totals)
        observing += (totals[:, :p] > 0).sum(axis=0)
    refuse_one_cluster(data.schema, n_clusters)
    factor = stata_factor(n_clusters, data.counts.totals[0].mean(), n_free / p)
    return factor * meat, n_clusters, np.where(observing > 1, observing - 1, np.nan)


def sandwich_root(bread_root: Floats, meat: Floats) -> Floats:
    """Return a root of the covariance of δ."""
    variances, axes = np.linalg.eigh(bread_root.T @ meat @ bread_root)
    variances[variances < 1e-14 * variances.max(initial=0.0)] = 0.0
    return bread_root @ (axes * np.sqrt(variances))
