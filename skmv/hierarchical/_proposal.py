"""Fitting the sampler's proposal to the posterior, once, before the chains start."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from skmv._mcmc._chains import Advance, run_chains
from skmv._typing import Floats
from skmv.hierarchical._modes import Density, Mode, holding_mass
from skmv.hierarchical._reduction import Reduced
from skmv.hierarchical._sampler import Prior, advance


@dataclass(frozen=True)
class Proposal:
    """A Student t for u, and the independence and slice steps that each draw takes.

    ``rivals`` are the displacements from the highest mode to any others that hold mass.
    """

    centre: Floats
    root: Floats
    n_jumps: int
    n_slices: int
    rivals: tuple[Floats, ...] = ()

    @classmethod
    def fit(cls, density: Density, modes: list[Mode], rng: np.random.Generator) -> Self:
        """Start from the curvature at the highest mode, and refit to pilot draws if need be."""
        data, prior, (highest, *others) = density.data, density.prior, holding_mass(modes)
        mode, d = highest.u, len(highest.u)
        steps, hessian = 0.01 * np.eye(d), np.empty((d, d))
        for a, b in zip(*np.triu_indices(d), strict=True):
            along, across = steps[a] + steps[b], steps[a] - steps[b]
            second = (
                density(mode + across)
                + density(mode - across)
                - density(mode + along)
                - density(mode - along)
            )
            hessian[a, b] = hessian[b, a] = second / (4 * 0.01**2)
        curvatures, axes = np.linalg.eigh(hessian)
        proposal = cls(mode, axes / np.sqrt(np.clip(curvatures, 0.25, 100 * data.n)), 1, 0)
        rivals = [other.u - mode for other in others]
        if (
            not rivals
            and np.linalg.norm(proposal.root, axis=1).max() < 0.1
            and proposal._pilot(data, prior, 200, rng)[1] >= 0.7
        ):
            return replace(proposal, n_jumps=2)

        for length in (25 * d, 75 * d):
            draws, _ = replace(proposal, n_slices=(d + 1) // 2)._pilot(data, prior, length, rng)
            covariance = (
                0.9 * np.atleast_2d(np.cov(draws.T)) + 0.1 * proposal.root @ proposal.root.T
            )
            proposal = cls(draws.mean(axis=0), np.linalg.cholesky(covariance), 1, 0)
        rate = max(proposal._pilot(data, prior, 200, rng)[1], 0.01)
        n_slices = max(1, int(np.ceil(d * (1 - rate) / 2)))
        n_jumps, n_slices = min(8, int(np.ceil(2 / rate))), 2 * d if rivals else n_slices
        return replace(proposal, n_jumps=n_jumps, n_slices=n_slices, rivals=tuple(rivals))

    def chain(
        self,
        data: Reduced,
        prior: Prior,
        rng: np.random.Generator,
        out: list[Floats],
        n_warmup: int,
    ) -> tuple[Advance, Floats]:
        """Start a chain that fills ``out`` with u, L and β. Also return its count of jumps."""
        accepted, position = np.zeros(1), rng.uniform(-1, 1, len(self.centre))
        leaps = np.linalg.solve(self.root, np.reshape(self.rivals, (-1, len(position))).T).T
        model = (rng, data, prior, self.centre, np.ascontiguousarray(self.root), leaps.copy())
        step = partial(advance, *model, self.n_jumps, self.n_slices, position, accepted)
        u, lower, coef = out
        return lambda a, b: step(u, lower, coef, a - n_warmup, b - n_warmup), accepted

    def _pilot(
        self, data: Reduced, prior: Prior, length: int, rng: np.random.Generator
    ) -> tuple[Floats, float]:
        out = empty_draws(data, length)
        chain, accepted = self.chain(data, prior, rng, out, 10)
        run_chains([chain], length + 10, 1, verbose=False)
        return out[0], accepted[0] / (length + 10)


def empty_draws(data: Reduced, *lengths: int) -> list[Floats]:
    """Return arrays for draws of u, L and β."""
    q = data.C.shape[1]
    shapes = ((q * (q + 1) // 2 + 1,), (q, q), (len(data.within) - 1,))
    return [np.empty((*lengths, *shape)) for shape in shapes]
