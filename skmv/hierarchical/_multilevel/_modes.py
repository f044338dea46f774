"""The search for the dominant mode of the variances.

As ``hierarchical/_modes.py`` explains, a predictor that varies mostly between groups can give the
posterior one mode with small group effects and one with large ones. So stochastic EM starts from
both sides, and then tries each variance on which they differ from the other side.
"""

import numpy as np
from scipy import optimize

from skmv._mcmc._modes import Mode, distinct
from skmv._typing import Floats
from skmv.hierarchical._multilevel._density import Target, log_density
from skmv.hierarchical._multilevel._sampler import Model, State

# Standard deviations of the effects at the two starts, in units of the pilot's residuals.
_SMALL, _LARGE = 0.05, 1e5

_N_SETTLING, _N_CLIMBING, _MAX_SWAPS = 3, 6, 8


def _maximise(place: tuple[int, int], target: Target, x: Floats) -> Floats:
    """Return nearly the best x, as a ``Move``."""

    def loss(x: Floats) -> tuple[float, Floats]:
        value = log_density(target, x, gradient := np.empty_like(x))
        is_finite = np.isfinite(value + gradient.sum())
        return (-value, -gradient) if is_finite else (1e300, np.zeros_like(x))

    # With bounds, the method's first step would be the whole gradient, which grows with the rows.
    options = {"maxiter": 20 + len(x), "ftol": 1e-9, "gtol": 0.01}
    return optimize.minimize(loss, x, jac=True, method="L-BFGS-B", options=options).x


def climb(state: State, rng: np.random.Generator) -> Mode:
    """Return the mode that a state leads to, with a state as its point. x must be logarithmic."""
    for move, noise in [(None, None)] * _N_SETTLING + [(_maximise, rng)] * _N_CLIMBING:
        state.sweep(move, noise)
    for _ in range(2 * _N_SETTLING):
        state.sweep(None, None)
    return Mode(state, state.log_posterior(), np.log(standard_deviations(state)))


def standard_deviations(state: State) -> Floats:
    """Return those of every D, and then of Σ."""
    return np.concatenate([np.linalg.norm(L, axis=1) for L in state.factors])


def start_at(model: Model, sds: Floats) -> State:
    """Return a state at the pilot fit with these ``standard_deviations``."""
    edges = np.cumsum([len(coordinates.scales) for coordinates in model.coordinates])
    # Correlations of exactly 0 would hide their entries of L from the gradient.
    covariances = [np.outer(s, s) * (np.eye(len(s)) + 1e-3) for s in np.split(sds, edges[:-1])]
    return State.at(model, covariances)


def climb_from(model: Model, sds: Floats, rng: np.random.Generator) -> Mode:
    """Climb from these ``standard_deviations``. A start that rounding defeats finds nothing."""
    try:
        return climb(state := start_at(model, sds), rng)
    except FloatingPointError:
        return Mode(state, -np.inf, np.log(sds))


def find_modes(model: Model, rng: np.random.Generator) -> list[Mode]:
    """Return the distinct modes, highest first."""
    p = len(model.rows.Y)
    size = sum(len(own.scales) for own in model.coordinates[:-1])
    starts = (np.r_[np.full(size, sd), np.ones(p)] for sd in (_SMALL, _LARGE)[: 1 + bool(size)])
    modes = distinct([climb_from(model, sds, rng) for sds in starts])
    if not np.isfinite(modes[0].log_density):
        raise FloatingPointError
    gaps = np.abs(modes[0].log_scales - modes[-1].log_scales)[:size]
    is_large = np.maximum(modes[0].log_scales, modes[-1].log_scales)[:size] > -1
    differing = np.flatnonzero((gaps > 1) & is_large)
    both = modes[0].log_scales + modes[-1].log_scales
    for j in differing[:_MAX_SWAPS] if len(differing) > 1 else ():
        sds = np.exp(modes[0].log_scales)
        sds[j] = _SMALL if 2 * modes[0].log_scales[j] > both[j] else _LARGE
        modes = distinct([*modes, climb_from(model, sds, rng)])
    return modes
