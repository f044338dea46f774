"""The multivariate probit sampler.

The model is Z = XB + E with rows of E ~ N(0, R), and a label is the sign of its z. X is in
coordinates where X'X is diagonal and each coefficient has a prior of unit variance.

Given the other labels' residuals, label d is an ordinary probit on w = (x, e), with
coefficients θ = (b, g). With v = 1/(1 + g'Rg), its coefficients are √v b and its
correlations √v Rg. Each sweep moves every label's θ by Hamiltonian Monte Carlo with z
integrated out, redraws z, and ends with an over-relaxed draw of all of B.
"""

import math
from typing import NamedTuple

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._matrices import cholesky, copy, dot, invert, solve_lower, solve_transposed
from skmv._kernels._truncated import draw_above
from skmv._typing import Floats
from skmv.probit._normal_tables import log_cdf

_TRAJECTORY, _MAX_STEPS, _ACCEPTANCE, _OVER_RELAXATION = 2.4, 32, 0.8, -0.9


class Model(NamedTuple):
    """What all chains share.

    ``signs`` (D, n) is ±1, or 0 at a gap; ``squares`` (P,) is the diagonal of X'X;
    ``location`` (D, P) is the prior mean; and ``power`` is 2η + D + P − 1, the power of √v
    that the LKJ prior and the Jacobian give together.
    """

    signs: Floats
    squares: Floats
    location: Floats
    power: float
    table: Floats


class Chain(NamedTuple):
    """One chain's state.

    ``W`` (P + D, n) holds the columns of X and then E. For each label, ``curvature`` is a
    running mean of its Hessian, ``mass`` the factor of that, and ``tuning`` holds the log
    step size, the steps since the mass changed, and the running mean's total weight.
    """

    W: Floats
    coef: Floats
    correlation: Floats
    curvature: Floats
    mass: Floats
    tuning: Floats


@entry
def advance(
    rng: np.random.Generator,
    model: Model,
    chain: Chain,
    coef_draws: Floats,
    correlation_draws: Floats,
    n_warmup: int,
    start: int,
    stop: int,
) -> None:
    """Run the sweeps from ``start`` to ``stop``. The negative ones warm up and tune."""
    (D, P), n = chain.coef.shape, chain.W.shape[1]
    theta, index, slopes = np.zeros(P + D), np.empty(n), np.empty(n)
    precision = np.empty((D, D))
    for sweep in range(start, stop):
        age = sweep + n_warmup
        for _ in range(20 if age == 0 else 0):  # plain Gibbs, to give the residuals values
            for d in range(D):
                _to_theta(chain, d, precision, theta)
                _linear(chain.W, theta, index)
                _redraw(rng, model, chain, d, theta, index)
            _draw_coefficients(rng, model, chain, precision, 0.0)
        refresh = age <= 0.6 * n_warmup and age % max(1, n_warmup // 100) == 0
        for d in range(D):
            _to_theta(chain, d, precision, theta)
            if refresh:
                _refresh_mass(model, chain, d, theta, index, slopes)
            acceptance = _hamiltonian(rng, model, chain, d, theta, index, slopes)
            if sweep < 0:
                chain.tuning[d, 1] += 1
                nudge = (acceptance - _ACCEPTANCE) / math.sqrt(chain.tuning[d, 1] + 3)
                chain.tuning[d, 0] = min(chain.tuning[d, 0] + nudge, math.log(1.2))
            _redraw(rng, model, chain, d, theta, index)
        _draw_coefficients(rng, model, chain, precision, _OVER_RELAXATION)
        if sweep >= 0:
            copy(chain.coef, coef_draws[sweep])
            copy(chain.correlation, correlation_draws[sweep])


@kernel
def _set_precision(chain: Chain, precision: Floats) -> None:
    lower = np.empty(precision.shape)
    copy(chain.correlation, lower)
    cholesky(lower, len(lower))
    invert(lower, precision, len(lower))


@kernel
def _to_theta(chain: Chain, d: int, precision: Floats, theta: Floats) -> None:
    """Set θ for label d. Its own residual's entry stays 0."""
    D, P = chain.coef.shape
    _set_precision(chain, precision)
    root = math.sqrt(precision[d, d])
    for k in range(P):
        theta[k] = chain.coef[d, k] * root
    for j in range(D):
        theta[P + j] = 0.0 if j == d else -precision[d, j] / root


@kernel
def _linear(W: Floats, theta: Floats, index: Floats) -> None:
    index.fill(0.0)
    for a in range(len(theta)):
        column, weight = W[a], theta[a]
        if weight != 0.0:
            for i in range(len(index)):
                index[i] += weight * column[i]


@kernel
def _conditional_variance(correlation: Floats, theta: Floats, pulled: Floats) -> float:
    """Return v, and set the last D entries of ``pulled`` to Rg."""
    P, total = len(theta) - len(correlation), 1.0
    for j in range(len(correlation)):
        pulled[P + j] = dot(correlation[j], theta[P:])
        total += pulled[P + j] * theta[P + j]
    return 1 / total


@kernel
def _log_posterior(
    model: Model,
    chain: Chain,
    d: int,
    theta: Floats,
    index: Floats,
    slopes: Floats,
    gradient: Floats,
) -> float:
    """Return the log density of θ, and set its gradient and the rows' w'θ."""
    P, signs, table = len(model.squares), model.signs[d], model.table
    _linear(chain.W, theta, index)
    total = 0.0
    for i in range(len(index)):
        value, slope = log_cdf(table, signs[i] * index[i])  # a gap adds a constant
        total += value
        slopes[i] = signs[i] * slope
    v = _conditional_variance(chain.correlation, theta, gradient)
    sd, pull = math.sqrt(v), -model.power
    for k in range(P):
        departure = sd * theta[k] - model.location[d, k]
        total -= departure**2 / 2
        gradient[k] = -sd * departure
        pull += sd * departure * theta[k]
    for a in range(len(theta)):
        gradient[a] = gradient[a] * (1.0 if a < P else pull * v) + dot(chain.W[a], slopes)
    gradient[P + d] = 0.0
    return total + model.power / 2 * math.log(v)


@kernel
def _refresh_mass(
    model: Model, chain: Chain, d: int, theta: Floats, index: Floats, weighted: Floats
) -> None:
    """Take the Hessian at θ into label d's mass matrix."""
    P, M, signs = len(model.squares), len(theta), model.signs[d]
    _linear(chain.W, theta, index)
    for i in range(len(index)):
        t = signs[i] * index[i]
        slope = log_cdf(model.table, t)[1]
        index[i] = signs[i] ** 2 * min(max(slope * (slope + t), 0.0), 1.0)
    v = _conditional_variance(chain.correlation, theta, np.empty(M))
    chain.tuning[d, 1], chain.tuning[d, 2] = 0.0, 0.7 * chain.tuning[d, 2] + 0.3
    for a in range(M):
        column = chain.W[a]
        for i in range(len(index)):
            weighted[i] = index[i] * column[i]
        for b in range(a + 1):
            value = dot(weighted, chain.W[b])
            if a == P + d or b == P + d:
                value = 1.0 if a == b else 0.0
            elif b >= P:
                value += model.power * v * chain.correlation[a - P, b - P]
            elif a == b:
                value += v
            chain.curvature[d, a, b] = 0.7 * chain.curvature[d, a, b] + 0.3 * value
            chain.mass[d, a, b] = chain.curvature[d, a, b] / chain.tuning[d, 2]
    cholesky(chain.mass[d], M)


@kernel
def _hamiltonian(
    rng: np.random.Generator,
    model: Model,
    chain: Chain,
    d: int,
    theta: Floats,
    index: Floats,
    slopes: Floats,
) -> float:
    """Move θ, leave ``index`` at w'θ, and return the probability of acceptance."""
    M, mass, size = len(theta), chain.mass[d], math.exp(chain.tuning[d, 0])
    # Rounding the count at random keeps acceptance a smooth function of the step size.
    n_steps = int(min(_TRAJECTORY / size + rng.random(), _MAX_STEPS))
    size *= 0.8 + 0.4 * rng.random()
    position, momentum, work = np.empty(M), np.empty(M), np.empty(M)
    for a in range(M):
        position[a] = theta[a]
        momentum[a] = 0.0 if a == len(model.squares) + d else rng.standard_normal()
    gain = dot(momentum, momentum) / 2
    for step in range(n_steps + 1):
        height = _log_posterior(model, chain, d, position, index, slopes, work)
        gain += -height if step == 0 else height if step == n_steps else 0.0
        solve_lower(mass, work, M)
        for a in range(M):
            momentum[a] += (size if 0 < step < n_steps else size / 2) * work[a]
            work[a] = momentum[a]
        if step < n_steps:
            solve_transposed(mass, work, M)
            for a in range(M):
                position[a] += size * work[a]
    gain -= dot(momentum, momentum) / 2
    acceptance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
    if rng.random() < acceptance:
        for a in range(M):
            theta[a] = position[a]
    else:
        _linear(chain.W, theta, index)
    return acceptance


@kernel
def _redraw(
    rng: np.random.Generator, model: Model, chain: Chain, d: int, theta: Floats, index: Floats
) -> None:
    """Put θ back into B and R, and draw label d's residuals given its signs."""
    (D, P), signs = chain.coef.shape, model.signs[d]
    work, residuals = np.zeros(P + D), chain.W[P + d]
    sd = math.sqrt(_conditional_variance(chain.correlation, theta, work))
    for j in range(D):
        if j != d:
            chain.correlation[d, j] = chain.correlation[j, d] = sd * work[P + j]
    for i in range(len(index)):
        if signs[i] == 0.0:
            residuals[i] = sd * (index[i] + rng.standard_normal())
        else:
            residuals[i] = sd * (index[i] + signs[i] * draw_above(rng, -signs[i] * index[i]))
    for k in range(P):
        chain.coef[d, k] = weight = sd * theta[k]
        column = chain.W[k]
        for i in range(len(index)):
            residuals[i] -= weight * column[i]


@kernel
def _draw_coefficients(
    rng: np.random.Generator, model: Model, chain: Chain, precision: Floats, relaxation: float
) -> None:
    """Draw B given Z. Since X'X is diagonal, each column of X has a normal of its own."""
    D, P = chain.coef.shape
    lower, crosses, move = np.empty((D, D)), np.empty(D), np.empty(D)
    _set_precision(chain, precision)
    for k in range(P):
        column = chain.W[k]
        for d in range(D):
            crosses[d] = dot(column, chain.W[P + d])
        for d in range(D):
            move[d] = dot(precision[d], crosses) + model.location[d, k] - chain.coef[d, k]
            for j in range(D):
                lower[d, j] = model.squares[k] * precision[d, j] + (d == j)
        cholesky(lower, D)
        solve_lower(lower, move, D)
        for d in range(D):
            move[d] = (1 - relaxation) * move[d] + math.sqrt(
                1 - relaxation**2
            ) * rng.standard_normal()
        solve_transposed(lower, move, D)
        for d in range(D):
            chain.coef[d, k] += move[d]
            residuals, weight = chain.W[P + d], move[d]
            for i in range(len(column)):
                residuals[i] -= weight * column[i]
