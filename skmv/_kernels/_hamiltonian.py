"""A step of Hamiltonian Monte Carlo, and the tuning of its size.

With R a root of the inverse mass matrix, the momentum r is standard normal and the energy is
r'r/2 − log p(θ). The leapfrog integrator alternates r += ε R'∇log p(θ) and θ += ε R r, with half
steps for r at both ends. The end is accepted with probability min(1, exp(−change in energy)).

References
----------
Neal, R. M. (2011). MCMC using Hamiltonian dynamics. In Handbook of Markov Chain Monte Carlo,
chapter 5. Chapman and Hall.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from skmv._kernels._compile import inlined, kernel
from skmv._kernels._matrices import add, dot
from skmv._typing import Floats


class Point(NamedTuple):
    """A point of a trajectory: θ, r and ∇log p(θ)."""

    position: Floats
    momentum: Floats
    gradient: Floats


class Tuning(NamedTuple):
    """For each block of parameters: log ε, and the steps that have tuned it to its present mass."""

    log_step_size: Floats
    n_tuned: Floats


@inlined
def leapfrog(
    log_density: Callable[[Any, Floats, Floats, bool], float],
    target: Any,
    point: Point,
    start: float,
    root: Floats,
    step_size: float,
    n_steps: int,
) -> tuple[float, float]:
    """Move the point, whose log density is ``start``. Return the end's, and its acceptance.

    ``log_density(target, θ, gradient, is_last)`` returns log p(θ) and sets its gradient.
    """
    position, momentum, gradient = point
    energy = dot(momentum, momentum) / 2 - start
    end = start
    _kick(point, root, step_size / 2)
    for step in range(n_steps):
        for a in range(len(root)):
            position[a] += step_size * dot(root[a], momentum)
        is_last = step == n_steps - 1
        end = log_density(target, position, gradient, is_last)
        if not math.isfinite(end):
            break
        _kick(point, root, step_size / 2 if is_last else step_size)
    rise = dot(momentum, momentum) / 2 - end - energy
    return end, math.exp(min(-rise, 0.0)) if math.isfinite(rise) else 0.0


@kernel
def _kick(point: Point, root: Floats, size: float) -> None:
    for a in range(len(root)):
        add(point.momentum, size * point.gradient[a], root[a])


@kernel
def tune(tuning: Tuning, block: int, surplus: float, largest: float) -> None:
    """Move log ε, up to ``largest``, by how far an acceptance exceeded its goal (Robbins-Monro)."""
    tuning.n_tuned[block] += 1
    nudge = surplus / math.sqrt(tuning.n_tuned[block] + 3)
    tuning.log_step_size[block] = min(tuning.log_step_size[block] + nudge, largest)
