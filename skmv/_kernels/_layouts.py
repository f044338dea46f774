"""Priors as the kernels take them: plain arrays on the sampler's scale. No numba is needed."""

from typing import NamedTuple

from skmv._typing import Floats

HALF_CAUCHY, HALF_NORMAL, LOG_NORMAL, INVERSE_GAMMA = range(4)
INVERSE_WISHART, SEPARATION, ADAPTIVE = range(3)


class CovariancePrior(NamedTuple):
    """A prior on a covariance.

    Attributes
    ----------
    family : int
        ``INVERSE_WISHART``; ``SEPARATION``, which is LKJ with priors on the standard
        deviations; or ``ADAPTIVE``, which is IW(p + 1 + λ, λI) with log λ uniform.
    shape : float
        The degrees of freedom, η, or the largest λ.
    scale : ndarray of shape (p, p)
        The inverse Wishart's scale. Under ``SEPARATION``, a minute ridge that keeps the
        posterior proper when residuals are exactly dependent.
    sd : ndarray of shape (p, 3)
        For each standard deviation, its prior's family and two parameters.
    """

    family: int
    shape: float
    scale: Floats
    sd: Floats


#: The adaptive prior's smallest λ.
LEAST_SHRINKAGE = 0.01
