"""The Hamiltonian moves of the variances, and the pilot chain that fits their masses."""

from dataclasses import dataclass, field

import numpy as np

from skmv._kernels._hamiltonian import Point
from skmv._typing import Floats
from skmv.hierarchical._multilevel._density import Target, follow, log_density
from skmv.hierarchical._multilevel._sampler import State

# A trajectory's length in standard deviations, its most steps, and the acceptance aimed for.
_TRAJECTORY, _MAX_STEPS, _ACCEPTANCE = 1.5, 16, 0.85

# The pilot's sweeps, and how often it measures the curvature. No direction counts as flatter than
# the last of these.
_PILOT_SWEEPS, _MEASURE_EVERY, _LEAST_CURVATURE = 120, 10, 0.5


@dataclass
class Tuned:
    """One move's root of the inverse mass, and its step size with the sweeps that have tuned it."""

    root: Floats
    log_step_size: float = -0.7
    n_tuned: int = 0


@dataclass
class Hamiltonian:
    """A ``Move`` with its own tuning for each place. While ``adapts``, the step sizes change."""

    rng: np.random.Generator
    tuned: dict[tuple[int, int], Tuned] = field(default_factory=dict)
    adapts: bool = True

    def __call__(self, place: tuple[int, int], target: Target, x: Floats) -> Floats:
        own, (stretch, shrink, uniform) = self.tuned[place], self.rng.random(3)
        step_size = np.exp(own.log_step_size) * (0.7 + 0.6 * shrink)
        reach = _reach(target)
        length = _TRAJECTORY * (0.7 + (1.3 * reach - 0.7) * stretch)
        n_steps = int(min(length / step_size + 1, _MAX_STEPS * reach))
        point = Point(x.copy(), self.rng.standard_normal(len(x)), np.empty_like(x))
        acceptance = follow(target, point, own.root, step_size, n_steps)
        if self.adapts:  # Robbins and Monro's rule
            own.n_tuned += 1
            own.log_step_size += (acceptance - _ACCEPTANCE) / np.sqrt(own.n_tuned + 3)
            own.log_step_size = min(own.log_step_size, 0.0)
        return point.position if uniform < acceptance else x


def _reach(target: Target) -> float:
    """Return how much longer than usual a trajectory may be.

    With few groups the posterior of three or more correlations is near the marginally uniform
    prior, which spreads much further than its curvature suggests.
    """
    n_correlated = np.count_nonzero(target.effects.precision_powers)
    n_groups = target.leaf.n_groups if target.is_leaf else target.system.shape[2]
    return min(max((4 * n_correlated / n_groups) ** 1.5, 1.0), 6.0)


def run_pilot(
    state: State, rng: np.random.Generator, n_sweeps: int = _PILOT_SWEEPS
) -> dict[tuple[int, int], Tuned]:
    """Run a short chain, and take each move's mass from the mean curvature along it."""
    hamiltonian = Hamiltonian(rng)
    curvatures: dict[tuple[int, int], list[Floats]] = {}

    def measuring(place: tuple[int, int], target: Target, x: Floats) -> Floats:
        seen = curvatures.setdefault(place, [])
        seen.append(_curvature(target, x))
        values, axes = np.linalg.eigh(np.mean(seen[len(seen) // 4 :], axis=0))
        root = np.ascontiguousarray(axes / np.sqrt(np.maximum(np.abs(values), _LEAST_CURVATURE)))
        own = hamiltonian.tuned.setdefault(place, Tuned(root))
        own.root, own.n_tuned = root, min(own.n_tuned, 10)
        return hamiltonian(place, target, x)

    for sweep in range(n_sweeps):
        state.sweep(hamiltonian if sweep % _MEASURE_EVERY else measuring, rng)
    return hamiltonian.tuned


def _curvature(target: Target, x: Floats) -> Floats:
    """Return minus the Hessian, from differences of the gradient."""
    gradients = np.empty((len(x) + 1, len(x)))
    for gradient, step in zip(gradients, 1e-4 * np.eye(len(x) + 1, len(x)), strict=True):
        log_density(target, x + step, gradient)
    slopes = np.nan_to_num(gradients[-1] - gradients[:-1], posinf=0, neginf=0) / 1e-4
    return (slopes + slopes.T) / 2
