"""The normal sampler with d binary and ordinal columns, which come first.

Model. That of ``_sampler.py``, where a category says in which interval a latent normal lies. Row j
of ``cuts`` holds the ends of column j's intervals, from −∞ to ∞. A binary latent is cut at zero. An
ordinal one has its outermost two cuts fixed, which sets its location and scale.

A sweep takes four steps.

1. For a binary column, redraw the latent's scale, about which the data say nothing.
2. For an ordinal column, move the inner cuts by Metropolis with its latents integrated out, and
   redraw those.
3. In each row, draw every latent given the rest, truncated to its interval, and then the gaps.
4. Draw μ and Σ as ``_sampler.py`` does.

References
----------
Albert, J. H. and Chib, S. (1993). Bayesian analysis of binary and polychotomous response data.
Journal of the American Statistical Association 88, 669-679.

Cowles, M. K. (1996). Accelerating Monte Carlo Markov chain convergence for cumulative-link
generalized linear models. Statistics and Computing 6, 101-111.

Liu, J. S. and Sabatti, C. (2000). Generalised Gibbs sampler and multigrid Monte Carlo for Bayesian
computation. Biometrika 87, 353-369.
"""

import math
from typing import NamedTuple

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._gaps import factor_gaps, fill_gaps
from skmv._kernels._layouts import GaussianPrior
from skmv._kernels._matrices import assign, copy, invert, square
from skmv._kernels._truncated import draw_between, log_probability_between
from skmv._typing import Floats, Integers
from skmv.normal._sampler import update_parameters
from skmv.normal._sampler_inputs import Categories, State


class LatentState(NamedTuple):
    """A chain's completed rows with their latents, its cuts, and its μ, Σ and λ."""

    rows: Floats
    cuts: Floats
    normal: State


class Draws(NamedTuple):
    """Draws of μ, Σ and the cuts."""

    mean: Floats
    covariance: Floats
    cuts: Floats


@entry
def impute(
    rng: np.random.Generator,
    data: Categories,
    rows: Floats,
    cuts: Floats,
    mean: Floats,
    precision: Floats,
    n_sweeps: int,
) -> None:
    """Take step 3 so many times, in place."""
    (missing, starts, codes), p = data, len(mean)
    factor, gaps, work = np.empty((p, p)), np.empty(p, np.int64), np.empty(p)
    row, random = np.empty(p), np.bool_(True)
    for g in range(len(missing)):
        m = factor_gaps(precision, missing[g], gaps, factor)
        for r in range(starts[g], starts[g + 1]):
            for j in range(p):
                row[j] = rows[r, j] - mean[j]
            for _ in range(n_sweeps):
                for j in range(len(cuts)):
                    level = codes[r, j]
                    if level >= 0:
                        weights, total = precision[j], 0.0
                        for k in range(p):
                            total += weights[k] * row[k]
                        centre, scale = row[j] - total / weights[j], math.sqrt(weights[j])
                        low = (cuts[j, level] - mean[j] - centre) * scale
                        high = (cuts[j, level + 1] - mean[j] - centre) * scale
                        row[j] = centre + draw_between(rng, low, high) / scale
                        rows[r, j] = mean[j] + row[j]
                fill_gaps(rng, precision, factor, gaps, m, row, work, random)
            for a in range(m):
                rows[r, gaps[a]] = mean[gaps[a]] + row[gaps[a]]


@kernel
def _update_cuts(
    rng: np.random.Generator, codes: Integers, state: LatentState, precision: Floats, j: int
) -> None:
    """Take step 2 for column j."""
    rows, cuts, mean = state.rows, state.cuts, state.normal.mean
    scale, own, centres = math.sqrt(precision[j, j]), cuts[j], np.empty(len(rows))
    counts = np.ones(len(own))
    for r in range(len(rows)):
        total = 0.0
        for k in range(len(mean)):
            total += precision[j, k] * (rows[r, k] - mean[k])
        centres[r] = rows[r, j] - total / precision[j, j]
        if codes[r, j] >= 0:
            counts[codes[r, j]] += 1
    for c in range(2, len(own) - 2):
        if own[c + 1] == math.inf:
            break
        both = counts[c - 1] + counts[c]
        size = 2.4 * (own[c + 1] - own[c - 1]) * math.sqrt(counts[c - 1] * counts[c] / both**3)
        proposal, log_ratio = own[c] + size * rng.standard_normal(), 0.0
        if own[c - 1] < proposal < own[c + 1]:
            for r in range(len(rows)):
                if codes[r, j] == c - 1 or codes[r, j] == c:
                    far = (own[c + 1 if codes[r, j] == c else c - 1] - centres[r]) * scale
                    new, old = (proposal - centres[r]) * scale, (own[c] - centres[r]) * scale
                    log_ratio += log_probability_between(min(new, far), max(new, far))
                    log_ratio -= log_probability_between(min(old, far), max(old, far))
            if math.log(rng.random()) < log_ratio:
                own[c] = proposal
    for r in range(len(rows)):
        if codes[r, j] >= 0:
            low, high = own[codes[r, j]] - centres[r], own[codes[r, j] + 1] - centres[r]
            rows[r, j] = centres[r] + draw_between(rng, low * scale, high * scale) / scale


@kernel
def _rescale(
    rng: np.random.Generator, state: LatentState, precision: Floats, mean_precision: float, j: int
) -> None:
    """Take step 1 for column j, by multiplying its latent by g.

    Under the adaptive prior the factor g has λQⱼⱼ/g² ~ χ² on p + λ df, but for the prior
    on μⱼ, which a Metropolis step brings in.
    """
    rows, mean, lower = state.rows, state.normal.mean, state.normal.lower
    p, shrinkage = len(mean), state.normal.shrinkage[()]
    g = math.sqrt(shrinkage * precision[j, j] / (2 * rng.standard_gamma((p + shrinkage) / 2)))
    if math.log(rng.random()) < (1 - g * g) * mean[j] ** 2 * mean_precision / 2:
        mean[j] *= g
        for r in range(len(rows)):
            rows[r, j] *= g
        for k in range(p):
            lower[j, k] *= g
            precision[j, k] /= g
            precision[k, j] /= g


@entry
def advance(
    rng: np.random.Generator,
    data: Categories,
    prior: GaussianPrior,
    state: LatentState,
    draws: Draws,
    thin: int,
    start: int,
    stop: int,
) -> None:
    """Make the draws from ``start`` to ``stop``, each of ``thin`` sweeps. Negative ones warm up."""
    rows, cuts, normal = state
    (n, p), once = rows.shape, np.int64(1)  # a literal would compile a second version of the callee
    precision, products, sums = np.empty((p, p)), np.empty((p, p)), np.empty(p)
    for sweep in range(start * thin, stop * thin):
        invert(normal.lower, precision, p)
        for j in range(len(cuts)):
            if cuts[j, 2] == math.inf:  # two categories
                _rescale(rng, state, precision, prior.precision[j, j], j)
            elif cuts[j, 3] < math.inf:  # four or more, so there are inner cuts
                _update_cuts(rng, data.codes, state, precision, j)
        impute(rng, data, rows, cuts, normal.mean, precision, once)  # type: ignore[arg-type]
        sums.fill(0.0)
        products.fill(0.0)
        for r in range(n):
            row = rows[r]
            for i in range(p):
                value, target = row[i], products[i]
                sums[i] += value
                for k in range(p):
                    target[k] += value * row[k]
        update_parameters(rng, prior, float(n), sums, products, precision, normal)
        if sweep >= 0:
            assign(normal.mean, draws.mean[sweep // thin])
            square(normal.lower, draws.covariance[sweep // thin], p)
            copy(cuts, draws.cuts[sweep // thin])
