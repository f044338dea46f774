"""Explanations of data that a Gaussian model cannot fully use."""

from collections.abc import Sequence

import numpy as np

from skmv._inputs._priors import VARIANCE_FLOOR
from skmv._linalg._least_squares import LeastSquares, dependent_targets
from skmv._linalg._triangular import column_norms
from skmv._messages import listing
from skmv._typing import Floats


def why_singular(fit: LeastSquares, df_resid: int, targets: Sequence[str]) -> str | None:
    """Return the cause and remedy of a singular residual covariance, or None."""
    if df_resid < len(targets):
        return (
            f"The residual covariance of the targets {listing(targets)} is singular: "
            f"{df_resid + fit.rank} rows less {fit.rank} coefficients leave {df_resid} degrees of "
            f"freedom for {len(targets)} target(s). Use more rows, fewer terms or fewer targets."
        )
    exact = np.flatnonzero(column_norms(fit.residual_root) == 0).tolist()
    if len(exact):
        return (
            f"The residual covariance is singular: the target {listing(targets[j] for j in exact)} "
            "is constant or fitted exactly. Drop it from y, or drop its copy from X."
        )
    involved = dependent_targets(fit.residual_root, fit.residual_noise)
    if len(involved):
        return (
            f"The residual covariance is singular: the targets "
            f"{listing(targets[j] for j in involved)} are linearly dependent given X, as shares "
            "that sum to 1 are. Drop one of them from y."
        )
    return None


def at_floor(draws: Floats, names: Sequence[str], floor: float) -> list[str]:
    """Name the variables of a combination whose variance, at the chains' ends, is under a floor."""
    variances, axes = np.linalg.eigh(draws[:, -1])
    chain = int(variances[:, 0].argmin())
    null = np.abs(axes[chain][:, variances[chain] < floor])
    return [name for name, weights in zip(names, null, strict=True) if (weights > 1e-2).any()]


def why_degenerate(draws: Floats, names: Sequence[str]) -> list[str]:
    """Explain draws of a covariance, on the sampler's scale, that have sunk to their floor."""
    if not (involved := at_floor(draws, names, 30 * VARIANCE_FLOOR)):
        return []
    return [
        f"{listing(involved)} is constant, fitted exactly or linearly dependent, so the covariance "
        "is singular and densities and intervals in that direction mean nothing. Drop one of "
        "those columns."
    ]
