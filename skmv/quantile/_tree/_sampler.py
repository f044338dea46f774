"""The sampler of the Pólya tree model, whose parameters θ are set out in ``_layout.py``.

Model. y = xB + (xΓ)∘e, and the errors e, decorrelated and rotated, follow a Pólya tree that is
centred on a normal or on Student's t₄. That centring distribution is G₀. ``_likelihood.py`` gives
the posterior of θ and G₀ with the tree's branch probabilities integrated out.

A draw takes two steps.

1. Move θ by Hamiltonian Monte Carlo. The exact tree has no gradient, so its trajectories follow the
   smoothed tree's. They are accepted by the smoothed density if ``smooth``, else by the exact one.
2. In every second draw, offer the other G₀ by a Metropolis step, with the errors' scales stretched
   to suit it. Where the data cannot tell the two apart, settling on one would make the result
   depend on the seed.

References
----------
Hanson, T. E. (2006). Inference for mixtures of finite Polya tree models. Journal of the American
Statistical Association 101, 1548-1565.

Jara, A., Hanson, T. E. and Lesaffre, E. (2009). Robustifying generalized linear mixed models using
a new class of mixtures of multivariate Polya trees. Journal of Computational and Graphical
Statistics 18, 838-860.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from skmv._kernels._compile import entry, inlined, kernel
from skmv._kernels._hamiltonian import Point, Tuning, leapfrog, tune
from skmv._kernels._matrices import assign
from skmv._typing import Cell, Floats
from skmv.quantile._tree._layout import TreeData
from skmv.quantile._tree._likelihood import Work, log_posterior

# A trajectory's mean length in standard deviations, its most steps, the log of their largest size,
# and the acceptance that tuning aims for.
_TRAJECTORY, _MAX_STEPS, _MAX_LOG_STEP_SIZE, _ACCEPTANCE = 2.0, 40, 0.5, 0.75

# This share of trajectories takes short steps, which frees a chain from a sharp corner.
_SHORT_STEPS = 0.1


class State(NamedTuple):
    """A chain's θ, the gradient and the log density there, G₀, and a root of its inverse mass.

    ``family`` is G₀'s place in ``FAMILIES``.
    """

    theta: Floats
    gradient: Floats
    log_density: Cell
    family: Cell
    root: Floats
    tuning: Tuning


class Draws(NamedTuple):
    """Draws of θ, with the gradients and log densities that the warm-up learns from."""

    theta: Floats
    gradient: Floats
    log_density: Floats


@inlined
def _along_trajectory(target: Any, theta: Floats, gradient: Floats, is_last: bool) -> float:
    data, family, smooth, work = target
    return log_posterior(data, family, smooth or not is_last, theta, work, gradient)


@kernel
def _accept(state: State, point: Point, log_density: float) -> None:
    assign(point.position, state.theta)
    assign(point.gradient, state.gradient)
    state.log_density[()] = log_density


@entry
def advance(
    rng: np.random.Generator,
    data: TreeData,
    smooth: bool,
    adapt: bool,
    state: State,
    work: Work,
    draws: Draws,
    start: int,
    stop: int,
) -> None:
    """Make the draws from ``start`` to ``stop``, tuning the step size if ``adapt``."""
    d, q = len(state.theta), len(data.Y)
    point = Point(np.empty(d), np.empty(d), np.empty(d))
    log_d_at = q * (2 * len(data.X) - 1)  # after B and the slopes of Γ; D holds inverse scales
    for draw in range(start, stop):
        family = state.family[()]
        if draw == 0:  # the warm-up's smoothed density may not be this run's
            state.log_density[()] = log_posterior(
                data, family, smooth, state.theta, work, state.gradient
            )
            if not math.isfinite(state.log_density[()]):
                raise FloatingPointError

        # Step 1.
        step_size = math.exp(state.tuning.log_step_size[0])
        length = _TRAJECTORY * (0.5 + rng.random() if smooth else rng.random() ** 2)
        n_steps = int(min(length / step_size + 1, _MAX_STEPS))
        is_short = rng.random() < _SHORT_STEPS
        step_size *= (0.6 + 0.8 * rng.random()) * (0.25 if is_short else 1.0)
        assign(state.theta, point.position)
        assign(state.gradient, point.gradient)
        for a in range(d):
            point.momentum[a] = rng.standard_normal()
        target, current = (data, family, smooth, work), state.log_density[()]
        proposed, acceptance = leapfrog(
            _along_trajectory, target, point, current, state.root, step_size, n_steps
        )
        if rng.random() < acceptance:
            _accept(state, point, proposed)
        if adapt and not is_short:
            tune(state.tuning, 0, acceptance - _ACCEPTANCE, _MAX_LOG_STEP_SIZE)

        # Step 2. The stretch changes sign with the direction, so the proposal is symmetric.
        if draw % 2:
            stretch = (0.1 + 0.2 * rng.random()) * (1 - 2 * family)
            assign(state.theta, point.position)
            for a in range(log_d_at, log_d_at + q):
                point.position[a] += stretch
            proposed = log_posterior(data, 1 - family, smooth, point.position, work, point.gradient)
            if math.log(rng.random()) < proposed - state.log_density[()]:
                _accept(state, point, proposed)
                state.family[()] = 1 - family

        assign(state.theta, draws.theta[draw])
        assign(state.gradient, draws.gradient[draw])
        draws.log_density[draw] = state.log_density[()]
