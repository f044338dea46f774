"""The multivariate probit sampler.

Model. For D labels (p outside this module), the latents are Z = XB + E, each row of E is N(0, R),
and a label is the sign of its latent. R has an LKJ(η) prior. X has P columns, in coordinates where
X'X is diagonal and each coefficient has a normal prior of unit variance.

Given the other labels' residuals, label d is an ordinary probit on w = (x, e) with coefficients
θ = (b, g). With Q = R⁻¹, b is its coefficients times √Q_dd, g_j is −Q_dj/√Q_dd, and g_d is 0.
The way back is through the conditional variance v = 1/(1 + g'Rg): its coefficients are √v b, and
its correlations √v Rg. With s the signs, which are 0 at a gap, and μ the prior mean,

    log p(θ) = Σ log Φ(s w'θ) − |√v b − μ|²/2 + (2η + D + P − 1)/2 · log v + constant,

where the last term is the LKJ prior together with the Jacobian of this change of variables.

A sweep takes steps 1 and 2 for each label in turn, and then step 3.

1. Move θ by Hamiltonian Monte Carlo, with the label's own latents integrated out.
2. Put θ back into B and R. Draw those latents from N(√v w'θ, v), truncated to the side of their
   signs, and freely at a gap.
3. Draw all of B given Z, which is normal, with over-relaxation.

A chain opens with a few sweeps of steps 2 and 3 alone, which give the latents their values. Early
in the warm-up each label's mass matrix is a running mean of the Hessian of −log p(θ), with the
prior's part approximated. Its step size is tuned throughout the warm-up.

References
----------
Adler, S. L. (1981). Over-relaxation method for the Monte Carlo evaluation of the partition
function for multiquadratic actions. Physical Review D 23, 2901-2904.

Albert, J. H. and Chib, S. (1993). Bayesian analysis of binary and polychotomous response data.
Journal of the American Statistical Association 88, 669-679.

Chib, S. and Greenberg, E. (1998). Analysis of multivariate probit models. Biometrika 85, 347-361.
"""

import math
from typing import NamedTuple

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._hamiltonian import Point, Tuning, leapfrog, tune
from skmv._kernels._matrices import (
    add,
    assign,
    cholesky,
    copy,
    dot,
    invert,
    invert_transposed,
    solve_lower,
    solve_transposed,
)
from skmv._kernels._truncated import draw_above
from skmv._typing import Floats
from skmv.probit._normal_tables import log_cdf

# A trajectory's length in standard deviations, its most steps, their largest size, and the
# acceptance that tuning aims for.
_TRAJECTORY, _MAX_STEPS, _MAX_STEP_SIZE, _ACCEPTANCE = 2.4, 32, 1.2, 0.8

# The correlation of successive draws of B in step 3.
_OVER_RELAXATION = -0.9

# Sweeps of plain data augmentation that give the latents their first values.
_FIRST_SWEEPS = 20

# The share of the warm-up in which the mass adapts, and the weight of each new Hessian.
_ADAPTING, _NEW_HESSIAN = 0.6, 0.3


class Model(NamedTuple):
    """What all chains share.

    ``signs`` (D, n) is ±1, or 0 at a gap; ``squares`` (P,) is the diagonal of X'X;
    ``location`` (D, P) is the prior mean; and ``power`` is 2η + D + P − 1, the power of √v
    that the LKJ prior and the Jacobian give together. ``table`` interpolates log Φ.
    """

    signs: Floats
    squares: Floats
    location: Floats
    power: float
    table: Floats


class Mass(NamedTuple):
    """For each label: a discounted sum of Hessians, its total weight, and a root of the inverse."""

    hessians: Floats
    weight: Floats
    root: Floats


class State(NamedTuple):
    """One chain's state. ``W`` (P + D, n) holds the columns of X and then those of E."""

    W: Floats
    coef: Floats
    correlation: Floats


class Draws(NamedTuple):
    """Draws of B' and of R."""

    coef: Floats
    correlation: Floats


class Label(NamedTuple):
    """The probit of label d given the others, with room for each row's w'θ and ∂ log Φ."""

    model: Model
    state: State
    d: int
    means: Floats
    slopes: Floats


def start_at(X: Floats, coef: Floats) -> tuple[State, Mass, Tuning]:
    """Return a state with these (D, P) coefficients and no correlation, and nothing adapted yet."""
    D, M = len(coef), sum(coef.shape)
    mass = Mass(np.zeros((D, M, M)), np.zeros(D), np.zeros((D, M, M)))
    tuning = Tuning(np.full(D, np.log(0.5)), np.zeros(D))
    return State(np.vstack([X, np.zeros((D, X.shape[1]))]), coef, np.eye(D)), mass, tuning


@entry
def advance(
    rng: np.random.Generator,
    model: Model,
    state: State,
    mass: Mass,
    tuning: Tuning,
    draws: Draws,
    n_warmup: int,
    start: int,
    stop: int,
) -> None:
    """Run the sweeps from ``start`` to ``stop``. The negative ones warm up and tune."""
    (D, P), n = state.coef.shape, state.W.shape[1]
    theta, means, slopes, precision = np.zeros(P + D), np.empty(n), np.empty(n), np.empty((D, D))
    for sweep in range(start, stop):
        age = sweep + n_warmup
        for _ in range(_FIRST_SWEEPS if age == 0 else 0):
            for d in range(D):
                _to_theta(state, d, precision, theta)
                _linear(state.W, theta, means)
                _store_and_draw_latents(rng, Label(model, state, d, means, slopes), theta)
            _draw_coefficients(rng, model, state, precision, 0.0)
        for d in range(D):
            label = Label(model, state, d, means, slopes)
            _to_theta(state, d, precision, theta)
            if age <= _ADAPTING * n_warmup and age % max(1, n_warmup // 100) == 0:
                _adapt_mass(label, theta, mass)
                tuning.n_tuned[d] = 0.0
            step_size = math.exp(tuning.log_step_size[d])
            acceptance = _hamiltonian(rng, label, theta, mass.root[d], step_size)  # step 1
            if sweep < 0:
                tune(tuning, d, acceptance - _ACCEPTANCE, math.log(_MAX_STEP_SIZE))
            _store_and_draw_latents(rng, label, theta)  # step 2
        _draw_coefficients(rng, model, state, precision, _OVER_RELAXATION)  # step 3
        if sweep >= 0:
            copy(state.coef, draws.coef[sweep])
            copy(state.correlation, draws.correlation[sweep])


@kernel
def _set_precision(state: State, precision: Floats) -> None:
    lower = np.empty(precision.shape)
    copy(state.correlation, lower)
    cholesky(lower, len(lower))
    invert(lower, precision, len(lower))


@kernel
def _to_theta(state: State, d: int, precision: Floats, theta: Floats) -> None:
    """Set θ for label d. Its own residual's entry stays 0."""
    D, P = state.coef.shape
    _set_precision(state, precision)
    root = math.sqrt(precision[d, d])
    for k in range(P):
        theta[k] = state.coef[d, k] * root
    for j in range(D):
        theta[P + j] = 0.0 if j == d else -precision[d, j] / root


@kernel
def _linear(W: Floats, theta: Floats, means: Floats) -> None:
    means.fill(0.0)
    for a in range(len(theta)):
        if theta[a] != 0.0:
            add(means, theta[a], W[a])


@kernel
def _conditional_variance(correlation: Floats, theta: Floats, out: Floats) -> float:
    """Return v, and set the last D entries of ``out`` to Rg."""
    P, total = len(theta) - len(correlation), 1.0
    for j in range(len(correlation)):
        out[P + j] = dot(correlation[j], theta[P:])
        total += out[P + j] * theta[P + j]
    return 1 / total


@kernel
def _log_posterior(label: Label, theta: Floats, gradient: Floats, is_last: bool) -> float:
    """Return log p(θ), and set its gradient and the rows' w'θ."""
    model, state, d, means, slopes = label
    P, signs, table = len(model.squares), model.signs[d], model.table
    _linear(state.W, theta, means)
    total = 0.0
    for i in range(len(means)):
        value, slope = log_cdf(table, signs[i] * means[i])  # a gap adds a constant
        total += value
        slopes[i] = signs[i] * slope
    v = _conditional_variance(state.correlation, theta, gradient)
    # The prior depends on g through v alone, and ∂ log √v / ∂g = −v Rg.
    sd, by_log_sd = math.sqrt(v), model.power
    for k in range(P):
        departure = sd * theta[k] - model.location[d, k]
        total -= departure**2 / 2
        gradient[k] = -sd * departure
        by_log_sd -= sd * departure * theta[k]
    for a in range(len(theta)):
        gradient[a] = gradient[a] * (1.0 if a < P else -by_log_sd * v) + dot(state.W[a], slopes)
    gradient[P + d] = 0.0
    return total + model.power / 2 * math.log(v)


@kernel
def _adapt_mass(label: Label, theta: Floats, mass: Mass) -> None:
    """Take the Hessian at θ into the label's mass matrix, with 1 for its own residual."""
    model, state, d, weights, weighted = label  # its room for the rows serves as scratch
    P, M, signs = len(model.squares), len(theta), model.signs[d]
    _linear(state.W, theta, weights)
    for i in range(len(weights)):
        t = signs[i] * weights[i]
        slope = log_cdf(model.table, t)[1]
        weights[i] = signs[i] ** 2 * min(max(slope * (slope + t), 0.0), 1.0)
    v, lower = _conditional_variance(state.correlation, theta, np.empty(M)), np.empty((M, M))
    mass.weight[d] += _NEW_HESSIAN * (1 - mass.weight[d])
    for a in range(M):
        column = state.W[a]
        for i in range(len(weights)):
            weighted[i] = weights[i] * column[i]
        for b in range(a + 1):
            value = dot(weighted, state.W[b])
            if a == P + d or b == P + d:
                value = 1.0 if a == b else 0.0
            elif b >= P:
                value += model.power * v * state.correlation[a - P, b - P]
            elif a == b:
                value += v
            mass.hessians[d, a, b] += _NEW_HESSIAN * (value - mass.hessians[d, a, b])
            lower[a, b] = mass.hessians[d, a, b] / mass.weight[d]
    cholesky(lower, M)
    invert_transposed(lower, mass.root[d], M)


@kernel
def _hamiltonian(
    rng: np.random.Generator, label: Label, theta: Floats, root: Floats, step_size: float
) -> float:
    """Move θ, leave the label's ``means`` at w'θ, and return the probability of acceptance."""
    state, d, M = label.state, label.d, len(theta)
    # Rounding the count at random keeps acceptance a smooth function of the step size.
    n_steps = int(min(_TRAJECTORY / step_size + rng.random(), _MAX_STEPS))
    step_size *= 0.8 + 0.4 * rng.random()
    point = Point(np.empty(M), np.empty(M), np.empty(M))
    assign(theta, point.position)
    for a in range(M):
        point.momentum[a] = 0.0 if a == len(label.model.squares) + d else rng.standard_normal()
    start = _log_posterior(label, theta, point.gradient, n_steps == 0)
    _, acceptance = leapfrog(_log_posterior, label, point, start, root, step_size, n_steps)
    if rng.random() < acceptance:
        assign(point.position, theta)
    else:
        _linear(state.W, theta, label.means)
    return acceptance


@kernel
def _store_and_draw_latents(rng: np.random.Generator, label: Label, theta: Floats) -> None:
    """Put θ back into B and R, and draw the label's residuals given its signs and its ``means``."""
    model, state, d, means, _ = label
    (D, P), signs = state.coef.shape, model.signs[d]
    work, residuals = np.zeros(P + D), state.W[P + d]
    sd = math.sqrt(_conditional_variance(state.correlation, theta, work))
    for j in range(D):
        if j != d:
            state.correlation[d, j] = state.correlation[j, d] = sd * work[P + j]
    for i in range(len(means)):
        if signs[i] == 0.0:
            residuals[i] = sd * (means[i] + rng.standard_normal())
        else:
            residuals[i] = sd * (means[i] + signs[i] * draw_above(rng, -signs[i] * means[i]))
    for k in range(P):
        state.coef[d, k] = weight = sd * theta[k]
        add(residuals, -weight, state.W[k])


@kernel
def _draw_coefficients(
    rng: np.random.Generator, model: Model, state: State, precision: Floats, relaxation: float
) -> None:
    """Draw B given Z. Since X'X is diagonal, each column of X has a normal of its own."""
    D, P = state.coef.shape
    lower, crosses, move = np.empty((D, D)), np.empty(D), np.empty(D)
    _set_precision(state, precision)
    for k in range(P):
        column = state.W[k]
        for d in range(D):
            crosses[d] = dot(column, state.W[P + d])
        for d in range(D):
            move[d] = dot(precision[d], crosses) + model.location[d, k] - state.coef[d, k]
            for j in range(D):
                lower[d, j] = model.squares[k] * precision[d, j] + (d == j)
        cholesky(lower, D)
        solve_lower(lower, move, D)
        for d in range(D):
            noise = math.sqrt(1 - relaxation**2) * rng.standard_normal()
            move[d] = (1 - relaxation) * move[d] + noise
        solve_transposed(lower, move, D)
        for d in range(D):
            state.coef[d, k] += move[d]
            add(state.W[P + d], -move[d], column)
