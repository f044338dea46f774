"""The normal sampler with binary and ordinal columns, which come first among the d columns.

A category says in which interval a latent normal lies. ``codes`` holds each row's
categories, −1 at a gap. Row j of ``cuts`` holds the intervals' ends, from −∞ to ∞.
"""

import math

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._gaps import factor_gaps, fill_gaps
from skmv._kernels._layouts import CovariancePrior
from skmv._kernels._matrices import copy, invert, square
from skmv._kernels._truncated import draw_between, log_probability_between
from skmv._typing import Booleans, Floats, Integers
from skmv.normal._sampler import update_parameters


@entry
def impute(
    rng: np.random.Generator,
    rows: Floats,
    missing: Booleans,
    starts: Integers,
    codes: Integers,
    cuts: Floats,
    mean: Floats,
    precision: Floats,
    n_sweeps: int,
) -> None:
    """Redraw, in place, the gaps and the latent values of rows that are sorted by pattern."""
    p = len(mean)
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
    rng: np.random.Generator,
    rows: Floats,
    codes: Integers,
    cuts: Floats,
    mean: Floats,
    precision: Floats,
    j: int,
) -> None:
    """Move column j's inner cuts by Metropolis with its latents integrated out, then redraw those.

    The outermost two cuts stay, which fixes the latent's location and scale.
    """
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
        proposal, gain = own[c] + size * rng.standard_normal(), 0.0
        if own[c - 1] < proposal < own[c + 1]:
            for r in range(len(rows)):
                if codes[r, j] == c - 1 or codes[r, j] == c:
                    far = (own[c + 1 if codes[r, j] == c else c - 1] - centres[r]) * scale
                    new, old = (proposal - centres[r]) * scale, (own[c] - centres[r]) * scale
                    gain += log_probability_between(min(new, far), max(new, far))
                    gain -= log_probability_between(min(old, far), max(old, far))
            if math.log(rng.random()) < gain:
                own[c] = proposal
    for r in range(len(rows)):
        if codes[r, j] >= 0:
            low, high = own[codes[r, j]] - centres[r], own[codes[r, j] + 1] - centres[r]
            rows[r, j] = centres[r] + draw_between(rng, low * scale, high * scale) / scale


@kernel
def _rescale(
    rng: np.random.Generator,
    rows: Floats,
    mean: Floats,
    lower: Floats,
    precision: Floats,
    shrinkage: float,
    mean_precision: float,
    j: int,
) -> None:
    """Redraw the scale of a binary column's latent, about which the data say nothing.

    Under the adaptive prior the factor g has λQⱼⱼ/g² ~ χ² on p + λ df, but for the prior
    on μⱼ, which a Metropolis step brings in.
    """
    p = len(mean)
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
    missing: Booleans,
    starts: Integers,
    codes: Integers,
    prior_precision: Floats,
    prior_shift: Floats,
    covariance_prior: CovariancePrior,
    rows: Floats,
    cuts: Floats,
    mean: Floats,
    lower: Floats,
    shrinkage: Floats,
    mean_draws: Floats,
    covariance_draws: Floats,
    cut_draws: Floats,
    thin: int,
    start: int,
    stop: int,
) -> None:
    """Make the draws from ``start`` to ``stop``, each of ``thin`` sweeps. Negative ones warm up."""
    (n, p), once = rows.shape, np.int64(1)
    precision, products, sums = np.empty((p, p)), np.empty((p, p)), np.empty(p)
    for sweep in range(start * thin, stop * thin):
        invert(lower, precision, p)
        for j in range(len(cuts)):
            if cuts[j, 2] == math.inf:
                _rescale(rng, rows, mean, lower, precision, shrinkage[0], prior_precision[j, j], j)
            elif cuts[j, 3] < math.inf:
                _update_cuts(rng, rows, codes, cuts, mean, precision, j)
        impute(rng, rows, missing, starts, codes, cuts, mean, precision, once)  # type: ignore[arg-type]
        sums.fill(0.0)
        products.fill(0.0)
        for r in range(n):
            row = rows[r]
            for i in range(p):
                value, target = row[i], products[i]
                sums[i] += value
                for k in range(p):
                    target[k] += value * row[k]
        update_parameters(
            rng,
            prior_precision,
            prior_shift,
            covariance_prior,
            float(n),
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
            copy(cuts, cut_draws[sweep // thin])
