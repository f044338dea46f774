"""Estimation without MCMC: each label alone, then each pair's correlation.

X is (P, n), in coordinates where each coefficient has a normal prior of unit variance.
The priors act as penalties, which keep separated labels and rare pairs finite.
"""

import itertools
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import linalg, special

from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._normal import correlation
from skmv._typing import Floats

# Rows that give the starting values on large data.
_PILOT_ROWS = 10_000

_LARGEST_CORRELATION = 0.9999


@dataclass(frozen=True)
class Margin:
    """One label's penalised probit.

    It holds the coefficients, the Hessian, each row's mean and score, and the sum of the rows'
    weights in that Hessian.
    """

    coef: Floats
    hessian: Floats
    index: Floats
    score: Floats
    total_weight: float


def hazard_and_weight(t: Floats, log_cdf: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the slope of log Φ at t, and its curvature less the sign."""
    log_cdf = special.log_ndtr(t) if log_cdf is None else log_cdf
    hazard = np.exp(-(t**2) / 2 - log_cdf) / np.sqrt(2 * np.pi)
    return hazard, np.clip(hazard * (hazard + t), 0, 1)


def _pilot(n: int) -> slice | None:
    return slice(None, None, n // _PILOT_ROWS) if n >= 4 * _PILOT_ROWS else None


def fit_margin(X: Floats, signs: Floats, location: Floats, start: Floats | None = None) -> Margin:
    """Fit one label by Newton's method, halving steps that do not help."""
    pilot, seen = _pilot(len(signs)), np.abs(signs)
    if start is None and pilot:
        start = fit_margin(X[:, pilot].copy(), signs[pilot], location).coef
    coef = np.zeros_like(location) if start is None else start
    step, best = np.zeros_like(coef), -np.inf
    for _ in range(200):
        index = coef @ X
        t = signs * index
        log_cdf = special.log_ndtr(t)
        log_posterior = seen @ log_cdf - np.sum((coef - location) ** 2) / 2
        if log_posterior < best - 1e-9 * abs(best):
            step /= 2
            coef = coef - step
            continue
        best, (hazard, weights) = log_posterior, hazard_and_weight(t, log_cdf)
        roots, hessian = seen * np.sqrt(weights), np.eye(len(X))
        for rows in row_blocks(len(signs), block_length(len(X))):
            weighted = X[:, rows] * roots[rows]
            hessian += weighted @ weighted.T
        gradient = X @ (signs * hazard) - (coef - location)
        step = linalg.cho_solve(linalg.cho_factor(hessian), gradient)
        coef = coef + step
        if step @ gradient < 1e-4:
            break
    return Margin(coef, hessian, coef @ X, signs * hazard, float(seen @ weights))


def coefficient_covariance(X: Floats, margins: list[Margin]) -> Floats:
    """Return the covariance of all coefficients: H⁻¹ for each label, and a sandwich across them."""
    P, size = len(X), len(X) * len(margins)
    products = np.eye(size)
    for rows in row_blocks(X.shape[1], block_length(size)):
        scores = np.concatenate([X[:, rows] * margin.score[rows] for margin in margins])
        products += scores @ scores.T

    def inverse_root(matrix: Floats) -> Floats:
        values, axes = np.linalg.eigh(matrix)
        return axes / np.sqrt(np.maximum(values, 1.0)) @ axes.T

    own = (products[start : start + P, start : start + P] for start in range(0, size, P))
    bread = linalg.block_diag(
        *(inverse_root(m.hessian) @ inverse_root(J) for m, J in zip(margins, own, strict=True))
    )
    return bread @ products @ bread.T


_legendre = cache(np.polynomial.legendre.leggauss)


def _rule(start: float, stop: float, n_nodes: int) -> Floats:
    nodes, weights = _legendre(n_nodes)
    angles = start + (stop - start) * (nodes + 1) / 2
    return np.array([np.sin(angles), np.cos(angles) ** -2, weights * (stop - start) / (4 * np.pi)])


def _fit_pair(
    data: tuple[Floats, ...], pair: tuple[int, int], penalty: float, rho: float
) -> tuple[float, Floats]:
    """Maximise ℓ + penalty · log(1 − ρ²) by bracketed Newton. Also return the rows' scores."""
    from skmv.probit._bivariate import pair_derivatives
    from skmv.probit._normal_tables import tables

    out, low, high = np.empty((3, data[0].shape[1])), -_LARGEST_CORRELATION, _LARGEST_CORRELATION
    signs, bounds, margins = data
    derivatives = partial(pair_derivatives, signs, bounds, margins, *pair)
    for _ in range(100):
        angle = np.arcsin(rho)
        n_nodes = (6, 10, 20, 48)[np.searchsorted([0.5, 0.75, 0.925], abs(rho))]
        rules = _rule(0, angle, n_nodes), _rule(-np.pi / 2, -abs(angle), 48)
        curvature = derivatives(rho, rules[0], rules[1], tables(), out) - _penalty_curvature(
            penalty, rho
        )
        slope = out[0].sum() - 2 * penalty * rho / (1 - rho**2)
        if slope == 0:
            break
        low, high = (rho, high) if slope > 0 else (low, rho)
        newton = rho - slope / curvature if curvature < 0 else np.inf
        inside = low <= newton <= high
        rho, previous = float(newton if inside else (low + high) / 2), rho
        if abs(rho - previous) < (1e-3 * (1 - rho**2) if inside else 1e-8):
            break
    return rho, out


def _penalty_curvature(penalty: float, rho: float) -> float:
    return 2 * penalty * (1 + rho**2) / (1 - rho**2) ** 2


def fit_correlations(
    X: Floats, signs: Floats, margins: list[Margin], penalty: float
) -> tuple[Floats, Floats]:
    """Return each pair's correlation, and standard errors that allow for the fitted margins."""
    bounds = signs * np.array([margin.index for margin in margins])
    data, pilot = (signs, bounds, special.ndtr(bounds)), _pilot(X.shape[1])
    few = tuple(np.ascontiguousarray(array[:, pilot]) for array in data) if pilot else None
    estimate, error = np.eye(len(signs)), np.zeros((len(signs), len(signs)))
    for pair in itertools.combinations(range(len(signs)), 2):
        start = _fit_pair(few, pair, penalty, 0.0)[0] if few else 0.0
        rho, (score, *by_mean) = _fit_pair(data, pair, penalty, start)
        crosses = X @ (score * by_mean).T
        responses = [
            np.linalg.solve(margins[d].hessian, a) for d, a in zip(pair, crosses.T, strict=True)
        ]
        influence = score - (np.array(responses) @ X * [margins[d].score for d in pair]).sum(axis=0)
        prior = _penalty_curvature(penalty, rho)
        information = score @ score + prior
        estimate[pair] = estimate[pair[::-1]] = rho
        error[pair] = (
            np.sqrt(influence @ influence + prior) / information if information else np.nan
        )
    return estimate, np.fmin(
        error, 1.0
    )  # where the data are silent, ρ's range is all that is known


def made_definite(pairs: Floats) -> tuple[Floats, list[str]]:
    """Return a correlation matrix near the pairs' estimates, and a warning if it is not near."""
    values, axes = np.linalg.eigh(pairs)
    if values[0] >= 1e-3:
        return pairs, []
    matrix = correlation(axes * np.maximum(values, 1e-3) @ axes.T)
    if (move := np.abs(matrix - pairs).max()) < 0.01:
        return matrix, []
    return matrix, [
        f"The pairs' correlations contradict each other, and were moved by up to {move:.2f} to "
        "make a correlation matrix. Their errors do not allow for that. Use method='mcmc'."
    ]
