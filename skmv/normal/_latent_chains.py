"""Running the compiled steps on rows that have latent values."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from skmv._kernels._layouts import GaussianPrior
from skmv._linalg._normal import conditional_means, precision_of
from skmv._mcmc._chains import Advance, Chains, interruptibly
from skmv._typing import Booleans, Floats, Integers
from skmv.normal._best_fill import Parameters, best_fill
from skmv.normal._encoding import Encoding
from skmv.normal._model import Start
from skmv.normal._sampler_inputs import Categories, by_pattern

# Sweeps that take a row's latents from their expectations to an independent draw.
_IMPUTATION_SWEEPS = 40


@dataclass(frozen=True)
class LatentRows:
    """Rows sorted by pattern of gaps, with starting values for the gaps and the latents."""

    order: Integers
    values: Floats
    categories: Categories

    @classmethod
    def of(cls, values: Floats, codes: Integers, chosen: Booleans) -> Self:
        """Arrange the chosen rows, in which NaN marks a gap."""
        order, missing, starts = by_pattern(np.isnan(values), chosen)
        return cls(order, np.nan_to_num(values[order]), Categories(missing, starts, codes[order]))

    @classmethod
    def for_imputation(
        cls, encoding: Encoding, at: Parameters, values: Floats, codes: Integers, chosen: Booleans
    ) -> Self:
        """Arrange rows whose latents are NaN too, and start them at their expectations."""
        gaps = np.isnan(values)
        gaps[:, : len(at.cuts)] = codes < 0
        order, missing, starts = by_pattern(gaps, chosen)
        if len(at.cuts):
            best_fill(encoding, at, values, codes, order)
        return cls(order, np.nan_to_num(values[order]), Categories(missing, starts, codes[order]))

    def draw_into(self, values: Floats, at: Parameters, rng: np.random.Generator) -> None:
        """Set these rows of ``values`` to a draw under fixed parameters."""
        if len(self.order):
            from skmv.normal._latent_sampler import impute

            rows, precision = self.values.copy(), precision_of(at.covariance)
            # Copies, since an unpickled array may be read-only, which would compile anew.
            state = (self.categories, rows, at.cuts.copy(), at.mean.copy())
            n_sweeps = _IMPUTATION_SWEEPS if len(at.cuts) else 1
            interruptibly(partial(impute, rng, *state, precision, n_sweeps))
            values[self.order] = rows


def draw_with_latents(
    rows: LatentRows, cuts: Floats, prior: GaussianPrior, start: Start, chains: Chains, thin: int
) -> Parameters:
    """Return (chain, draw, …) draws, with each latent restated as a standard normal."""
    from skmv.normal._latent_sampler import Draws, LatentState, advance

    (n, p), d, data = rows.values.shape, len(cuts), rows.categories
    # The sampler cuts a binary latent at zero, so that its scale is free to move.
    offset = np.zeros(p)
    offset[:d] = np.where(np.isinf(cuts[:, 2]), cuts[:, 1], 0.0)
    # EM saw each latent's mean within its interval, which varies less than the latent does.
    covariance = start.covariance.copy()
    covariance[range(d), range(d)] = np.maximum(np.diagonal(covariance)[:d], 1.0)
    values = rows.values
    if start.relations.members:  # gaps left at zero would lie very far from them
        values = np.where(np.repeat(data.missing, np.diff(data.starts), axis=0), np.nan, values)
        values = conditional_means(values, start.mean, np.linalg.cholesky(covariance).T)

    def start_chain(rng: np.random.Generator, own: Draws) -> Advance:
        normal = start.dispersed(start.mean - offset, np.linalg.cholesky(covariance), n, rng)
        state = LatentState(values - offset, cuts - offset[:d, None], normal)
        return partial(advance, rng, data, prior, state, own, thin)

    means, covariances, cut_draws = draws = Draws(
        chains.empty(p), chains.empty(p, p), chains.empty(*cuts.shape)
    )
    chains.run(start_chain, draws)
    sd = np.ones_like(means)
    sd[:, :, :d] = np.sqrt(np.einsum("cdii->cdi", covariances))[:, :, :d]
    cut_draws = (cut_draws - means[:, :, :d, None]) / sd[:, :, :d, None]
    means[:, :, :d] = 0.0
    return Parameters(means, covariances / sd[..., None] / sd[..., None, :], cut_draws)
