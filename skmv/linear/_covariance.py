"""The covariance of the coefficients: classical, or a sandwich."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from skmv._base._clustering import LONE_SHARE
from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._triangular import column_norms
from skmv._typing import Floats, Rows
from skmv.linear._influence import EXACT_FIT

COV_TYPES = ("classical", "HC0", "HC1", "HC2", "HC3", "CR1", "CR2")
# Rows with less leverage cost a test no df that matter. Past this rank none are counted.
_SLIGHT_LEVERAGE, _MAX_RANK = 1e-3, 30


@dataclass(frozen=True)
class Sandwich:
    """A heteroscedasticity-consistent covariance of the effects Q'Y, or a clustered one.

    Attributes
    ----------
    meat : ndarray of shape (p, rank, p, rank)
        Σ ω (e ⊗ u)(e ⊗ u)' over the rows, with u a row of the orthonormal basis Q.
    variances : ndarray of shape (p, 1 + k)
        Of the coefficients. They are summed on their own, since one that is nearly zero
        would lose half its digits on the way through the meat.
    blind : ndarray of shape (n_exact, rank)
        The u of rows with leverage 1, or the ``single_cluster_directions``. Their residuals are
        zero, which leaves undefined the variance of whatever depends on them.
    fourth_moments : ndarray or None
        Without clusters, Σ vv′ for the distinct products v of a row's u. See ``wishart_df``.
    """

    meat: Floats
    variances: Floats
    blind: Floats
    fourth_moments: Floats | None = None

    @classmethod
    def of(
        cls, fit: LeastSquares, n: int, cov_type: str, X: Rows, Y: Floats, weights: Floats | None
    ) -> Self:
        """Sum over some or all of the n training rows."""
        p, rank = Y.shape[1], fit.rank
        meat = np.zeros((p * rank, p * rank))
        blind = [np.empty((0, rank))]
        variances = np.zeros((p, len(fit.coef)))
        fourth = np.zeros((math.comb(rank + 1, 2),) * 2) if p > 1 and rank <= _MAX_RANK else None
        power = {"HC2": 0.5, "HC3": 1.0}.get(cov_type)
        fitted_exactly = column_norms(fit.residual_root) == 0
        for rows in row_blocks(len(Y), 4 * block_length(p * rank)):
            block = X[rows]
            root_weight = 1.0 if weights is None else np.sqrt(weights[rows, None])
            u = fit.whiten(block) * root_weight
            e = (Y[rows] - fit.predict(block)) * root_weight
            e[:, fitted_exactly] = 0.0
            slack = 1 - np.einsum("ij,ij->i", u, u)
            blind.append(u[slack <= EXACT_FIT])
            if fourth is not None:
                levered = u[slack < 1 - _SLIGHT_LEVERAGE]
                products = np.prod(levered[:, np.triu_indices(rank)], axis=1)
                fourth += products.T @ products
            if power is not None:
                e /= np.where(slack > EXACT_FIT, slack, np.inf)[:, None] ** power
            scores = (e[:, :, None] * u[:, None, :]).reshape(len(u), -1)
            meat += scores.T @ scores
            variances += (e**2).T @ (u @ fit.whitener.T) ** 2
        classical = np.outer(column_norms(fit.residual_root), column_norms(fit.whitener.T)) ** 2
        variances[variances <= 1e-24 * classical / n] = 0.0
        factor = np.nan if n == rank else n / (n - rank) if cov_type == "HC1" else 1.0
        meat = factor * meat.reshape(p, rank, p, rank)
        return cls(meat, factor * variances, np.vstack(blind), fourth)

    def merge(self, other: Self) -> Self:
        """Return the sum over both sets of rows."""
        blind = np.vstack([self.blind, other.blind])
        fourth = None if self.fourth_moments is None else self.fourth_moments + other.fourth_moments
        return type(self)(self.meat + other.meat, self.variances + other.variances, blind, fourth)

    def wishart_df(self, basis: Floats) -> float:
        """Return the df of the Wishart that varies as the covariance of these combinations does.

        They are orthonormal, of shape (q, p, rank), for uncorrelated targets of variance 1. Row i
        adds a term with the mean Ωᵢ = aᵢaᵢ′, where aᵢ = basis · uᵢ. A few rows can so decide the
        covariance, as those of a small group do, and it then has few df.
        """
        if self.fourth_moments is None:
            return np.inf
        q, p, rank = basis.shape
        j, m = np.triu_indices(rank)
        forms = np.einsum("ska,slb->klab", basis, basis, optimize=True)  # of the aᵢ′aᵢ in uᵢ
        forms = (forms[:, :, j, m] + forms[:, :, m, j]) / (1 + (j == m))
        forms = np.vstack([np.trace(forms), forms.reshape(p * p, -1)])
        total_variance = np.sum(forms @ self.fourth_moments * forms)
        return q * (q + 1) / total_variance if total_variance > 0 else np.inf

    def row_df(self, directions: Floats) -> Floats:
        """Return ``wishart_df`` for each (m, rank) direction, taken in every target at once."""
        j, m = np.triu_indices(directions.shape[1])
        forms = directions[:, j] * directions[:, m] * (2 - (j == m))
        with np.errstate(divide="ignore", invalid="ignore"):
            return (directions**2).sum(axis=1) ** 2 / (forms @ self.fourth_moments * forms).sum(
                axis=1
            )

    def undefined(self, directions: Floats) -> np.ndarray:
        """Tell which (m, p, rank) combinations of standardised effects have no variance."""
        unseen = (np.tensordot(directions, self.blind.T, axes=1) ** 2).sum(axis=(1, 2))
        return unseen > LONE_SHARE * (directions**2).sum(axis=(1, 2))

    def rests_on_blind(self, basis: Floats) -> bool:
        """Tell whether the span of such combinations, which are orthonormal, holds one."""
        unseen = (basis @ self.blind.T).reshape(len(basis), -1)
        return bool(unseen.size and np.linalg.norm(unseen, 2) ** 2 > LONE_SHARE)


@dataclass(frozen=True)
class CoefficientCovariance:
    """The covariance of B = W Q'Y, with targets as the outer index.

    Attributes
    ----------
    whitener : ndarray of shape (m, rank)
        W, with a row for each coefficient that is reported. An aliased one has zeros.
    residual_covariance : ndarray of shape (p, p)
        S.
    sandwich : Sandwich or None
        None for the classical S ⊗ WW'.
    is_clustered : bool
        If so, a variance of zero is one that the clusters cannot show.
    """

    whitener: Floats
    residual_covariance: Floats
    sandwich: Sandwich | None
    is_clustered: bool

    def _undefined(self) -> np.ndarray:
        undefined = ~self.whitener.any(axis=1)
        if self.sandwich is not None:
            undefined |= self.sandwich.undefined(self.whitener[:, None])
        return np.tile(undefined, len(self.residual_covariance))

    def variances(self) -> Floats:
        """Return the diagonal, without forming the matrix."""
        W = self.whitener
        if self.sandwich is None:
            variances = np.outer(np.diagonal(self.residual_covariance), (W**2).sum(axis=1))
        else:
            variances = self.sandwich.variances[:, self.sandwich.variances.shape[1] - len(W) :]
        return np.where(self._undefined(), np.nan, variances.ravel())

    def matrix(self) -> Floats:
        """Return the whole matrix, NaN for coefficients without a variance."""
        W = self.whitener
        undefined = np.isnan(variances := self.variances())
        if self.sandwich is None:
            matrix = np.kron(self.residual_covariance, W @ W.T)
        else:
            matrix = np.einsum("ca,iajb,db->icjd", W, self.sandwich.meat, W, optimize=True)
            matrix = matrix.reshape(len(undefined), len(undefined))
        matrix[variances == 0] = matrix[:, variances == 0] = 0.0
        np.fill_diagonal(matrix, variances)
        matrix[undefined] = matrix[:, undefined] = np.nan
        return matrix

    def _between(self, directions: Floats) -> Floats:
        """Return the covariance of (m, p, rank) combinations of the effects Q'Y."""
        if self.sandwich is None:
            used = np.flatnonzero(directions.any(axis=(0, 2)))
            directions = directions[:, used]
            spread = self.residual_covariance[np.ix_(used, used)] @ directions
        else:
            spread = np.tensordot(directions, self.sandwich.meat, axes=2)
        return np.tensordot(spread, directions, axes=([1, 2], [1, 2]))

    def of_combinations(self, weights: Floats) -> Floats:
        """Return the covariance of these combinations of the coefficients, NaN if undefined."""
        p, width = len(self.residual_covariance), len(self.whitener)
        directions = weights.reshape(len(weights), p, width) @ self.whitener
        covariance = self._between(directions)
        if self.sandwich is not None:
            sd = np.sqrt(np.diagonal(self.residual_covariance))[:, None]
            undefined = self.sandwich.undefined(directions * sd)
            if self.is_clustered:
                classical = (self.residual_covariance @ directions * directions).sum(axis=(1, 2))
                undefined |= np.diagonal(covariance) < 1e-13 * classical
            covariance[undefined] = covariance[:, undefined] = np.nan
        return covariance

    def whitened_contrasts(self, directions: Floats, departure: Floats) -> tuple[Floats, Floats]:
        """Restate combinations of the effects in a well-conditioned form, with their covariance.

        The covariance is NaN if it is undefined.
        """
        sd = np.sqrt(np.diagonal(self.residual_covariance))
        sd = np.where(sd > 0, sd, 1.0)
        basis, upper = np.linalg.qr((directions * sd[:, None]).reshape(len(directions), -1).T)
        basis = basis.T.reshape(directions.shape) / sd[:, None]
        covariance = self._between(basis)
        if self.sandwich is not None and self.sandwich.rests_on_blind(basis * sd[:, None]):
            covariance[:] = np.nan
        # The classical covariance is of order 1 in this form, so less is rounding error.
        covariance[np.diagonal(covariance) < 1e-13] = np.nan
        return np.linalg.solve(upper.T, departure), covariance
