"""Updates of a covariance Σ = LL', given the cross-products S of n centred normal rows.

Under an inverse Wishart prior the update is an exact draw. Under the adaptive prior, λ first takes
Metropolis steps with Σ integrated out. Under LKJ with priors on the standard deviations, each
column of L takes a slice step for its variance and an elliptical slice step for its loadings.

References
----------
Barnard, J., McCulloch, R. and Meng, X.-L. (2000). Modeling covariance matrices in terms of
standard deviations and correlations. Statistica Sinica 10, 1281-1311.

Lewandowski, D., Kurowicka, D. and Joe, H. (2009). Generating random correlation matrices based
on vines and extended onion method. Journal of Multivariate Analysis 100, 1989-2001.

Murray, I., Adams, R. P. and MacKay, D. J. C. (2010). Elliptical slice sampling. AISTATS 13.

Neal, R. M. (2003). Slice sampling. Annals of Statistics 31, 705-767.
"""

import math

import numpy as np

from skmv._kernels._compile import kernel
from skmv._kernels._layouts import (
    ADAPTIVE,
    LEAST_SHRINKAGE,
    SEPARATION,
    CovariancePrior,
    log_sd_density,
)
from skmv._kernels._matrices import add, cholesky, copy
from skmv._typing import Floats

log_sd_prior = kernel(log_sd_density)


@kernel
def update_covariance(
    rng: np.random.Generator,
    prior: CovariancePrior,
    products: Floats,
    n: float,
    lower: Floats,
    shrinkage: float,
) -> float:
    """Update L, and return the new λ, which is ``shrinkage`` unless it adapts. S is overwritten."""
    p, df = len(lower), prior.shape
    _add(products, 1.0, prior.scale)
    if prior.family == ADAPTIVE:
        shrinkage = _update_shrinkage(rng, prior, products, n, shrinkage)
        df = p + 1 + shrinkage
        _add(products, shrinkage, prior.target)
    if prior.family == SEPARATION:
        _update_separation(rng, prior, products, n, lower)
    else:
        _draw_inverse_wishart(rng, products, df + n, lower)
    return shrinkage


@kernel
def _add(matrix: Floats, weight: float, other: Floats) -> None:
    for i in range(len(matrix)):
        add(matrix[i], weight, other[i])


@kernel
def _draw_inverse_wishart(
    rng: np.random.Generator, scale: Floats, df: float, lower: Floats
) -> None:
    """Set L = C A⁻¹, where CC' is the scale and A'A is a standard Wishart (Bartlett)."""
    p = len(lower)
    cholesky(scale, p)
    for j in range(p - 1, -1, -1):
        pivot = math.sqrt(2.0 * rng.standard_gamma((df - (p - 1 - j)) / 2))
        normals = scale[j]  # the row's upper part is free
        for k in range(j + 1, p):
            normals[k] = rng.standard_normal()
        for i in range(j, p):
            row, total = lower[i], 0.0
            for k in range(j + 1, i + 1):
                total += row[k] * normals[k]
            row[j] = (scale[i, j] - total) / pivot


@kernel
def shrinkage_evidence(target: Floats, products: Floats, n: float, shrinkage: float) -> float:
    """Return log p(S | λ) under the adaptive prior, with Σ integrated out."""
    p = len(products)
    df, work = p + 1 + shrinkage, np.empty((p, p))
    copy(products, work)
    _add(work, shrinkage, target)
    cholesky(work, p)
    total = df * p / 2 * math.log(shrinkage)
    for i in range(p):
        total += math.lgamma((df + n - i) / 2) - math.lgamma((df - i) / 2)
        total -= (df + n) * math.log(work[i, i])
    return total


@kernel
def _update_shrinkage(
    rng: np.random.Generator, prior: CovariancePrior, products: Floats, n: float, shrinkage: float
) -> float:
    """Take Metropolis steps in log λ, with sizes that suit a wide or a narrow posterior."""
    current = shrinkage_evidence(prior.target, products, n, shrinkage)
    for size in (2.0, 0.5, 0.1):
        proposal = shrinkage * math.exp(size * rng.standard_normal())
        if LEAST_SHRINKAGE <= proposal <= prior.shape:
            proposed = shrinkage_evidence(prior.target, products, n, proposal)
            if math.log(rng.random()) < proposed - current:
                shrinkage, current = proposal, proposed
    return shrinkage


@kernel
def _log_diagonal_prior(
    prior: CovariancePrior, rest: Floats, loadings: Floats, variance: float, first: int
) -> float:
    """Return Σ log f(Σᵢᵢ) over i ≥ first, where Σᵢᵢ = restᵢ + variance · loadingᵢ²."""
    power = len(rest) / 2 + prior.shape - 1
    total = 0.0
    for i in range(first, len(rest)):
        diagonal = rest[i] + variance * loadings[i] ** 2
        total += log_sd_prior(prior.sd[i], diagonal) - power * math.log(diagonal)
    return total


@kernel
def _update_separation(
    rng: np.random.Generator, prior: CovariancePrior, products: Floats, n: float, lower: Floats
) -> None:
    """Update L column by column under LKJ(η) and priors on the standard deviations.

    With its Jacobian that prior is |Σ|^(η−1) Π f(Σᵢᵢ), where f(σ²) = p(σ) σ^(−p−2η+2).
    Column j of L is √v (1, b): the variance v of the j-th innovation, and the loadings b
    of the later variables on it. The likelihood leaves these blocks nearly independent,
    however strong the correlations, and makes b normal. A sweep costs O(p³).
    """
    p = len(lower)
    rest, loadings = np.zeros(p), np.zeros(p)
    for j in range(p):
        for i in range(j, p):
            loadings[i] = lower[i, j] / lower[j, j]
            rest[i] = 0.0
            for k in range(i + 1):
                if k != j:
                    rest[i] += lower[i, k] ** 2
        variance = _slice_variance(
            rng, prior, rest, loadings, lower[j, j] ** 2, products[j, j], n, j
        )
        if j < p - 1:
            _slice_loadings(rng, prior, rest, loadings, variance, products, lower, j)
        for i in range(j, p):
            lower[i, j] = math.sqrt(variance) * loadings[i]
        for i in range(j + 1, p):  # the cross-products of what this innovation leaves
            for k in range(j + 1, i + 1):
                products[i, k] -= loadings[i] * products[k, j]
                products[i, k] -= loadings[k] * (products[i, j] - loadings[i] * products[j, j])


@kernel
def _slice_variance(
    rng: np.random.Generator,
    prior: CovariancePrior,
    rest: Floats,
    loadings: Floats,
    variance: float,
    squares: float,
    n: float,
    j: int,
) -> float:
    """Take a slice step in log v. The Jacobian of the factorisation is v^(p−j)."""
    if not squares > 0.0:
        raise FloatingPointError
    power = prior.shape - 1 + len(rest) - j - n / 2

    def log_density(u: float) -> float:
        v = math.exp(u)
        return power * u - squares / (2 * v) + _log_diagonal_prior(prior, rest, loadings, v, j)

    # An interval of some eight standard deviations makes stepping out needless.
    start = math.log(variance)
    width = 8 * math.sqrt(2 / (n + 1))
    level = log_density(start) + math.log(rng.random())
    low = start - width * rng.random()
    high = low + width
    for _ in range(200):
        u = low + (high - low) * rng.random()
        if log_density(u) >= level:
            return math.exp(u)
        low, high = (u, high) if u < start else (low, u)
    return variance


@kernel
def _slice_loadings(
    rng: np.random.Generator,
    prior: CovariancePrior,
    rest: Floats,
    loadings: Floats,
    variance: float,
    products: Floats,
    lower: Floats,
    j: int,
) -> None:
    """Take an elliptical slice step in b, whose likelihood is N(Sᵣⱼ/Sⱼⱼ, Lᵣᵣ Lᵣᵣ'/Sⱼⱼ)."""
    p = len(rest)
    normals, offset, direction = np.zeros(p), np.zeros(p), np.zeros(p)
    for i in range(j + 1, p):
        normals[i] = rng.standard_normal() / math.sqrt(products[j, j])
        offset[i] = loadings[i] - products[i, j] / products[j, j]
        for k in range(j + 1, i + 1):
            direction[i] += lower[i, k] * normals[k]
    level = _log_diagonal_prior(prior, rest, loadings, variance, j + 1) + math.log(rng.random())
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    for _ in range(200):
        for i in range(j + 1, p):
            turned = offset[i] * math.cos(angle) + direction[i] * math.sin(angle)
            loadings[i] = products[i, j] / products[j, j] + turned
        if _log_diagonal_prior(prior, rest, loadings, variance, j + 1) >= level:
            return
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
