"""Running the compiled steps on rows that have latent values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from skmv._base._bayesian import Lengths
from skmv._linalg._normal import conditional_means
from skmv._mcmc._chains import Advance, interruptibly
from skmv._typing import Booleans, Floats, Integers
from skmv.normal._best_fill import Parameters, best_fill
from skmv.normal._encoding import Encoding
from skmv.normal._model import NormalPrior, Start, dispersed
from skmv.normal._sampler_inputs import by_pattern

# Sweeps that take a row's latents from their expectations to an independent draw.
_IMPUTATION_SWEEPS = 40


@dataclass(frozen=True)
class LatentRows:
    """Rows sorted by pattern of gaps, with starting values for the gaps and the latents."""

    order: Integers
    missing: Booleans
    starts: Integers
    values: Floats
    codes: Integers

    @classmethod
    def of(cls, values: Floats, codes: Integers, chosen: Booleans) -> Self:
        """Arrange the chosen rows, in which NaN marks a gap."""
        order, missing, starts = by_pattern(np.isnan(values), chosen)
        return cls(order, missing, starts, np.nan_to_num(values[order]), codes[order])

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
        return cls(order, missing, starts, np.nan_to_num(values[order]), codes[order])

    def draw_into(self, values: Floats, at: Parameters, rng: np.random.Generator) -> None:
        """Set these rows of ``values`` to a draw under fixed parameters."""
        if len(self.order):
            from skmv.normal._latent_sampler import impute

            rows, precision = self.values.copy(), np.linalg.inv(at.covariance)
            # Copies, since an unpickled array may be read-only, which would compile anew.
            state = (rows, self.missing, self.starts, self.codes, at.cuts.copy(), at.mean.copy())
            n_sweeps = _IMPUTATION_SWEEPS if len(at.cuts) else 1
            interruptibly(partial(impute, rng, *state, precision, n_sweeps))
            values[self.order] = rows


def draw_with_latents(
    run: Callable[[Callable[[int, np.random.Generator], Advance]], None],
    n: Lengths,
    thin: int,
    rows: LatentRows,
    cuts: Floats,
    prior: NormalPrior,
    start: Start,
) -> Parameters:
    """Return (chain, draw, …) draws, with each latent restated as a standard normal."""
    from skmv.normal._latent_sampler import advance

    (d, width), p = cuts.shape, rows.values.shape[1]
    means, covariances, cut_draws = (
        np.empty((n.n_chains, n.n_draws, *shape)) for shape in ((p,), (p, p), (d, width))
    )
    # The sampler cuts a binary latent at zero, so that its scale is free to move.
    offset = np.zeros(p)
    offset[:d] = np.where(np.isinf(cuts[:, 2]), cuts[:, 1], 0.0)
    # EM saw each latent's mean within its interval, which varies less than the latent does.
    covariance = start.covariance.copy()
    covariance[range(d), range(d)] = np.maximum(np.diagonal(covariance)[:d], 1.0)
    values = rows.values
    if start.relations.members:  # gaps left at zero would lie very far from them
        values = np.where(np.repeat(rows.missing, np.diff(rows.starts), axis=0), np.nan, values)
        values = conditional_means(values, start.mean, np.linalg.cholesky(covariance).T)

    def start_chain(c: int, rng: np.random.Generator) -> Advance:
        model = (rng, rows.missing, rows.starts, rows.codes)
        priors = (prior.precision, prior.shift, prior.covariance)
        mean, lower = dispersed(
            start.mean - offset, np.linalg.cholesky(covariance), len(rows.order), rng
        )
        state = (
            values - offset,
            cuts - offset[:d, None],
            mean,
            lower,
            np.array([start.shrinkage]),
        )
        kept = (means[c], covariances[c], cut_draws[c], thin)
        arguments = (*model, *priors, *state, *kept)
        step: Any = advance
        return lambda a, b: step(*arguments, a - n.n_warmup, b - n.n_warmup)

    run(start_chain)
    sd = np.ones_like(means)
    sd[:, :, :d] = np.sqrt(np.einsum("cdii->cdi", covariances))[:, :, :d]
    cut_draws = (cut_draws - means[:, :, :d, None]) / sd[:, :, :d, None]
    means[:, :, :d] = 0.0
    return Parameters(means, covariances / sd[..., None] / sd[..., None, :], cut_draws)
