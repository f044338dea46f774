"""Priors as the kernels take them: plain arrays on the sampler's scale. No numba is needed."""

from typing import Any, NamedTuple

import numpy as np

from skmv._typing import Floats

HALF_CAUCHY, HALF_NORMAL, LOG_NORMAL, INVERSE_GAMMA = range(4)
INVERSE_WISHART, SEPARATION, ADAPTIVE = range(3)


class CovariancePrior(NamedTuple):
    """A prior on a covariance.

    Attributes
    ----------
    family : int
        ``INVERSE_WISHART``; ``SEPARATION``, which is LKJ with priors on the standard
        deviations; or ``ADAPTIVE``, which is IW(p + 1 + λ, λT) with log λ uniform.
    shape : float
        The degrees of freedom, η, or the largest λ.
    scale : ndarray of shape (p, p)
        The inverse Wishart's scale. In the other families, a minute ridge that keeps the
        posterior proper when residuals are exactly dependent.
    sd : ndarray of shape (p, 3)
        For each standard deviation, its prior's family and two parameters.
    target : ndarray of shape (p, p)
        T, towards which ``ADAPTIVE`` shrinks. The other families leave it empty.
    """

    family: int
    shape: float
    scale: Floats
    sd: Floats
    target: Floats = np.empty((0, 0))


class GaussianPrior(NamedTuple):
    """The priors of a Gaussian model: a normal on its coefficients or mean, and that on Σ.

    ``shift`` is the normal's ``precision`` times its mean.
    """

    precision: Floats
    shift: Floats
    covariance: CovariancePrior


class GaussianDraws(NamedTuple):
    """Draws of such a model's coefficients or mean, and of Σ."""

    coef: Floats
    covariance: Floats


#: The adaptive prior's smallest λ.
LEAST_SHRINKAGE = 0.01


def log_sd_density(prior: Floats, variance: Any) -> Any:
    """Return the log density of a standard deviation, given its square and a row of ``sd``.

    It takes an array of variances, and the kernels compile it for one.
    """
    family, a, b = prior[0], prior[1], prior[2]
    if family == HALF_CAUCHY:
        return -np.log1p(variance / (a * a))
    if family == HALF_NORMAL:
        return -variance / (2 * a * a)
    log_sd = np.log(variance) / 2
    if family == LOG_NORMAL:
        return -log_sd - (log_sd - a) ** 2 / (2 * b * b)
    return -(2 * a + 1) * log_sd - b / variance
