"""The sampler of the hierarchical model, whose posterior is set out in ``_collapsed.py``.

The chain moves in u, the few parameters of the variances, written as u = centre + root · position
so that the position is roughly a standard normal. A draw takes four steps.

1. If the posterior has rival modes, a Metropolis step by the distance between them, either way.
2. Independence Metropolis steps, whose proposal for the position is a standard Student t.
3. Slice steps along single axes. Good acceptance alone does not show that the tails are visited.
4. An exact draw of β given u. The groups' effects are drawn later, by ``draw_effects``.

References
----------
Neal, R. M. (2003). Slice sampling. Annals of Statistics 31, 705-767.

Tierney, L. (1994). Markov chains for exploring posterior distributions. Annals of Statistics 22,
1701-1728.
"""

import math
from typing import NamedTuple

import numpy as np

from skmv._kernels._compile import entry, kernel
from skmv._kernels._matrices import add, assign, copy, dot, solve_transposed
from skmv._typing import Cell, Floats
from skmv.hierarchical._collapsed import Prior, log_posterior
from skmv.hierarchical._reduction import Reduced

_PROPOSAL_DF = 8

# The width of a slice's first interval, in standard deviations, and how often it may shrink.
_SLICE_WIDTH, _MAX_SHRINKS = 6, 60


class Proposal(NamedTuple):
    """Where the posterior of u lies, and how many of steps 2 and 3 a draw takes.

    Each row of ``leaps`` is the change of position from the highest mode to a rival.
    """

    centre: Floats
    root: Floats
    leaps: Floats
    n_independent: int
    n_slices: int


class State(NamedTuple):
    """A chain's position, and the count of the independence steps that it has accepted."""

    position: Floats
    n_accepted: Cell


class Draws(NamedTuple):
    """Draws of u, of the factor L of the effects' covariance, and of β."""

    u: Floats
    lower: Floats
    coef: Floats


@kernel
def _log_proposal(position: Floats) -> float:
    return -(_PROPOSAL_DF + len(position)) / 2 * math.log1p(dot(position, position) / _PROPOSAL_DF)


@entry
def advance(
    rng: np.random.Generator,
    data: Reduced,
    prior: Prior,
    proposal: Proposal,
    state: State,
    draws: Draws,
    start: int,
    stop: int,
) -> None:
    """Make the draws from ``start`` to ``stop``. Negative ones warm up."""
    position, d, q, P = state.position, len(state.position), data.C.shape[1], len(data.within) - 1
    u, lower, K, trial = np.empty(d), np.zeros((q, q)), np.zeros((P + 1, P + 1)), np.empty(d)

    def log_density(point: Floats) -> float:
        for a in range(d):
            u[a] = proposal.centre[a] + dot(proposal.root[a], point)
        return log_posterior(data, prior, u, lower, K)

    current = log_density(position)
    for draw in range(start, stop):
        moved = False  # whether the last trial was taken, so that u, L and K are the position's
        for step in range(-len(proposal.leaps), proposal.n_independent + proposal.n_slices):
            # Every step takes a trial whose density is above a level. All draw the same variates.
            level = current + math.log(rng.random())
            uniform = rng.random()
            t_scale = math.sqrt(_PROPOSAL_DF / (2 * rng.standard_gamma(_PROPOSAL_DF / 2)))
            assign(position, trial)
            if step < 0:  # step 1, once for each leap
                add(trial, 1.0 if uniform < 0.5 else -1.0, proposal.leaps[step])
                proposed = log_density(trial)
            elif step < proposal.n_independent:  # step 2
                for a in range(d):
                    trial[a] = t_scale * rng.standard_normal()
                level += _log_proposal(trial) - _log_proposal(position)
                proposed = log_density(trial)
                state.n_accepted[()] += proposed > level
            else:  # step 3
                axis = (draw * proposal.n_slices + step) % d
                low = position[axis] - _SLICE_WIDTH * uniform
                high = low + _SLICE_WIDTH
                for _ in range(_MAX_SHRINKS):
                    trial[axis] = low + (high - low) * rng.random()
                    proposed = log_density(trial)
                    if proposed > level:
                        break
                    if trial[axis] < position[axis]:
                        low = trial[axis]
                    else:
                        high = trial[axis]
            moved = proposed > level
            if moved:
                current = proposed
                assign(trial, position)
        if draw >= 0:  # step 4
            if not moved:
                log_density(position)
            if not current > -math.inf:
                raise FloatingPointError
            for k in range(P):
                draws.coef[draw, k] = K[P, k] + rng.standard_normal()
            solve_transposed(K, draws.coef[draw], P)
            assign(u, draws.u[draw])
            copy(lower, draws.lower[draw])
