"""Equal mixtures of normal distributions, with one component for each posterior draw."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from skmv._linalg._blocks import row_blocks, row_patterns
from skmv._typing import Floats, Integers

#: Draws that a mixture uses at most. More would cost time and change little.
MAX_COMPONENTS = 1000


def means_by_draw(X: Floats, coefficients: Floats) -> Floats:
    """Return the (row, draw, target) means under (draw, target, 1 + k) coefficients."""
    flat = coefficients.reshape(-1, coefficients.shape[2])
    return (flat[:, 0] + X @ flat[:, 1:].T).reshape(len(X), *coefficients.shape[:2])


def mixture_quantile(means: Floats, sds: Floats, probability: float) -> Floats:
    """Return a quantile of the mixtures whose components lie along the last axis."""
    if probability > 0.5:
        return -mixture_quantile(-means, sds, 1 - probability)
    centre = means.mean(axis=-1)
    means, z = means - centre[..., None], special.ndtri(probability)
    own = means + z * sds
    low, high = own.min(axis=-1), own.max(axis=-1)
    spread = np.sqrt((means**2 + sds**2).mean(axis=-1))
    x = np.clip(z * spread, low, high)
    for _ in range(100):  # Newton's method, with bisection where it leaves the bracket
        t = (x[..., None] - means) / sds
        excess = special.ndtr(t).mean(axis=-1) - probability
        density = (np.exp(-(t**2) / 2) / sds).mean(axis=-1) / np.sqrt(2 * np.pi)
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        newton = x - excess / np.maximum(density, 1e-300)
        x, previous = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2), x
        if (np.abs(x - previous) <= 1e-7 * spread).all():
            break
    return centre + x


def mixture_log_density(
    Y: Floats, means: Callable[[Integers], Floats], covariances: Floats
) -> Floats:
    """Return the log density of each row's entries that are not NaN.

    ``means(rows)`` has shape (draw, len(rows) or 1, p), and ``covariances`` (draw, p, p).
    """
    densities, n_draws = np.zeros(len(Y)), len(covariances)
    sd = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).mean(axis=0))
    scaled = covariances / sd / sd[:, None]
    for observed, rows in row_patterns(~np.isnan(Y)):
        if not observed.any():
            continue
        lower = np.linalg.cholesky(scaled[:, observed][:, :, observed])
        pivots = np.diagonal(lower, axis1=1, axis2=2) * sd[observed]
        constant = np.log(pivots * np.sqrt(2 * np.pi)).sum(axis=1, keepdims=True) + np.log(n_draws)
        whitener = np.linalg.inv(lower).transpose(0, 2, 1) / sd[observed, None]
        for block in row_blocks(len(rows), max(8, 2**19 // (n_draws * len(sd)))):
            at = rows[block]
            white = (Y[at] - means(at))[:, :, observed] @ whitener
            distances = np.einsum("dnp,dnp->dn", white, white)
            densities[at] = special.logsumexp(-distances / 2 - constant, axis=0)
    return densities


def mixture_radius(covariances: Floats, level: float) -> float:
    """Return a quantile of the distance of a centred mixture, under its mean covariance.

    Each component's squared distance is taken as the scaled chi-square that has its mean
    and variance (Satterthwaite).
    """
    mean = covariances.mean(axis=0)
    units = np.sqrt(np.outer(np.diagonal(mean), np.diagonal(mean)))
    relative = np.linalg.solve(mean / units, covariances / units)
    first, second = np.einsum("dii->d", relative), np.einsum("dij,dji->d", relative, relative)
    scale, df = second / first, first**2 / second
    own = scale * special.chdtri(df, 1 - level)
    squared = optimize.brentq(
        lambda r: special.chdtr(df, r / scale).mean() - level, own.min() / 2, own.max() * 2
    )
    return float(np.sqrt(squared))
