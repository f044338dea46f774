"""The covariance Σ(θ) among T occasions, with its exact derivatives.

References
----------
Jennrich, R. I. and Schluchter, M. D. (1986). Unbalanced repeated-measures models with structured
covariance matrices. Biometrics 42, 805-820.

Diggle, P. J. (1988). An approach to the analysis of repeated measurements. Biometrics 44, 959-971.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skmv._typing import Floats, Integers

STRUCTURES = (
    "unstructured",
    "compound_symmetry",
    "ar1",
    "heterogeneous_ar1",
    "toeplitz",
    "exponential",
)

#: Those that depend on the order of the occasions, and take them as equally spaced.
SERIAL = ("ar1", "heterogeneous_ar1", "toeplitz")

#: Those under which a visit depends on the earlier ones through the latest alone.
MARKOV = ("ar1", "heterogeneous_ar1", "exponential")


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
    """Σₛₜ = σₛ σₜ ρᵈ, where d is their ``lag``. θ has the distinct log σ, and then ρ.

    ``sharing`` is the 0/1 matrix, with a row for each occasion, that says which σ it has.
    """

    sharing: Floats
    lag: Floats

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
        factor = (1, self.lag, self.lag * (self.lag - 1))[order]
        return np.outer(sd, sd) * factor * theta[-1] ** np.where(factor, self.lag - order, 0)


class Exponential(Autoregressive):
    """Σₛₜ = σ² ρ^|s − t| in time, whose unit is the least step between occasions, with ρ > 0."""

    def covariance(self, theta: Floats) -> Floats:
        """Return Σ, or zeros, at which no search stays, outside the range of ρ."""
        return super().covariance(theta) if theta[-1] > 0 else np.zeros(self.lag.shape)

    def starts(self, variance: float) -> list[Floats]:
        """Return θ from next to no correlation to a high one between the first and last visits."""
        rates = np.geomspace(12, 0.1 / self.lag.max(), 12)
        return [np.array([np.log(variance) / 2, np.exp(-rate)]) for rate in rates]


@dataclass(frozen=True)
class Independent:
    """Σ = θI, which is the limit of ``Exponential`` as ρ falls to 0."""

    n_occasions: int

    def start(self, variances: Floats) -> Floats:
        """Return their mean."""
        return variances.mean(keepdims=True)

    def covariance(self, theta: Floats) -> Floats:
        """Return Σ."""
        return theta * np.eye(self.n_occasions)

    def derivatives(self, theta: Floats) -> Floats:
        """Return the identity."""
        return np.eye(self.n_occasions)[None]

    def curvature(self, theta: Floats, gradient: Floats) -> Floats:
        """Return zero."""
        return np.zeros((1, 1))


def lags(n_occasions: int) -> Integers:
    """Return how many places apart each pair of occasions is."""
    return np.abs(np.subtract.outer(np.arange(n_occasions), np.arange(n_occasions)))


def structure_named(name: str, times: Floats) -> Structure:
    """Return one of ``STRUCTURES`` at rising times. With a single occasion each is a variance."""
    lag = lags(n_occasions := len(times))
    if name == "toeplitz" or n_occasions == 1:
        return Linear(lag)
    if name == "compound_symmetry":
        return Linear(np.minimum(lag, 1))
    if name == "unstructured":
        later = np.maximum.outer(np.arange(n_occasions), np.arange(n_occasions))
        return Linear(later * (later + 3) // 2 - lag)  # the lower triangle, row by row
    sharing = np.eye(n_occasions) if name == "heterogeneous_ar1" else np.ones((n_occasions, 1))
    if name == "exponential":
        return Exponential(sharing, np.abs(np.subtract.outer(times, times)) / np.diff(times).min())
    return Autoregressive(sharing, lag)
