"""Robust covariances of δ, from the scores of single rows or of whole clusters."""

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
from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._gaps import Gaps
from skmv._linalg._triangular import invert
from skmv._typing import Floats, Rows
from skmv.sur._system import Basis, Equation, System


class Meat(NamedTuple):
    """The scores' cross-products, and as rows the directions of δ that one row or cluster has."""

    products: Floats
    lone: Floats

    def merge(self, other: Self) -> Self:
        """Return that of both sets of rows."""
        return type(self)(self.products + other.products, np.vstack([self.lone, other.lone]))


@dataclass(frozen=True)
class Scores:
    """The scores of δ at a solution. ``adjustment`` profiles Σ out, as in ``_information.py``."""

    basis: Basis
    origin: Floats
    shift: Floats
    precision: Floats
    adjustment: Floats | None

    def _block(self, X: Floats, Y: Floats, weights: Floats | None) -> System:
        ones = np.ones(len(Y))
        data = np.column_stack([ones, np.nan_to_num(np.hstack([X, Y]) - self.origin)])
        if weights is not None:
            data *= np.sqrt(weights[:, None])
        return System(self.basis, *self.basis.restate(data, self.origin), Gaps(~np.isnan(Y)), ones)

    def _of_rows(self, block: System) -> Floats:
        j, m = np.triu_indices(len(self.precision))
        s = block.scores(self.shift, self.precision)
        scores = block.U * s[:, self.basis.owner]
        if self.adjustment is not None:
            for rows, own in block.gaps.precisions(self.precision):
                scores[rows] -= (s[rows][:, j] * s[rows][:, m] - own[:, j, m]) @ self.adjustment
        return scores

    def meat(self, X: Rows, Y: Floats, weights: Floats | None) -> Meat:
        """Return that of HC0."""
        size, membership = len(self.shift), self.basis.membership
        products, lone = np.zeros((size, size)), []
        for at in row_blocks(len(Y), 4 * block_length(size + len(self.origin))):
            block = self._block(X[at], Y[at], None if weights is None else weights[at])
            scores = self._of_rows(block)
            products += scores.T @ scores
            rows, targets = np.nonzero(block.U**2 @ membership * block.gaps.observed > 1 - 1e-8)
            lone.append(block.U[rows] * membership.T[targets])
        return Meat(products, np.vstack(lone))

    def of_clusters(self, X: Floats, Y: Floats, weights: Floats | None, size: int) -> Floats:
        """Return how often each cluster has each target, its score, and that of separate fits."""
        block = self._block(X, Y, weights)
        separate = block.U * (block.separate * block.gaps.observed)[:, self.basis.owner]
        rows = np.hstack([block.gaps.observed, self._of_rows(block), separate])
        return rows.reshape(len(Y) // size, size, -1).sum(axis=1)


def clustered_meat(data: TrainingData, scores: Scores, n_free: int) -> tuple[Meat, int, Floats]:
    """Return CR1's meat, the number of clusters, and the df of each equation.

    One factor serves all equations, so that restrictions across them hold in the covariance too. It
    takes their mean numbers of rows and of free coefficients.
    """
    p, size, basis = len(scores.precision), len(scores.shift), scores.basis
    products, n_clusters, observing = np.zeros((2, size, size)), 0, np.zeros(p)
    for totals in data.over_clusters(scores.of_clusters):
        both = totals[:, p:].reshape(len(totals), 2, size).swapaxes(0, 1)
        products += both.mT @ both
        n_clusters += len(totals)
        observing += (totals[:, :p] > 0).sum(axis=0)
    refuse_one_cluster(data.schema, n_clusters)
    lone = []
    for i, equation in enumerate(basis.equations):
        silent = silent_directions(products[1][np.ix_(basis.owner == i, basis.owner == i)])
        whiten = partial(_observed_basis, equation, i)
        lone.append(
            single_cluster_directions(data, whiten, silent) @ np.eye(size)[basis.owner == i]
        )
    factor = stata_factor(n_clusters, data.counts.totals[0].mean(), n_free / p)
    meat = Meat(factor * products[0], np.vstack(lone))
    return meat, n_clusters, np.where(observing > 1, observing - 1, np.nan)


def _observed_basis(equation: Equation, target: int, X: Floats, Y: Floats) -> Floats:
    return equation.fit.whiten(equation.own(X)) * ~np.isnan(Y[:, [target]])


def sandwich_root(bread_root: Floats, meat: Floats) -> Floats:
    """Return a root of the covariance of δ."""
    variances, axes = np.linalg.eigh(bread_root.T @ meat @ bread_root)
    variances[variances < 1e-14 * variances.max(initial=0.0)] = 0.0
    return bread_root @ (axes * np.sqrt(variances))


def blind_spots(lone: Floats, information: Floats, bread_root: Floats) -> Floats:
    """Return a root of the part of δ's covariance that single rows or clusters decide."""
    scores = information @ lone.T
    return bread_root @ bread_root.T @ scores @ invert(np.linalg.cholesky(lone @ scores).T)
