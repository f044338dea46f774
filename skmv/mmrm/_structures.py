"""The covariance Σ(θ) among T occasions, with its exact derivatives.

References
----------
Jennrich, R. I. and Schluchter, M. D. (1986). Unbalanced repeated-measures models with structured
covariance matrices. Biometrics 42, 805-820.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skmv._typing import Floats, Integers

STRUCTURES = ("unstructured", "compound_symmetry", "ar1", "heterogeneous_ar1", "toeplitz")

#: Those that depend on the order of the occasions.
SERIAL = ("ar1", "heterogeneous_ar1", "toeplitz")


class Structure(Protocol):
    """A family of covariances with J parameters."""

    def start(self, variances: Floats) -> Floats:
        """Return a θ near these variances, at which Σ is positive definite."""

    def covariance(self, theta: Floats) -> Floats:
        """Return Σ."""

    def derivatives(self, theta: Floats) -> Floats:
        """Return the (J, T, T) matrices Σⱼ = ∂Σ/∂θⱼ."""

    def curvature(self, theta: Floats, gradient: Floats) -> Floats:
        """Return the (J, J) traces of G ∂²Σ/∂θⱼ∂θₖ, for a symmetric G."""


@dataclass(frozen=True)
class Linear:
    """A covariance whose entries are its parameters. ``place`` is each entry's position in θ."""

    place: Integers

    def start(self, variances: Floats) -> Floats:
        """Return uncorrelated occasions."""
        totals = np.bincount(self.place.ravel(), np.diag(variances).ravel())
        return totals / np.bincount(self.place.ravel())

    def covariance(self, theta: Floats) -> Floats:
        """Return Σ."""
        return theta[self.place]

    def derivatives(self, theta: Floats) -> Floats:
        """Return the indicators of each parameter's entries."""
        return (self.place == np.arange(len(theta))[:, None, None]).astype(np.float64)

    def curvature(self, theta: Floats, gradient: Floats) -> Floats:
        """Return zeros."""
        return np.zeros((len(theta), len(theta)))


@dataclass(frozen=True)
class Autoregressive:
    """Σₛₜ = σₛ σₜ ρ^|s − t|. θ has the distinct log σ, and then ρ.

    ``sharing`` is the 0/1 matrix, with a row for each occasion, that says which σ it has.
    """

    sharing: Floats

    def start(self, variances: Floats) -> Floats:
        """Return a moderate ρ, since the derivatives vanish at 0 if no occasions are adjacent."""
        return np.append(np.log(variances @ self.sharing / self.sharing.sum(axis=0)) / 2, 0.3)

    def covariance(self, theta: Floats) -> Floats:
        """Return Σ."""
        return self._in_rho(theta, 0)

    def derivatives(self, theta: Floats) -> Floats:
        """Return those in each log σ, and then that in ρ."""
        return np.vstack([self._powers() * self._in_rho(theta, 0), [self._in_rho(theta, 1)]])

    def curvature(self, theta: Floats, gradient: Floats) -> Floats:
        """Return the traces."""
        powers = self._powers().reshape(len(theta) - 1, -1)
        level, slope, bend = ((gradient * self._in_rho(theta, d)).ravel() for d in range(3))
        mixed = (powers @ slope)[:, None]
        return np.block([[powers * level @ powers.T, mixed], [mixed.T, bend.sum()]])

    def _powers(self) -> Floats:
        """Return the power of each σ in each entry."""
        return self.sharing.T[:, :, None] + self.sharing.T[:, None, :]

    def _in_rho(self, theta: Floats, order: int) -> Floats:
        """Return this derivative of Σ in ρ."""
        sd = np.exp(self.sharing @ theta[:-1])
        lag = lags(len(self.sharing))
        factor = (1, lag, lag * (lag - 1))[order]
        return np.outer(sd, sd) * factor * theta[-1] ** np.maximum(lag - order, 0)


def lags(n_occasions: int) -> Integers:
    """Return how many places apart each pair of occasions is."""
    return np.abs(np.subtract.outer(np.arange(n_occasions), np.arange(n_occasions)))


def structure_named(name: str, n_occasions: int) -> Structure:
    """Return one of ``STRUCTURES``. With a single occasion each is a variance."""
    lag = lags(n_occasions)
    if name == "toeplitz" or n_occasions == 1:
        return Linear(lag)
    if name == "compound_symmetry":
        return Linear(np.minimum(lag, 1))
    if name == "unstructured":
        later = np.maximum.outer(np.arange(n_occasions), np.arange(n_occasions))
        return Linear(later * (later + 3) // 2 - lag)  # the lower triangle, row by row
    return Autoregressive(np.ones((n_occasions, 1)) if name == "ar1" else np.eye(n_occasions))
