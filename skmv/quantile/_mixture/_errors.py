"""The distribution of u under each draw. Each target's is a mixture of N(μ, v + λ²)."""

import math

import numpy as np

from skmv._kernels._compile import entry
from skmv._typing import Floats, Integers
from skmv.quantile._error_draws import GRID, N_POINTS, joint_draws, resampled_ranks
from skmv.quantile._mixture._chain import Draws


def error_quantiles(draws: Draws) -> Floats:
    """Return the (draw, mixture, grid) quantiles of u, from pooled draws."""
    sds = np.sqrt(draws.variances + draws.loadings[..., None] ** 2)
    weights, means, widths = np.reshape([draws.weights, draws.means, sds], (3, -1, sds.shape[2]))
    grids = np.empty((*sds.shape[:2], len(GRID)))
    _invert(weights, means, widths, GRID, grids.reshape(-1, len(GRID)))
    return grids


@entry
def _invert(weights: Floats, means: Floats, sds: Floats, levels: Floats, out: Floats) -> None:
    """Solve F(x) = level for each mixture, by Newton's method within a shrinking bracket."""
    for m in range(len(weights)):
        lowest, highest = math.inf, -math.inf
        for h in range(weights.shape[1]):
            lowest = min(lowest, means[m, h] - 4 * sds[m, h])
            highest = max(highest, means[m, h] + 4 * sds[m, h])
        x = 0.0
        for j in range(len(levels)):
            low, high = lowest, highest
            for _ in range(200):
                excess, density = -levels[j], 0.0
                for h in range(weights.shape[1]):
                    if weights[m, h] > 1e-9:
                        z = (x - means[m, h]) / sds[m, h]
                        excess += weights[m, h] * math.erfc(-z / math.sqrt(2)) / 2
                        density += weights[m, h] * math.exp(-z * z / 2) / sds[m, h]
                low, high = (x, high) if excess < 0 else (low, x)
                newton = x - excess * math.sqrt(2 * math.pi) / density
                if abs(excess) < 1e-4 * min(levels[j], 1 - levels[j]):
                    break
                x = newton if low < newton < high else (low + high) / 2
            out[m, j] = newton if low <= newton <= high else x
            lowest = low


def error_ranks(scores: Floats, n_draws: int, rng: np.random.Generator) -> Integers:
    """Return the (S, q, N_POINTS) ranks of the joint draws, from (imputation, n, q) normal scores.

    One normal effect cannot describe targets that are skewed or heavy-tailed together. So the
    copula is the rows' own, under a Bayesian bootstrap (Rubin 1981).
    """
    _, n, q = scores.shape
    values, axes = np.linalg.eigh(scores[0].T @ scores[0] / n)
    root, ranks = axes * np.sqrt(np.maximum(values, 0)), []
    # Neighbours in this order are alike, so that even steps through it leave little noise.
    ordered = [own[np.lexsort((own[:, -1], np.round(4 * own[:, 0])))].T for own in scores]
    for draw in range(len(joint_draws(n_draws))):
        noise = root @ rng.standard_normal((q, N_POINTS))
        weights = rng.standard_exponential((n,))
        ranks.append(resampled_ranks(ordered[draw % len(scores)], weights, noise, rng))
    return np.array(ranks)
