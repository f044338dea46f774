"""The posterior of the variances, with β and every group's effects integrated out.

Model. In group g, y = Xβ + Zb + e, with b ~ N(0, D), e ~ N(0, σ²I) and a normal prior on β. There
are n rows in all, X has P columns and Z has q. Write D = LL'. The variances are held as
u = (log τ, atanh z, log σ), where τ are the effects' standard deviations and z their canonical
partial correlations. ``Prior.by_total`` chooses other coordinates for τ and σ.

``Reduced`` has turned each group's [Z | X y] into q rows [R | C], and has pooled what is left into
``within``, the cross-products W. With U = RL/σ and V = I + UU' for each group, let

    G = (W + Σ C'V⁻¹C)/σ² + the cross-products of the prior's rows = KK'.

K₁ is the leading P × P block of K, and (k, r) is its last row. Then

    log p(y | u) = −n log σ − Σ log|V|/2 − log|K₁| − r²/2 + constant,
    β | u, y ~ N(K₁⁻ᵀk, (K₁K₁')⁻¹),
    L⁻¹b | β, u, y ~ N(M⁻¹U'C(−β, 1)/σ, M⁻¹), where M = I + U'U.

Neither D nor Z'Z is inverted, so a zero variance or a group of one row needs no care.

References
----------
Bates, D., Mächler, M., Bolker, B. and Walker, S. (2015). Fitting linear mixed-effects models
using lme4. Journal of Statistical Software 67(1).

Lewandowski, D., Kurowicka, D. and Joe, H. (2009). Generating random correlation matrices based
on vines and extended onion method. Journal of Multivariate Analysis 100, 1989-2001.
"""

import math
from typing import NamedTuple

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._covariance import log_sd_prior
from skmv._kernels._layouts import INVERSE_WISHART, LKJ_FAMILY, MARGINALLY_UNIFORM, CovariancePrior
from skmv._kernels._matrices import dot, solve_lower, solve_transposed
from skmv._typing import Floats
from skmv.hierarchical._reduction import Reduced


class Prior(NamedTuple):
    """The cross-products of the rows that stand for β's prior, and the priors on D and σ.

    Where groups are too small to tell σ from τ, the posterior is a bent ridge. Under
    ``by_total``, u holds log(τ/σ) and the log of √(σ² + Στ²), which straightens it and has
    a Jacobian of 1.
    """

    products: Floats
    covariance: CovariancePrior
    sigma: Floats
    by_total: bool


@kernel
def _group_factors(
    R: Floats, lower: Floats, sigma: float, flip: bool, U: Floats, V: Floats
) -> None:
    """Set U to R L/σ, or its transpose, and V to the Cholesky factor of I + UU', for a block."""
    q, size = len(lower), R.shape[2]
    U.fill(0.0)
    for a in range(q):
        for b in range(q):
            target = U[b, a] if flip else U[a, b]
            for c in range(b, q):
                weight, source = lower[c, b] / sigma, R[a, c]
                for g in range(size):
                    target[g] += weight * source[g]
    for a in range(q):
        for b in range(a + 1):
            target = V[a, b]
            target.fill(1.0 if a == b else 0.0)
            for c in range(q):
                _add_product(target, U[a, c], U[b, c], 1.0)
            for c in range(b):
                _add_product(target, V[a, c], V[b, c], -1.0)
            if a == b:
                for g in range(size):
                    target[g] = math.sqrt(max(target[g], 1.0))
            else:
                _divide(target, V[b, b])


@kernel
def _add_product(target: Floats, first: Floats, second: Floats, sign: float) -> None:
    for g in range(len(target)):
        target[g] += sign * first[g] * second[g]


@kernel
def _divide(target: Floats, divisor: Floats) -> None:
    for g in range(len(target)):
        target[g] /= divisor[g]


@kernel
def _unpack(prior: Prior, u: Floats, lower: Floats) -> float:
    """Set L from u, and return the log prior of u, with its Jacobians."""
    q, on_d = len(lower), prior.covariance
    separation = on_d.family != INVERSE_WISHART
    at = len(lower)
    # The marginally uniform prior is LKJ(−q) times Π Qⱼⱼ^(−(q + 1)/2), which is LKJ(1) up to q = 2.
    has_precisions = on_d.family == MARGINALLY_UNIFORM and q > 2
    eta = on_d.shape if on_d.family == LKJ_FAMILY else -q if has_precisions else 1.0
    total = log_sd_prior(prior.sigma, math.exp(2 * u[-1])) + u[-1]
    for i in range(q):
        left = math.exp(u[i])
        for j in range(i):
            lower[i, j] = math.tanh(u[at]) * left
            left /= math.cosh(u[at])
            total -= (2 * eta + q - 2 - j) * math.log(math.cosh(u[at]))
            at += 1
        lower[i, i] = left
        if separation:
            total += log_sd_prior(on_d.sd[i], math.exp(2 * u[i])) + u[i]
        else:
            total += (q + 1) * u[i] - (on_d.shape + q + 1) * math.log(left)
    column = np.empty(q)
    for j in range(q if has_precisions else 0):
        column.fill(0.0)
        column[j] = math.exp(u[j])
        solve_lower(lower, column, q)
        total -= (q + 1) / 2 * math.log(dot(column, column))
    for j in range(0 if separation else q):  # tr(S D⁻¹), a column at a time
        for i in range(q):
            column[i] = on_d.scale[j, i]
        solve_lower(lower, column, q)
        solve_transposed(lower, column, q)
        total -= column[j] / 2
    return total


@entry
def log_posterior(data: Reduced, prior: Prior, u: Floats, lower: Floats, K: Floats) -> float:
    """Return the log density of u, or −∞ where it cannot be computed.

    Sets L, and G's factor K. K's last entry is left as r².
    """
    _, q, width, size = data.C.shape
    if prior.by_total:
        u, squares = u.copy(), 1.0
        for a in range(q):
            squares += math.exp(2 * u[a])
        u[-1] -= math.log(squares) / 2
        for a in range(q):
            u[a] += u[-1]
    sigma = math.exp(u[-1])
    total = _unpack(prior, u, lower) - data.n * u[-1]
    U, V, white = np.empty((q, q, size)), np.empty((q, q, size)), np.empty((width, size * q))
    for i in range(width):
        for j in range(i + 1):
            K[i, j] = data.within[i, j]
    for block in range(len(data.C)):
        _group_factors(data.R[block], lower, sigma, np.bool_(False), U, V)  # type: ignore[arg-type]
        for g in range(size):
            determinant = 1.0
            for a in range(q):
                determinant *= V[a, a, g]
            total -= math.log(determinant)
        for i in range(width):
            row = white[i]
            for a in range(q):
                target = row[a * size : (a + 1) * size]
                source = data.C[block, a, i]
                for g in range(size):
                    target[g] = source[g]
                for b in range(a):
                    _add_product(target, V[a, b], row[b * size : (b + 1) * size], -1.0)
                _divide(target, V[a, a])
            for j in range(i + 1):
                other, product = white[j], 0.0
                for g in range(len(row)):
                    product += row[g] * other[g]
                K[i, j] += product
    for i in range(width):
        for j in range(i + 1):
            rest = K[i, j] / sigma**2 + prior.products[i, j]
            for k in range(j):
                rest -= K[i, k] * K[j, k]
            if j < i:
                K[i, j] = rest / K[j, j]
            elif i < width - 1:
                K[i, i] = math.sqrt(rest) if rest > 0.0 else math.nan
                total -= math.log(K[i, i])
            else:
                K[i, i] = rest
                total -= rest / 2
    return total if math.isfinite(total) else -math.inf


@entry
def draw_effects(
    rng: np.random.Generator,
    R: Floats,
    C: Floats,
    coef: Floats,
    lowers: Floats,
    sigmas: Floats,
    out: Floats,
) -> None:
    """Set ``out`` (draw, q, group) to a block's L⁻¹b.

    A large fit stores only the seed of these draws, so the order in which they take random
    numbers is part of the pickle format.
    """
    q, width, size = C.shape
    U, M, residual = np.empty((q, q, size)), np.empty((q, q, size)), np.empty(size)
    for s in range(len(sigmas)):
        _group_factors(R, lowers[s], sigmas[s], np.bool_(True), U, M)  # type: ignore[arg-type]
        own = out[s]
        own.fill(0.0)
        for b in range(q):
            residual.fill(0.0)
            for k in range(width):
                weight = (-coef[s, k] if k < width - 1 else 1.0) / sigmas[s]
                source = C[b, k]
                for g in range(size):
                    residual[g] += weight * source[g]
            for a in range(q):
                _add_product(own[a], U[a, b], residual, 1.0)
        for a in range(q):
            for b in range(a):
                _add_product(own[a], M[a, b], own[b], -1.0)
            _divide(own[a], M[a, a])
        for a in range(q - 1, -1, -1):
            for g in range(size):
                own[a, g] += rng.standard_normal()
            for b in range(a + 1, q):
                _add_product(own[a], M[b, a], own[b], -1.0)
            _divide(own[a], M[a, a])
