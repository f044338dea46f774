"""The warm-up: dispersed starts, their pruning, and the fit of each chain's mass matrix."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from skmv._mcmc._chains import run_chains
from skmv._typing import Floats
from skmv.quantile._hamiltonian import advance
from skmv.quantile._layout import FAMILIES, TreeData, parts
from skmv.quantile._likelihood import scratch

_N_STARTS = 12

# A start whose mean log posterior is this far below the best one's is given up.
_PRUNING_GAP = 8

# The shares of the warm-up: the dispersed starts, then three windows that fit the mass.
_WINDOWS = (0.2, 0.2, 0.35, 0.25)


@dataclass
class Chain:
    """A chain's state: θ, a root of its inverse mass, and its step size's tuning with its G₀."""

    theta: Floats
    root: Floats
    rng: np.random.Generator
    tuning: Floats
    height: float = 0.0

    @classmethod
    def dispersed(cls, data: TreeData, family: int, rng: np.random.Generator) -> Self:
        """Start near the pilot fit, under a random rotation."""
        (q, n), P = data.Y.shape, len(data.X)
        location, _, log_d, lower, angles, log_c = parts(q, P)
        theta, scales = np.zeros(log_c.stop), np.full(log_c.stop, 1 / np.sqrt(n))
        theta[location] = rng.normal(0, 0.5 / np.sqrt(n), q * P)
        tamed = np.clip(data.Y, -4, 4)
        whitener = np.linalg.inv(np.linalg.cholesky(tamed @ tamed.T / n + 0.01 * np.eye(q)))
        theta[log_d] = np.log(np.diagonal(whitener)) + rng.normal(0, 0.1, q)
        theta[lower] = (whitener / np.diagonal(whitener)[:, None])[np.tril_indices(q, -1)]
        theta[angles] = rng.uniform(-np.pi / 2, np.pi / 2, q * (q - 1) // 2)
        scales[angles], scales[log_c] = 2 / np.sqrt(n), 0.3
        return cls(theta, np.diag(scales), rng, np.array([np.log(0.3), 0, family]))

    def stepper(self, data: TreeData, smooth: bool, adapt: bool, out: Floats) -> partial[None]:
        """Return the function that fills ``out``: θ, its gradient, G₀ and its height."""
        state = (self.theta, np.ascontiguousarray(self.root), self.tuning, scratch(data))
        return partial(advance, self.rng, data, smooth, adapt, *state, out)

    def refit_mass(self, window: Floats, angles: slice) -> None:
        """Take the geometric mean of the draws' covariance and the gradients' precision."""
        d, m = len(self.theta), len(window)
        draws, gradients = window[:, :d] - window[:, :d].mean(axis=0), window[:, d : 2 * d]
        draws[:, angles] /= np.maximum(draws[:, angles].std(axis=0), 1.0)  # they can wander round
        if m < 10 or not np.ptp(window[:, : 2 * d], axis=0).all():  # too short, or stuck
            return
        gradients = gradients - gradients.mean(axis=0)
        unit = np.sqrt(draws.std(axis=0) / gradients.std(axis=0))

        def shrunk(values: Floats) -> Floats:
            covariance, weight = values.T @ values / m, (5 + 2 * d) / (m + 5 + 2 * d)
            return (1 - weight) * covariance + weight * np.diag(np.diagonal(covariance))

        def power(matrix: Floats, exponent: float) -> Floats:
            values, axes = np.linalg.eigh(matrix)
            return axes * np.maximum(values, 1e-12 * values[-1]) ** exponent @ axes.T

        spread, curvature = shrunk(draws / unit), shrunk(gradients * unit)
        half = power(curvature, 0.5)
        self.root = unit[:, None] * (power(curvature, -0.5) @ power(half @ spread @ half, 0.25))
        self.tuning[1] = 0.0


def warm_up(
    data: TreeData, n_chains: int, n_warmup: int, n_threads: int, rng: np.random.Generator
) -> list[Chain]:
    """Run dispersed starts under both G₀, keep the best, and tune them on the smoothed tree."""
    streams = rng.spawn(max(_N_STARTS, 2 * n_chains))
    chains = [Chain.dispersed(data, c % len(FAMILIES), stream) for c, stream in enumerate(streams)]
    angles = parts(len(data.Y), len(data.X))[4]
    for stage, share in enumerate(_WINDOWS):
        length = max(int(share * n_warmup), 2)
        windows = np.empty((len(chains), length, 2 * len(chains[0].theta) + 2))
        steppers = [
            chain.stepper(data, True, True, out) for chain, out in zip(chains, windows, strict=True)
        ]
        run_chains(steppers, length, n_threads, verbose=False)
        for chain, window in zip(chains, windows, strict=True):
            chain.height = window[length // 2 :, -1].mean()
            if stage < len(_WINDOWS) - 1:
                chain.refit_mass(window[length // (2 if stage == 0 else 5) :], angles)
        if stage in (0, 2):
            chains = _best(chains, n_chains, rng)
    return chains


def _best(chains: list[Chain], count: int, rng: np.random.Generator) -> list[Chain]:
    """Keep the chains near the best one, under its G₀, and copy them if they are too few."""
    ranked = sorted(chains, key=lambda chain: -chain.height)
    kept = [
        c
        for c in ranked
        if c.tuning[2] == ranked[0].tuning[2] and c.height >= ranked[0].height - _PRUNING_GAP
    ]
    chosen = (kept[c % len(kept)] for c in range(count))
    return [
        replace(chain, theta=chain.theta.copy(), tuning=chain.tuning.copy(), rng=stream)
        for chain, stream in zip(chosen, rng.spawn(count), strict=True)
    ]
