"""The predictive distribution of rows in known and in new groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._linalg._mixtures import evenly, log_mean_exp, mixture_quantile
from skmv._typing import Floats, Integers
from skmv.hierarchical._effects import GroupEffects


@dataclass(frozen=True)
class GroupPredictive:
    """Rows with designs X and Z (constants included) and numbered groups, under posterior draws.

    A number past the known groups is a new group, whose effects come from the population.
    """

    coef: Floats
    sigma: Floats
    effects: GroupEffects
    X: Floats
    Z: Floats
    groups: Integers
    with_errors: bool

    def _means(self, draws: Integers) -> Iterator[tuple[Integers, Floats, bool]]:
        """Yield rows, their (row, draw) means, and whether their groups are known."""
        size = self.effects.block_size
        known = self.groups < self.effects.shape[2]
        block = np.where(known, self.groups // size, -1)
        order = np.argsort(block, kind="stable")
        coef = self.coef[draws]
        for together in np.split(order, np.flatnonzero(np.diff(block[order])) + 1):
            index = int(block[together[0]])
            effects = self.effects.block(index)[draws] if index >= 0 else None
            for at in row_blocks(len(together), max(8, 2**18 // len(draws))):
                rows = together[at]
                means = self.X[rows] @ coef.T
                if effects is not None:
                    means += np.einsum(
                        "drq,rq->rd", effects[:, self.groups[rows] % size], self.Z[rows]
                    )
                yield rows, means, effects is not None

    def _components(self, draws: Integers) -> Iterator[tuple[Integers, Floats, Floats]]:
        """Yield rows with the means and standard deviations of their mixtures' components."""
        roots = self.effects.to_raw @ self.effects.lower[draws]
        for rows, means, known in self._means(draws):
            variances = np.zeros_like(means) + self.with_errors * self.sigma[draws] ** 2
            if not known:
                variances += ((self.Z[rows] @ roots) ** 2).sum(axis=2).T
            yield rows, means, np.sqrt(variances)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return quantiles of the mixtures, or of the draws where nothing is added to them."""
        tails = ((1 - level) / 2, (1 + level) / 2)
        bounds = np.empty((2, len(self.X)))
        every = np.arange(len(self.sigma))
        for rows, means, sds in self._components(evenly(every) if self.with_errors else every):
            smooth = (sds > 0).all(axis=1)
            bounds[:, rows[~smooth]] = np.quantile(means[~smooth], tails, axis=1)
            if smooth.any():
                bounds[:, rows[smooth]] = [
                    mixture_quantile(means[smooth], sds[smooth], t) for t in tails
                ]
        return bounds[0, :, None], bounds[1, :, None]

    def log_density(self, Y: Floats) -> Floats:
        """Return the log of the mean density over the draws."""
        densities = np.empty(len(Y))
        for rows, each in self.log_likelihoods(Y, evenly(np.arange(len(self.sigma)))):
            densities[rows] = log_mean_exp(each, axis=1)
        return densities

    def log_likelihoods(self, Y: Floats, draws: Integers) -> Iterator[tuple[Integers, Floats]]:
        """Yield rows with their (row, draw) log densities."""
        for rows, means, sds in self._components(draws):
            yield rows, -(((Y[rows] - means) / sds) ** 2) / 2 - np.log(sds * np.sqrt(2 * np.pi))

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Pick a draw of the parameters for each sample."""
        return self.replicates(rng.integers(len(self.sigma), size=n_samples), rng)

    def replicates(self, picked: Integers, rng: np.random.Generator) -> Floats:
        """Draw targets. Within a sample, the rows of one new group share its effects."""
        n_samples = len(picked)
        samples = self.sigma[picked] * rng.standard_normal((len(self.X), n_samples))
        for rows, means, _ in self._means(picked):
            samples[rows] += means
        new = np.flatnonzero(self.groups >= self.effects.shape[2])
        labels, which = np.unique(self.groups[new], return_inverse=True)
        white = rng.standard_normal((n_samples, self.Z.shape[1], len(labels)))
        effects = self.effects.to_raw @ self.effects.lower[picked] @ white
        samples[new] += np.einsum("sqr,rq->rs", effects[:, :, which], self.Z[new])
        return samples[:, None]
