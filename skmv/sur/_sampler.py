"""The Gibbs sampler of a Bayesian system: θ given Σ, the gaps, then Σ.

It reads stand-in rows that have the data's cross-products, so a sweep's cost does not
depend on the number of rows, unless their patterns of gaps are many.
"""

import math

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._covariance import update_covariance
from skmv._kernels._gaps import factor_gaps, fill_gaps
from skmv._kernels._layouts import CovariancePrior
from skmv._kernels._matrices import copy, draw_normal, invert, solve_lower, solve_transposed, square
from skmv._typing import Floats
from skmv.sur._sampler_inputs import SystemData


@entry
def advance(
    rng: np.random.Generator,
    data: SystemData,
    prior_precision: Floats,
    prior_shift: Floats,
    covariance_prior: CovariancePrior,
    lower: Floats,
    crosses: Floats,
    coef_draws: Floats,
    covariance_draws: Floats,
    thin: int,
    start: int,
    stop: int,
) -> None:
    """Make the draws from ``start`` to ``stop``, each of ``thin`` sweeps. Negative ones warm up.

    A chain's state is Σ's factor ``lower``, and ``crosses``, which is U'Y.
    """
    K, p = len(prior_shift), len(lower)
    precision, products, unused = np.empty((p, p)), np.empty((p, p)), np.zeros(1)
    information, coef = np.empty((K, K)), np.empty(K)
    for sweep in range(start * thin, stop * thin):
        invert(lower, precision, p)
        copy(prior_precision, information)
        for a in range(K):
            coef[a] = prior_shift[a]
        _add_likelihood(data, precision, crosses, information, coef)
        draw_normal(rng, information, coef, K)
        _complete_residuals(rng, data, precision, coef, crosses, products)
        update_covariance(rng, covariance_prior, products, data.n, lower, unused)
        if sweep >= 0:
            for a in range(K):
                coef_draws[sweep // thin, a] = coef[a]
            square(lower, covariance_draws[sweep // thin], p)


@kernel
def _add_likelihood(
    data: SystemData, precision: Floats, crosses: Floats, information: Floats, shift: Floats
) -> None:
    """Add the normal equations of GLS to the lower triangle of ``information`` and to ``shift``."""
    p, edges = len(precision), data.edges
    own, factor, coupling = np.empty((p, p)), np.empty((p, p)), np.zeros((p, p))
    gaps = np.empty(p, np.int64)
    for g in range(len(data.grams)):
        copy(precision, own)
        if len(data.grams) == len(data.missing):  # Σ_oo⁻¹ = Q − Q_·m Q_mm⁻¹ Q_m·
            m = factor_gaps(precision, data.missing[g], gaps, factor)
            for i in range(p if m else 0):
                for a in range(m):
                    coupling[i, a] = precision[i, gaps[a]]
                solve_lower(factor, coupling[i], m)
                for j in range(i + 1):
                    for a in range(m):
                        own[i, j] -= coupling[i, a] * coupling[j, a]
                    if data.missing[g, i] or data.missing[g, j]:
                        own[i, j] = 0.0
                    own[j, i] = own[i, j]
        for i in range(p):
            for a in range(edges[i], edges[i + 1]):
                row, gram = information[a], data.grams[g, a]
                for j in range(p):
                    shift[a] += own[i, j] * crosses[g, a, j]
                    for b in range(edges[j], min(edges[j + 1], a + 1)):
                        row[b] += own[i, j] * gram[b]


@kernel
def _complete_residuals(
    rng: np.random.Generator,
    data: SystemData,
    precision: Floats,
    coef: Floats,
    crosses: Floats,
    products: Floats,
) -> None:
    """Draw the gaps, and set the lower triangle of ``products`` to that of E'E."""
    p, edges = len(precision), data.edges
    factor, gaps = np.empty((p, p)), np.empty(p, np.int64)
    fitted, residual, work = np.empty(p), np.empty(p), np.empty(p)
    pooled = len(data.grams) < len(data.missing)
    if pooled:
        copy(data.crosses[0], crosses[0])
    products.fill(0.0)
    for g in range(len(data.missing)):
        m = factor_gaps(precision, data.missing[g], gaps, factor)
        for r in range(data.starts[g], data.starts[g + 1]):
            u = data.U[r]
            for i in range(p):
                total = 0.0
                for a in range(edges[i], edges[i + 1]):
                    total += u[a] * coef[a]
                fitted[i], residual[i] = total, data.Y[r, i] - total
            if m:
                fill_gaps(rng, precision, factor, gaps, m, residual, work, np.bool_(True))
            for i in range(p):
                for j in range(i + 1):
                    products[i, j] += residual[i] * residual[j]
            for b in range(m if pooled else 0):
                for a in range(len(u)):
                    crosses[0, a, gaps[b]] += u[a] * (fitted[gaps[b]] + residual[gaps[b]])
        # The rows without a stand-in are pure noise in the gaps: a Wishart, drawn as Bartlett did.
        for column in range(min(m, int(data.unlisted[g]))):
            for a in range(m):
                work[a] = rng.standard_normal() if a > column else 0.0
            work[column] = math.sqrt(2 * rng.standard_gamma((data.unlisted[g] - column) / 2))
            solve_transposed(factor, work, m)
            for a in range(m):
                for b in range(a + 1):
                    products[gaps[a], gaps[b]] += work[a] * work[b]
