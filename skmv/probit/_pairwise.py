"""Estimation without MCMC: after each label's own fit, each pair's correlation.

References
----------
Olsson, U. (1979). Maximum likelihood estimation of the polychoric correlation coefficient.
Psychometrika 44, 443-460.

Muthén, B. (1984). A general structural equation model with dichotomous, ordered categorical, and
continuous latent variable indicators. Psychometrika 49, 115-132.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from skmv._linalg._blocks import block_length, row_blocks
from skmv._linalg._normal import correlation
from skmv._typing import Floats, Integers
from skmv.probit._margin import Margin, pilot_rows

_LARGEST_CORRELATION = 0.9999


def margins_covariance(margins: list[Margin]) -> Floats:
    """Return that of every label's parameters: H⁻¹ for each label, and a sandwich across them."""
    edges = np.cumsum([0, *(len(margin.hessian) for margin in margins)])
    products = np.eye(edges[-1])
    for rows in row_blocks(len(margins[0].index), block_length(edges[-1])):
        scores = np.vstack([m.scores(rows) * np.sqrt(m.outcome.weights[rows]) for m in margins])
        products += scores @ scores.T

    def inverse_root(matrix: Floats, least: float) -> Floats:
        values, axes = np.linalg.eigh(matrix)
        return axes / np.sqrt(np.maximum(values, least)) @ axes.T

    own = (products[a:b, a:b] for a, b in itertools.pairwise(edges))
    roots = (
        inverse_root(m.hessian, 1e-2) @ inverse_root(J, 1.0)
        for m, J in zip(margins, own, strict=True)
    )
    bread = linalg.block_diag(*roots)
    return bread @ products @ bread.T


_legendre = cache(np.polynomial.legendre.leggauss)


def _rule(start: float, stop: float, n_nodes: int) -> Floats:
    nodes, weights = _legendre(n_nodes)
    angles = start + (stop - start) * (nodes + 1) / 2
    return np.array([np.sin(angles), np.cos(angles) ** -2, weights * (stop - start) / (4 * np.pi)])


class _PairFit(NamedTuple):
    """The estimate, and each row's terms at ``last_rho``, which is one small step before it."""

    rho: float
    last_rho: float
    chance: Floats
    score: Floats
    curvature: Floats


def _fit_pair(
    first: Floats, second: Floats, weights: Floats, penalty: float, rho: float
) -> _PairFit:
    """Maximise ℓ + penalty · log(1 − ρ²) by bracketed Newton."""
    from skmv.probit._bivariate import pair_derivatives

    out = np.empty((3, len(weights)))
    low = -_LARGEST_CORRELATION
    high = _LARGEST_CORRELATION
    first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
    for _ in range(100):
        last_rho = rho
        angle = np.arcsin(rho)
        n_nodes = (6, 10, 20, 48)[np.searchsorted([0.5, 0.75, 0.925], abs(rho))]
        rules = _rule(0, angle, n_nodes), _rule(-np.pi / 2, -abs(angle), 48)
        pair_derivatives(first, second, rho, *rules, out)
        slope = out[1] @ weights - 2 * penalty * rho / (1 - rho**2)
        curvature = out[2] @ weights - _penalty_curvature(penalty, rho)
        if slope == 0:
            break
        low, high = (rho, high) if slope > 0 else (low, rho)
        newton = rho - slope / curvature if curvature < 0 else np.inf
        inside = low <= newton <= high
        rho = float(newton if inside else (low + high) / 2)
        if abs(rho - last_rho) < (1e-3 * (1 - rho**2) if inside else 1e-8):
            break
    return _PairFit(rho, last_rho, *out)


def _by_ends(own: Floats, other: Floats, pair: _PairFit) -> Floats:
    """Return the size of ∂ℓ/∂(the upper end) and of ∂ℓ/∂(the lower end) of one label's rows."""
    from skmv.probit._bivariate import along_edges
    from skmv.probit._normal_tables import tables

    out = np.empty((2, own.shape[1]))
    along_edges(own, other, pair.last_rho, tables(), out)
    return out / pair.chance


def _penalty_curvature(penalty: float, rho: float) -> float:
    return 2 * penalty * (1 + rho**2) / (1 - rho**2) ** 2


def fit_correlations(
    margins: list[Margin], weights: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """Return each pair's correlation, and standard errors that allow for the fitted margins."""
    ends, kinds = list(map(_ends, margins)), list(map(_kinds, margins))
    estimate = np.eye(len(margins))
    error = np.zeros((len(margins), len(margins)))
    for a, b in itertools.combinations(range(len(margins)), 2):
        rows: slice | Integers = slice(None)
        counts, start = weights, 0.0
        if (kinds[a].max() + 1) * (kinds[b].max() + 1) < len(weights):  # a table of few cells
            cells, _ = pd.factorize(kinds[a] * (kinds[b].max() + 1) + kinds[b])
            rows = np.empty(cells.max() + 1, dtype=np.intp)
            counts = np.bincount(cells, weights)
            rows[cells] = np.arange(len(cells))
        elif few := pilot_rows(len(weights)):
            start = _fit_pair(ends[a][:, few], ends[b][:, few], weights[few], penalty, 0.0).rho
        first, second = (np.ascontiguousarray(ends[d][:, rows]) for d in (a, b))
        pair = _fit_pair(first, second, counts, penalty, start)
        influence = pair.score.copy()
        for margin, own, other in ((margins[a], first, second), (margins[b], second, first)):
            products = counts * pair.score * _by_ends(own, other, pair)
            influence -= _through_margin(margin, own[0], rows, products)
        prior = _penalty_curvature(penalty, pair.rho)
        # Two estimates of the information, which make the error the observed information's if the
        # margins do not matter.
        squares = counts @ pair.score**2 + prior
        observed = prior - counts @ pair.curvature
        information = (squares * observed) ** 0.5 if observed > 0 else squares
        estimate[a, b] = estimate[b, a] = pair.rho
        spread = (counts @ influence**2 + prior) ** 0.5
        error[a, b] = spread / information if information else np.nan
    # Where the data are silent, ρ's range is all that is known.
    return estimate, np.fmin(error, 1.0)


def _ends(margin: Margin) -> Floats:
    """Return a label's rows as ``pair_derivatives`` takes them."""
    sign, high, width = margin.intervals()
    return np.array([sign, high, high - width, special.ndtr(high), special.ndtr(high - width)])


def _kinds(margin: Margin) -> Integers:
    """Give the same number to rows that are alike in their design and level."""
    signature = np.cos(np.arange(1, 1 + len(margin.X))) @ margin.X
    return pd.factorize(signature)[0] * (margin.outcome.n_levels + 1) + margin.outcome.levels + 1


def _through_margin(
    margin: Margin, sign: Floats, rows: slice | Integers, products: Floats
) -> Floats:
    """Return how each row moves ρ's score by moving a label's own fit.

    ``products`` are ρ's score times the pair's at the upper and the lower end of that label.
    """
    X, (upper, lower) = margin.X[:, rows], products
    by_low, by_high = np.where(sign < 0, upper, lower), np.where(sign < 0, lower, upper)
    by_steps = margin.outcome.take(rows).by_steps(-by_low, by_high).sum(axis=1)
    response = np.linalg.solve(margin.hessian, np.r_[X @ (by_low - by_high), by_steps])
    own, seen = margin.derivatives, sign != 0
    return seen * (
        response[: len(X)] @ X * own.by_index[rows] + response[len(X) :] @ own.by_steps[:, rows]
    )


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
