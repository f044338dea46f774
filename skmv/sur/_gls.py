"""Two-step and iterated generalised least squares, under linear restrictions."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from skmv._linalg._triangular import invert
from skmv._typing import Floats, Integers
from skmv.sur._system import System

# An eigenvalue of Σ this small against the largest, in units of the separate fits.
_SINGULAR = 1e-12

# The normal equations are formed again once Σ has moved by this share. In between, the
# old ones still give steps that converge to the same point.
_STALE = 0.05


class SingularCovarianceError(Exception):
    """Σ has become singular in a combination of these targets."""

    def __init__(self, targets: Integers) -> None:
        self.targets = targets


@dataclass(frozen=True)
class Feasible:
    """The corrections that meet the restrictions: start + free @ anything.

    ``start`` is the restricted least-squares fit, which weighs the equations in the
    user's units, as systemfit does. ``free`` is orthonormal, or None without restrictions.
    """

    start: Floats
    free: Floats | None

    @classmethod
    def of(cls, weights: Floats, values: Floats, units: Floats) -> Self:
        """Solve ``weights @ δ = values``, whose rows are independent."""
        if not len(weights):
            return cls(np.zeros(len(units)), None)
        basis, upper = _sorted_qr((weights / units).T)
        start = basis[:, : len(values)] @ solve_triangular(upper, values, trans="T") / units
        return cls(start, _sorted_qr(weights.T)[0][:, len(values) :])

    def reduce(self, information: Floats) -> Floats:
        """Restrict a quadratic form to the free directions."""
        return information if self.free is None else self.free.T @ information @ self.free

    def step(self, factor: tuple[Floats, bool], gradient: Floats) -> Floats:
        """Return the Newton step, given the Cholesky factor of the reduced information."""
        if not factor[0].size:
            return np.zeros_like(gradient)
        if self.free is None:
            return cho_solve(factor, gradient)
        return self.free @ cho_solve(factor, self.free.T @ gradient)

    def covariance_root(self, information: Floats) -> Floats:
        """Return F such that FF' is the covariance of the restricted estimate."""
        root = invert(np.linalg.cholesky(self.reduce(information)).T)
        return root if self.free is None else self.free @ root


def _sorted_qr(matrix: Floats) -> tuple[Floats, Floats]:
    """Factorise with the largest rows first, which keeps the digits of the small ones."""
    order = np.argsort(-np.abs(matrix / np.abs(matrix).max(axis=0)).max(axis=1), kind="stable")
    basis, upper = np.linalg.qr(matrix[order], mode="complete")
    return basis[np.argsort(order)], upper[: matrix.shape[1]]


@dataclass(frozen=True)
class Estimate:
    """A fitted correction δ.

    Attributes
    ----------
    shift : ndarray of shape (K,)
        δ.
    weighting : ndarray of shape (p, p)
        The Σ that the last step used, without any df correction.
    covariance : ndarray of shape (p, p)
        Σ of the final residuals, without any df correction.
    n_iter : int
        Steps of generalised least squares.
    converged : bool
        Whether every iteration met its tolerance.
    """

    shift: Floats
    weighting: Floats
    covariance: Floats
    n_iter: int
    converged: bool


def regular_precision(covariance: Floats) -> Floats:
    """Return Σ⁻¹, or raise if Σ is singular."""
    # Restrictions can inflate a variance, which is no fault. One that collapses is.
    units = np.sqrt(np.maximum(np.diagonal(covariance), 1.0))
    variances, axes = np.linalg.eigh(covariance / units / units[:, None])
    null = variances <= _SINGULAR * max(variances[-1], 1.0)
    if null.any():
        raise SingularCovarianceError(np.flatnonzero(np.abs(axes[:, null]).max(axis=1) > 1e-3))
    return axes / variances @ axes.T / units / units[:, None]


def _change(old: Floats, new: Floats, precision: Floats) -> float:
    """Measure how far Σ has moved, relative to itself in every direction."""
    relative = precision @ (new - old)
    return float(np.sqrt(abs(np.sum(relative * relative.T))))


def _settled(change: float, tol: float, precision: Floats) -> bool:
    """Compare with the tolerance, or with rounding error if that is larger."""
    return change <= max(tol, 1e-14 * np.trace(precision))


def residual_covariance(
    system: System, shift: Floats, max_iter: int, tol: float
) -> tuple[Floats, bool]:
    """Return the maximum-likelihood Σ of fixed residuals, by EM if they have gaps."""
    residuals, n = system.residuals(shift), system.counts.sum()
    if not system.gaps.any:
        return residuals.T @ residuals / n, True
    covariance = np.diag((residuals**2).sum(axis=0) / (system.counts @ system.gaps.observed))
    for _ in range(max_iter):
        precision, old = regular_precision(covariance), covariance
        covariance = system.gaps.expect(residuals, precision, system.counts)[1] / n
        if _settled(_change(old, covariance, precision), tol, precision):
            return covariance, True
    return covariance, False


def two_step(
    system: System, feasible: Feasible, correction: Floats, max_iter: int, tol: float
) -> Estimate:
    """Estimate Σ from the least-squares residuals, then take one GLS step (Zellner)."""
    weighting, first = residual_covariance(system, feasible.start, max_iter, tol)
    precision = regular_precision(weighting * correction)
    factor = cho_factor(feasible.reduce(system.information(precision)))
    shift = feasible.start
    for _ in range(2):  # the second pass removes the rounding error of the first
        shift = shift + feasible.step(factor, system.gradient(system.scores(shift, precision)))
    covariance, second = residual_covariance(system, shift, max_iter, tol)
    regular_precision(covariance)
    return Estimate(shift, weighting, covariance, 1, first and second)


def iterate(
    system: System, feasible: Feasible, correction: Floats, max_iter: int, tol: float
) -> Estimate:
    """Alternate a GLS step for δ with a step for Σ, each of which raises the likelihood."""
    shift, n = feasible.start, system.counts.sum()
    covariance, _ = residual_covariance(system, shift, 2, tol)
    formed_at = None
    for n_iter in range(1, max_iter + 1):
        old, precision = covariance, regular_precision(covariance)
        if formed_at is None or _change(formed_at, covariance, precision) > _STALE:
            try:
                factor = cho_factor(feasible.reduce(system.information(precision / correction)))
            except np.linalg.LinAlgError:  # rounding ends it before Σ itself counts as singular
                axis = np.linalg.eigh(covariance)[1][:, 0]
                raise SingularCovarianceError(np.flatnonzero(np.abs(axis) > 1e-3)) from None
            formed_at = covariance
        gradient = system.gradient(system.scores(shift, precision / correction))
        step = feasible.step(factor, gradient)
        shift = shift + step
        covariance = system.gaps.expect(system.residuals(shift), precision, system.counts)[1] / n
        moved = max(_change(old, covariance, precision), np.sqrt(abs(step @ gradient) / n))
        if _settled(moved, tol, precision):
            return Estimate(shift, covariance, covariance, n_iter, True)
    regular_precision(covariance)
    return Estimate(shift, covariance, covariance, max_iter, False)
