"""Robust covariances of δ, from the scores of single rows or of whole clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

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


def blind_spots(
    data: TrainingData, system: System, precision: Floats, bread_root: Floats, meat: Floats | None
) -> Floats:
    """Return a root of the part of δ's covariance that single rows or clusters decide.

    Unless restrictions or Σ enter the scores, such directions are among those where ``meat`` is 0.
    """
    owner, parts = system.basis.owner, []
    for i, equation in enumerate(system.basis.equations):
        own = np.ix_(owner == i, owner == i)
        among = np.eye(equation.fit.rank) if meat is None else silent_directions(meat[own])
        whiten = partial(_observed_basis, equation, i)
        if not equation.fit.residual_root.any():
            parts.append(among[:, :0])
        elif "cluster" in data.schema.id_columns:
            parts.append(single_cluster_directions(data, whiten, among).T)
        else:
            parts.append(data.over_rows(partial(_lone_rows, whiten, among), _side_by_side))
    blind = block_diag(*parts).reshape(len(owner), sum(part.shape[1] for part in parts))
    if not blind.size:
        return blind
    scores = system.information(precision) @ blind
    return bread_root @ bread_root.T @ scores @ invert(np.linalg.cholesky(blind.T @ scores).T)


def _observed_basis(equation: Equation, target: int, X: Floats, Y: Floats) -> Floats:
    return equation.fit.whiten(equation.own(X)) * ~np.isnan(Y[:, [target]])


def _lone_rows(
    whiten: Callable[[Floats, Floats], Floats], among: Floats, X: Rows, Y: Floats, weights: Any
) -> Floats:
    """Return, as columns, the u of the rows that have leverage 1."""
    found = [among[:, :0]]
    for at in row_blocks(len(Y), block_length(X.shape[1])) if among.size else ():
        U = whiten(X[at], Y[at]) * (1.0 if weights is None else np.sqrt(weights[at, None]))
        found.append(U[(U**2).sum(axis=1) > 1 - 1e-8].T)
    return np.hstack(found)


def _side_by_side(first: Floats, second: Floats) -> Floats:
    return np.hstack([first, second])
