"""The design in coordinates where the prior is a standard normal and X'X is diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np
from scipy.linalg import solve_triangular

from skmv._base._pilot import Pilot
from skmv._inputs._priors import broadcast_normal, normal_root
from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import triangle
from skmv._typing import Floats, Rows
from skmv.priors import MultivariateNormal, Normal

#: The default prior's standard deviation on the whitened design, as in Stan's user guide.
DEFAULT_SCALE = 5.0


class CoefficientPrior(NamedTuple):
    """The user's prior, if any. It leaves out an intercept that thresholds take in."""

    given: Normal | MultivariateNormal | None
    has_thresholds: bool
    is_sampled: bool = False

    def root(self, names: Sequence[str], n_labels: int, means: Floats) -> tuple[Floats, Floats]:
        """Return a root of the given covariance, and each label's mean in those coordinates."""
        covered, prior = names[self.has_thresholds :], self.given
        if isinstance(prior, Normal):
            loc, scale = broadcast_normal("coef_prior", prior, n_labels, covered)
            if (scale != scale[0]).any():
                raise ValueError("coef_prior must have the same scale for every label.")
            root, location = np.diag(scale[0]), loc / scale
        else:
            mean, inverse = normal_root("coef_prior", cast(MultivariateNormal, prior), covered)
            root = np.linalg.inv(inverse)
            location = np.tile(inverse @ mean, (n_labels, 1))
        if self.has_thresholds:  # the intercept has the default prior at the means of X
            root = np.block([[DEFAULT_SCALE, -means @ root], [np.zeros((len(root), 1)), root]])
            location = np.pad(location, ((0, 0), (1, 0)))
        return root, location


@dataclass(frozen=True)
class Coordinates:
    """A design and its prior, restated.

    Attributes
    ----------
    X : ndarray of shape (P, n)
        The columns, which are orthogonal.
    location : ndarray of shape (p, P)
        The prior means.
    to_raw : ndarray of shape (P, P)
        Raw coefficients are this times the restated ones.
    squares : ndarray of shape (P,)
        The diagonal of X'X, with each row counted by its weight.
    """

    X: Floats
    location: Floats
    to_raw: Floats
    squares: Floats

    @classmethod
    def of(
        cls, rows: Rows, moments: Moments, intercept: bool, scaling: Floats, location: Floats
    ) -> Self:
        """Restate one equation's rows, given a root of the prior's covariance and its means."""
        n, k = rows.shape
        first, width = int(not intercept), len(scaling)
        # Row 0 of `centred` multiplies the constant, and the others the centred columns.
        centred = np.zeros((1 + k, width))
        centred[first:] = scaling
        centred[0] += moments.mean[:k] @ centred[1:]
        root = np.vstack([np.sqrt(moments.weight) * centred[0], moments.root[:, :k] @ centred[1:]])
        rotation = np.linalg.svd(root)[2].T
        X = np.empty((width, n))
        centred = centred @ rotation
        for at in row_blocks(n, block_length(k)):
            X[:, at] = (centred[0] + (rows[at] - moments.mean[:k]) @ centred[1:]).T
        return cls(X, location @ rotation, scaling @ rotation, ((root @ rotation) ** 2).sum(axis=0))

    def coefficients_of(self, index: Floats, weights: Floats | None) -> Floats:
        """Return the coefficients that give these latent means, with 0 for aliased columns."""
        return self.X @ (index if weights is None else weights * index) / (self.squares + 1e-6)


def default_root(pilot: Pilot, least_priors: Sequence[Floats] = ()) -> Floats:
    """Return a root of the default prior's covariance, which is at least as wide as those."""
    first = int(0 not in pilot.columns)
    return _widened(DEFAULT_SCALE * pilot.to_raw, [root[first:] for root in least_priors])


def _widened(root: Floats, others: Sequence[Floats]) -> Floats:
    """Given roots of covariances, return a root of the first plus what each other has beyond it."""
    excesses = []
    for other in others:
        axes, lengths, _ = np.linalg.svd(solve_triangular(root, other), full_matrices=False)
        excesses += [
            axis * np.sqrt(s * s - 1) for axis, s in zip(axes.T, lengths, strict=True) if s > 1
        ]
    return root @ triangle(np.vstack([np.eye(len(root)), *excesses])).T if excesses else root
