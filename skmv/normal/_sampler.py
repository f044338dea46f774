"""The Gibbs sampler of a multivariate normal with gaps: the gaps, then μ, then Σ."""

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._covariance import update_covariance
from skmv._kernels._gaps import factor_gaps, fill_gaps
from skmv._kernels._layouts import CovariancePrior
from skmv._kernels._matrices import draw_normal, invert, square
from skmv._typing import Floats
from skmv.normal._sampler_inputs import NormalData


@entry
def complete_sums(
    rng: np.random.Generator,
    data: NormalData,
    mean: Floats,
    precision: Floats,
    random: bool | np.bool_,
    sums: Floats,
    products: Floats,
) -> None:
    """Set the sums and cross-products of the completed rows: a draw, or EM's expectation.

    A row with m gaps adds O(mp) work to the products of its observed entries.
    """
    p = len(mean)
    factor, spread, added = np.empty((p, p)), np.empty((p, p)), np.zeros((p, p))
    row, work, gaps = np.empty(p), np.empty(p), np.empty(p, np.int64)
    for j in range(p):
        sums[j] = data.sums[j]
    for g in range(len(data.missing)):
        m = factor_gaps(precision, data.missing[g], gaps, factor)
        for r in range(data.starts[g], data.starts[g + 1]):
            known = data.rows[r]
            for j in range(p):
                row[j] = known[j] - mean[j]
            fill_gaps(rng, precision, factor, gaps, m, row, work, random)
            for a in range(m):
                work[a] += mean[gaps[a]]
            for a in range(m):
                value, target = work[a], added[gaps[a]]
                sums[gaps[a]] += value
                for j in range(p):
                    target[j] += value * known[j]
                for b in range(m):
                    target[gaps[b]] += value * work[b] / 2
        if not random:
            invert(factor, spread, m)
            for a in range(m):
                for b in range(m):
                    added[gaps[a], gaps[b]] += (
                        spread[a, b] * (data.starts[g + 1] - data.starts[g]) / 2
                    )
    for i in range(p):
        for j in range(p):
            products[i, j] = data.products[i, j] + added[i, j] + added[j, i]


@kernel
def update_parameters(
    rng: np.random.Generator,
    prior_precision: Floats,
    prior_shift: Floats,
    covariance_prior: CovariancePrior,
    n: float,
    sums: Floats,
    products: Floats,
    precision: Floats,
    mean: Floats,
    lower: Floats,
    shrinkage: Floats,
) -> None:
    """Draw μ given Σ, then Σ given μ. ``products`` and ``precision`` are overwritten."""
    p = len(mean)
    for i in range(p):
        mean[i] = prior_shift[i]
        for j in range(p):
            mean[i] += precision[i, j] * sums[j]
            precision[i, j] = prior_precision[i, j] + n * precision[i, j]
    draw_normal(rng, precision, mean, p)
    for i in range(p):
        for j in range(p):
            products[i, j] += (n * mean[i] - sums[i]) * mean[j] - mean[i] * sums[j]
    update_covariance(rng, covariance_prior, products, n, lower, shrinkage)


@entry
def advance(
    rng: np.random.Generator,
    data: NormalData,
    prior_precision: Floats,
    prior_shift: Floats,
    covariance_prior: CovariancePrior,
    mean: Floats,
    lower: Floats,
    shrinkage: Floats,
    mean_draws: Floats,
    covariance_draws: Floats,
    thin: int,
    start: int,
    stop: int,
) -> None:
    """Make the draws from ``start`` to ``stop``, each of ``thin`` sweeps. Negative ones warm up."""
    p = len(mean)
    random = np.bool_(True)  # a literal would compile a second version of the callee
    precision, products, sums = np.empty((p, p)), np.empty((p, p)), np.empty(p)
    for sweep in range(start * thin, stop * thin):
        invert(lower, precision, p)
        complete_sums(rng, data, mean, precision, random, sums, products)
        update_parameters(
            rng,
            prior_precision,
            prior_shift,
            covariance_prior,
            data.n,
            sums,
            products,
            precision,
            mean,
            lower,
            shrinkage,
        )
        if sweep >= 0:
            for j in range(p):
                mean_draws[sweep // thin, j] = mean[j]
            square(lower, covariance_draws[sweep // thin], p)
