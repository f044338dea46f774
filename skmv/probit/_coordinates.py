"""The design in coordinates where the prior is a standard normal and X'X is diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from skmv._base._pilot import Pilot
from skmv._inputs._priors import broadcast_normal, normal_root
from skmv._inputs._training import Training
from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._moments import Moments
from skmv._linalg._triangular import triangle
from skmv._typing import Floats
from skmv.priors import MultivariateNormal, Normal

# The default prior's standard deviation on the whitened design, as in Stan's user guide.
_DEFAULT_SCALE = 5.0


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
    """

    X: Floats
    location: Floats
    to_raw: Floats

    @classmethod
    def of(
        cls,
        data: Training,
        moments: Moments,
        pilot: Pilot,
        prior: Normal | MultivariateNormal | None,
        least_priors: Sequence[Floats] = (),
    ) -> Self:
        """Restate the training rows. The default prior is at least as wide as those roots."""
        design, rows, labels = data.schema.design, data.X, data.schema.targets.names
        (n, k), names, first = rows.shape, design.coefficient_names, int(not design.intercept)
        if prior is None:
            scaling = _widened(
                _DEFAULT_SCALE * pilot.to_raw, [root[first:] for root in least_priors]
            )
            location = np.zeros((len(labels), len(names)))
        elif isinstance(prior, Normal):
            loc, scale = broadcast_normal("coef_prior", prior, len(labels), names)
            if (scale != scale[0]).any():
                raise ValueError("coef_prior must have the same scale for every label.")
            scaling, location = np.diag(scale[0]), loc / scale
        else:
            mean, root = normal_root("coef_prior", prior, names)
            scaling, location = np.linalg.inv(root), np.tile(root @ mean, (len(labels), 1))

        # Row 0 of `centred` multiplies the constant, and the others the centred columns.
        centred = np.zeros((1 + k, len(names)))
        centred[first:] = scaling
        centred[0] += moments.mean[:k] @ centred[1:]
        root = np.vstack([np.sqrt(n) * centred[0], moments.root[:, :k] @ centred[1:]])
        rotation = np.linalg.svd(root)[2].T
        X, centred = np.empty((len(names), n)), centred @ rotation
        for at in row_blocks(n, block_length(k)):
            X[:, at] = (centred[0] + (rows[at] - moments.mean[:k]) @ centred[1:]).T
        return cls(X, location @ rotation, scaling @ rotation)

    @property
    def squares(self) -> Floats:
        """The diagonal of X'X."""
        return np.einsum("ij,ij->i", self.X, self.X)

    def coefficients_of(self, index: Floats) -> Floats:
        """Return the coefficients that give these latent means, with 0 for aliased columns."""
        return self.X @ index / (self.squares + 1e-6)


def _widened(root: Floats, others: Sequence[Floats]) -> Floats:
    """Given roots of covariances, return a root of the first plus what each other has beyond it."""
    excesses = []
    for other in others:
        axes, lengths, _ = np.linalg.svd(solve_triangular(root, other), full_matrices=False)
        excesses += [
            axis * np.sqrt(s * s - 1) for axis, s in zip(axes.T, lengths, strict=True) if s > 1
        ]
    return root @ triangle(np.vstack([np.eye(len(root)), *excesses])).T if excesses else root
