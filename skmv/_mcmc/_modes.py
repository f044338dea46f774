"""The second mode that a prior far from the data creates.

Either the errors are small and the prior is overruled, or the prior holds and the errors are
large. A Gibbs sampler never crosses between the two, so its start must be chosen.
"""

from collections.abc import Callable

import numpy as np

from skmv._kernels import _layouts
from skmv._kernels._layouts import CovariancePrior
from skmv._typing import Floats

PILOT_SWEEPS = 100

CONFLICT = (
    "{} conflicts with the data, and the posterior has two modes: one near the data, and one near "
    "the prior with much larger errors. The draws describe the higher. Check the prior's location "
    "and scale, which apply to the raw, uncentred data."
)


def higher_start(
    pilot: Callable[[Floats], tuple[Floats, Floats]],
    near_data: Floats,
    precision: Floats,
    shift: Floats,
    prior: CovariancePrior,
    n: float,
) -> Floats | None:
    """Return a factor of Σ in the higher mode if there are two, else None.

    ``pilot`` runs a short chain from a factor of Σ, and returns its coefficients and
    covariances. The coefficients have the prior N(precision⁻¹ shift, precision⁻¹), and are
    near zero at the data's mode.
    """
    mean = np.linalg.lstsq(precision, shift, rcond=None)[0]
    if mean @ shift < 16:
        return None
    ends = []
    for start in (near_data.copy(), np.eye(len(near_data)) * (1 + np.linalg.norm(mean))):
        coef, covariance = (draws[PILOT_SWEEPS // 2 :] for draws in pilot(start))
        log_det = np.linalg.slogdet(covariance)[1]
        height = coef @ shift - np.einsum("da,ab,db->d", coef, precision, coef) / 2
        height += _log_prior(prior, covariance, log_det) - n / 2 * log_det
        ends.append((height.mean(), log_det, np.linalg.cholesky(covariance[-1])))
    (_, first, _), (_, second, _) = ends
    if abs(first.mean() - second.mean()) < 1 + 4 * max(first.std(), second.std()):
        return None
    return np.ascontiguousarray(max(ends, key=lambda end: end[0])[2])


def _log_prior(prior: CovariancePrior, covariance: Floats, log_det: Floats) -> Floats:
    """Return the log prior of Σ against a measure that no rescaling changes."""
    p = covariance.shape[1]
    if prior.family == _layouts.ADAPTIVE:
        return -(p + 1) / 2 * log_det
    if prior.family == _layouts.INVERSE_WISHART:
        return (
            -(
                prior.shape * log_det
                + np.einsum("dij,ji->d", np.linalg.inv(covariance), prior.scale)
            )
            / 2
        )
    variances = np.einsum("dii->id", covariance)
    total = (prior.shape + (p - 1) / 2) * (log_det - np.log(variances).sum(axis=0))
    for own, v in zip(prior.sd, variances, strict=True):
        total += _layouts.log_sd_density(own, v) + np.log(v) / 2
    return total
