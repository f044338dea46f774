"""Errors that are robust by subject: the bias-reduced sandwich of R's mmrm.

Each subject's rows are whitened by the fitted Σ. That makes the fit one of least squares on an
orthonormal design, in the coordinates γ of ``GLS``, and the rest is the linear model's CR2.

References
----------
Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
with multi-stage samples. Survey Methodology 28, 169-181.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from skmv._base._clustering import LONE_SHARE
from skmv._linalg._blocks import row_patterns
from skmv._linalg._leverages import ClusterLeverages
from skmv._linalg._triangular import invert, triangle
from skmv._typing import Booleans, Floats, Integers

#: A subject has a direction to itself where its leverage is this close to 1.
ALONE = 1e-9


@dataclass(frozen=True)
class SubjectSandwich:
    """The CR2 covariance of γ.

    Attributes
    ----------
    root : ndarray of shape (r, at most r)
        A root of it.
    leverages : ClusterLeverages
        The subjects', on which the df depend.
    blind : ndarray of shape (n_lone, r)
        The directions that one subject alone decides, and in which it has no residual.
    """

    root: Floats
    leverages: ClusterLeverages
    blind: Floats

    @classmethod
    def of(cls, X: Floats, residuals: Floats, schedule: Integers, covariance: Floats) -> Self:
        """Take the design in the coordinates γ, and the residuals of generalised least squares."""
        scores, blind, spectra = [], [], []
        for seen, subjects in row_patterns(schedule >= 0):
            whitener = invert(np.linalg.cholesky(covariance[np.ix_(seen, seen)]).T).T
            rows = schedule[np.ix_(subjects, seen)]
            left, roots, axes = np.linalg.svd(whitener @ X[rows], full_matrices=False)
            is_free = roots**2 < 1 - ALONE
            values = is_free * roots**2
            along = np.einsum("it,itk->ik", residuals[rows] @ whitener.T, left)
            scores.append(np.einsum("ik,ika->ia", along * np.sqrt(values / (1 - values)), axes))
            blind.append(axes[~is_free])
            kept = values > 1e-20
            spectra.append((axes[kept], values[kept], kept.sum(axis=1)))
        root = triangle(np.vstack(scores)).T
        return cls(root, ClusterLeverages.joined(spectra), np.vstack(blind))

    def undefined(self, directions: Floats) -> Booleans:
        """Tell which directions have a variance that the subjects cannot show."""
        classical = (directions**2).sum(axis=1)
        is_lone = ((directions @ self.blind.T) ** 2).sum(axis=1) > LONE_SHARE * classical
        return is_lone | (((directions @ self.root) ** 2).sum(axis=1) < 1e-13 * classical)

    def spread(self, directions: Floats) -> Floats:
        """Return a root of the directions' covariance, with NaN for those that have none."""
        return np.where(self.undefined(directions)[:, None], np.nan, directions @ self.root)

    def df(self, directions: Floats) -> Floats:
        """Return Satterthwaite's degrees of freedom of each direction."""
        return np.where(self.undefined(directions), np.nan, self.leverages.df(directions))

    def reference(self, directions: Floats) -> tuple[float, float]:
        """Return the scale and denominator df of the approximate Hotelling test."""
        basis = np.linalg.qr(directions.T).Q.T
        unseen = basis @ self.blind.T
        if unseen.size and np.linalg.norm(unseen, 2) ** 2 > LONE_SHARE:
            return np.nan, np.nan
        return self.leverages.reference(basis[:, None])
