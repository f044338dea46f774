"""Conditional quantiles under the posterior draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skmv._linalg._blocks import row_blocks
from skmv._messages import warn
from skmv._typing import Floats, Integers
from skmv.quantile._error_draws import ErrorDraws

#: The least scale xΓ that a training row may have, and that a new row is given.
SCALE_FLOOR = 0.02


@dataclass(frozen=True)
class QuantileDraws:
    """Under each draw, target k at x is x·median + unit · max(x·scale, floor) · e.

    Attributes
    ----------
    median, scale : ndarray of shape (draw, q, 1 + k)
        Raw coefficients, with the intercept first.
    units : ndarray of shape (q,)
        Of the targets.
    errors : ErrorDraws
        The distribution of e, whose medians are zero.
    """

    median: Floats
    scale: Floats
    units: Floats
    errors: ErrorDraws

    def coefficients(self, levels: Floats) -> Floats:
        """Return the (draw, level, q, 1 + k) coefficients of these quantiles."""
        errors = np.moveaxis(self.errors.quantiles(levels), 2, 1) * self.units
        return self.median[:, None] + errors[..., None] * self.scale[:, None]

    def lines(
        self, X: Floats, draws: Integers | slice, per_row: int
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield blocks of rows, with their (row, draw, q) medians and scales."""
        median, scale = self.median[draws], self.scale[draws]
        for rows in row_blocks(len(X), max(1, 2**20 // (per_row * median[:, :, 0].size))):
            centre, spread = (np.tensordot(X[rows], c, axes=(1, 2)) for c in (median, scale))
            yield rows, centre, np.maximum(spread, SCALE_FLOOR) * self.units

    def mean_quantiles(self, X: Floats, levels: Floats) -> Floats:
        """Return the (row, q, level) posterior means of the quantiles."""
        errors = self.errors.quantiles(levels)
        n_draws = len(self.median)
        means = np.empty((len(X), *errors.shape[1:]))
        for k, (scale, unit) in enumerate(zip(self.scale.swapaxes(0, 1), self.units, strict=True)):
            for rows in row_blocks(len(X), max(1, 2**18 // n_draws)):
                spread = np.maximum(X[rows] @ scale.T, SCALE_FLOOR)
                means[rows, k] = spread @ errors[:, k] * (unit / n_draws)
        return means + (X @ self.median.mean(axis=0).T)[..., None]

    def of_targets(self, X: Floats, levels: Floats) -> Iterator[Floats]:
        """Yield blocks of (row, draw, q, level) quantiles."""
        errors = self.errors.quantiles(levels)
        for _, centre, spread in self.lines(X, slice(None), len(levels)):
            yield centre[..., None] + spread[..., None] * errors

    def of_contrast(self, X: Floats, levels: Floats, contrast: Floats) -> Iterator[Floats]:
        """Yield blocks of (row, draw, level) quantiles of a combination of the targets."""
        points = self.errors.points()
        M = points.shape[2]
        check_reach(levels, M)
        place = np.clip(levels * M - 0.5, 0, M - 1 - 1e-9)
        below = place.astype(int)
        for _, centre, spread in self.lines(X, self.errors.joint_draws, M):
            values = np.sort(((spread * contrast)[:, :, None] @ points)[:, :, 0], axis=2)
            rise = values[..., below + 1] - values[..., below]
            yield (centre @ contrast)[..., None] + values[..., below] + (place - below) * rise


def check_reach(levels: Floats, n_samples: int) -> None:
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
