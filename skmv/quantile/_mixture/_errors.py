"""The distribution of u under each draw. Each target's is a mixture of N(μ, v + λ²)."""

import math

import numpy as np
from scipy import special, stats

from skmv._kernels._compile import entry
from skmv._typing import Floats, Integers
from skmv.quantile._error_draws import GRID, N_POINTS, joint_draws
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


def error_ranks(draws: Draws, mixture_of: Integers, rng: np.random.Generator) -> Integers:
    """Return the (S, q, N_POINTS) ranks of quasi-random errors under the joint draws."""
    q, ranks = len(mixture_of), []
    sobol = stats.qmc.Sobol(1 + q, seed=rng).random(N_POINTS).T
    for draw in joint_draws(len(draws.theta)):
        uniforms = ((sobol + rng.random((1 + q, 1))) % 1).clip(1e-9, 1 - 1e-9)
        errors = draws.loadings[draw, mixture_of, None] * special.ndtri(uniforms[0])
        for k, m in enumerate(mixture_of):
            # A uniform picks the component, and its place within that one's weight is uniform too.
            weights = draws.weights[draw, m]
            ends = weights.cumsum()
            h = np.searchsorted(ends[:-1], uniforms[1 + k])
            within = ((ends[h] - uniforms[1 + k]) / weights[h]).clip(1e-9, 1 - 1e-9)
            sds = np.sqrt(draws.variances[draw, m, h])
            errors[k] += draws.means[draw, m, h] - sds * special.ndtri(within)
        ranks.append(errors.argsort(axis=1).argsort(axis=1))
    return np.array(ranks)
