"""Conditional quantiles, and the predictive distribution, under the posterior draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._linalg._mixtures import log_mean_exp
from skmv._messages import warn
from skmv._typing import Floats, Integers
from skmv.quantile._bootstrap import at_levels
from skmv.quantile._errors import JointErrors
from skmv.quantile._layout import SCALE_FLOOR


@dataclass(frozen=True)
class QuantileDraws:
    """Under each draw, target k at x is x·median + unit · max(x·scale, floor) · e.

    Attributes
    ----------
    median, scale : ndarray of shape (draw, q, 1 + k)
        Raw coefficients, with the intercept first.
    grids : ndarray of shape (draw, q, grid)
        The errors' quantile functions, which are zero at the median.
    units : ndarray of shape (q,)
        Of the targets.
    joint : JointErrors
        The errors' joint distribution.
    """

    median: Floats
    scale: Floats
    grids: Floats
    units: Floats
    joint: JointErrors

    def coefficients(self, levels: Floats) -> Floats:
        """Return the (draw, level, q, 1 + k) coefficients of these quantiles."""
        errors = np.moveaxis(at_levels(self.grids, levels), 2, 1) * self.units
        return self.median[:, None] + errors[..., None] * self.scale[:, None]

    def lines(
        self, X: Floats, draws: Integers | slice, per_row: int
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield blocks of rows, with their (row, draw, q) medians and scales."""
        median, scale = self.median[draws], self.scale[draws]
        for rows in row_blocks(len(X), max(1, 2**20 // (per_row * median[:, :, 0].size))):
            centre, spread = (np.tensordot(X[rows], c, axes=(1, 2)) for c in (median, scale))
            yield rows, centre, np.maximum(spread, SCALE_FLOOR) * self.units

    def of_targets(self, X: Floats, levels: Floats) -> Iterator[Floats]:
        """Yield blocks of (row, draw, q, level) quantiles."""
        errors = at_levels(self.grids, levels)
        for _, centre, spread in self.lines(X, slice(None), len(levels)):
            yield centre[..., None] + spread[..., None] * errors

    def of_contrast(self, X: Floats, levels: Floats, contrast: Floats) -> Iterator[Floats]:
        """Yield blocks of (row, draw, level) quantiles of a combination of the targets."""
        samples = self.joint.samples
        M = samples.shape[2]
        _check_reach(levels, M)
        place = np.clip(levels * M - 0.5, 0, M - 1 - 1e-9)
        below = place.astype(int)
        for _, centre, spread in self.lines(X, self.joint.draws, M):
            values = np.sort(((spread * contrast)[:, :, None] @ samples)[:, :, 0], axis=2)
            rise = values[..., below + 1] - values[..., below]
            yield (centre @ contrast)[..., None] + values[..., below] + (place - below) * rise


def _check_reach(levels: Floats, n_samples: int) -> None:
    """Warn of quantiles that lie beyond the last of the stored errors."""
    if (tail := np.minimum(levels, 1 - levels).min()) < 0.5 / n_samples:
        warn(
            f"A tail of {tail:.2g} is beyond the {n_samples:,} errors that each draw keeps, so its "
            f"quantile is not reliable. Ask for tails of at least 1/{2 * n_samples}."
        )


def central(blocks: Iterator[Floats], level: float) -> tuple[Floats, Floats]:
    """Return the central interval over the draws, the second axis of each block."""
    tails = ((1 - level) / 2, (1 + level) / 2)
    lower, upper = np.concatenate([np.quantile(block, tails, axis=1) for block in blocks], axis=1)
    return lower, upper


@dataclass(frozen=True)
class TreePredictive:
    """New targets at the rows of X (constant included), or the line of one ``quantile``."""

    draws: QuantileDraws
    X: Floats
    quantile: float | None

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return quantiles of the mixture over the draws, or the line's credible band."""
        if self.quantile is not None:
            blocks = self.draws.of_targets(self.X, np.array([self.quantile]))
            return central((block[..., 0] for block in blocks), level)
        # Each draw gives every eighth of its sorted errors, from a start of its own.
        joint = self.draws.joint
        _check_reach(np.array([(1 - level) / 2]), joint.samples.shape[2])
        ordered = np.sort(joint.samples, axis=2)
        errors = np.array([own[:, s % 8 :: 8].T for s, own in enumerate(ordered)])
        lines = self.draws.lines(self.X, joint.draws, errors.shape[1])
        pooled = (c[:, :, None] + s[:, :, None] * errors for _, c, s in lines)
        return central((block.reshape(len(block), -1, block.shape[3]) for block in pooled), level)

    def sample(self, n_samples: int, rng: np.random.Generator) -> Floats:
        """Draw targets. The rows of one sample share a draw of the parameters."""
        joint = self.draws.joint
        picked = rng.integers(len(joint.draws), size=n_samples)
        errors = joint.samples[
            picked, :, rng.integers(joint.samples.shape[2], size=(len(self.X), n_samples))
        ]
        lines = self.draws.lines(self.X, joint.draws[picked], 1)
        return np.concatenate([c + s * errors[rows] for rows, c, s in lines]).transpose(0, 2, 1)

    def log_density(self, Y: Floats) -> Floats:
        """Return the log of the mean density over the draws."""
        joint, densities = self.draws.joint, np.empty(len(Y))
        for rows, centre, spread in self.draws.lines(self.X, joint.draws, 16):
            errors = (Y[rows, None] - centre) / spread
            each = joint.log_density(errors) - (np.log(spread) * ~np.isnan(errors)).sum(axis=2)
            densities[rows] = log_mean_exp(each, axis=1)
        return densities
