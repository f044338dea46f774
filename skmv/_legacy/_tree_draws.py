"""The Pólya tree's draws as earlier releases stored them, with the answers that they gave.

Their density comes from the joint trees and their quantiles from a bootstrap, so the two differ in
the tails. The rows are gone, so it takes a new fit to make them agree.
"""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from scipy import special, stats

from skmv._base._coefficients import SampledFit
from skmv._inputs._schema import NewRows
from skmv._linalg._blocks import row_patterns
from skmv._linalg._mixtures import log_mean_exp
from skmv._typing import Floats, Integers
from skmv.quantile._draws import QuantileDraws, central, check_reach
from skmv.quantile._error_draws import interpolate
from skmv.quantile._quantile_fit import QuantileFit
from skmv.quantile._student import t4_cdf, t4_log_pdf, t4_quantile
from skmv.quantile._tree._fit import TITLE, tree_facts
from skmv.quantile._tree._layout import interleaving

_GRID = np.r_[np.arange(1, 10) / 1000, np.arange(1, 100) / 100, np.arange(991, 1000) / 1000]

_N_POINTS = 16


@dataclass(frozen=True)
class JointErrors:
    """The errors' joint distribution under some of the draws, with each error's median at zero.

    Attributes
    ----------
    draws : ndarray of shape (S,)
        Which draws.
    families : ndarray of shape (S,)
        Their G₀.
    depth : int
        The levels of the trees.
    matrices, offsets : ndarray of shapes (S, q, q) and (S, q)
        z = matrix (e + offset).
    ratios : ndarray of shape (S, leaves)
        Each leaf's posterior mean probability over its probability under G₀.
    samples : ndarray of shape (S, q, 2048)
        Errors of resampled rows, mapped by rank onto that draw's quantile functions.
    """

    draws: Integers
    families: Integers
    depth: int
    matrices: Floats
    offsets: Floats
    ratios: Floats
    samples: Floats

    def log_density(self, errors: Floats) -> Floats:
        """Return the (row, draw) log density of (row, draw, q) errors, with NaN integrated out."""
        densities = np.zeros(errors.shape[:2])
        S = len(self.draws)
        for observed, rows in row_patterns(~np.isnan(errors[:, 0])):
            z = np.einsum("sij,rsj->rsi", self.matrices, np.nan_to_num(errors[rows] + self.offsets))
            if observed.all():
                densities[rows] = self._log_density(z[:, :, None])[:, :, 0]
            elif observed.any():
                # The gaps span a plane in z, which is integrated over at fixed t₄ points.
                plane, upper = np.linalg.qr(self.matrices[:, :, ~observed])
                count = S * _N_POINTS
                sobol = stats.qmc.Sobol(plane.shape[2], seed=0).random_base2(
                    int(np.ceil(np.log2(count)))
                )
                points = t4_quantile(np.clip(sobol[:count], 1e-9, 1 - 1e-9)).reshape(
                    S, _N_POINTS, -1
                )
                z -= np.einsum("sim,sjm,rsj->rsi", plane, plane, z, optimize=True)
                values = self._log_density(z[:, :, None] + points @ plane.transpose(0, 2, 1))
                values -= _log_pdf(points, 1).sum(axis=2) + np.linalg.slogdet(upper)[1][:, None]
                densities[rows] = log_mean_exp(values, axis=2)
        return densities

    def _log_density(self, z: Floats) -> Floats:
        """Return the errors' log density at (row, draw, point, q) values of z."""
        family = self.families[:, None, None]
        ratios = self.ratios[np.arange(len(self.draws))[:, None], _leaves(z, family, self.depth)]
        log_volume = np.linalg.slogdet(self.matrices)[1][:, None]
        return np.log(np.maximum(ratios, 1e-37)) + _log_pdf(z, family).sum(axis=3) + log_volume


def _leaves(z: Floats, family: Integers, depth: int) -> Integers:
    u = np.where(family, t4_cdf(np.clip(z, -1e9, 1e9)), special.ndtr(z))
    axes = np.clip((u * 2**depth).astype(int), 0, 2**depth - 1)
    return interleaving(z.shape[-1], depth)[np.arange(z.shape[-1]), axes].sum(axis=-1)


def _log_pdf(z: Floats, family: Integers | int) -> Floats:
    return np.where(family, t4_log_pdf(z), -(z * z + np.log(2 * np.pi)) / 2)


@dataclass(frozen=True)
class StoredTreeDraws:
    """``QuantileDraws`` and its ``ErrorDraws`` in one. ``grids`` holds quantiles at ``_GRID``."""

    median: Floats
    scale: Floats
    grids: Floats
    units: Floats
    joint: JointErrors

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(QuantileDraws(self.median, self.scale, self.units, cast(Any, self)), name)

    @property
    def joint_draws(self) -> Integers:
        """The draws that have a joint distribution."""
        return self.joint.draws

    def quantiles(self, levels: Floats) -> Floats:
        """Return the errors' (draw, q, level) quantiles."""
        return interpolate(special.stdtrit(4, levels), special.stdtrit(4, _GRID), self.grids)[0]

    def points(self) -> Floats:
        """Return joint errors."""
        return self.joint.samples


@dataclass(frozen=True)
class TreePredictive:
    """New targets at the rows of X (constant included), or the line of one ``quantile``."""

    draws: StoredTreeDraws
    X: Floats
    quantile: float | None

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """Return quantiles of the mixture over the draws, or the line's credible band."""
        if self.quantile is not None:
            blocks = self.draws.of_targets(self.X, np.array([self.quantile]))
            return central((block[..., 0] for block in blocks), level)
        # Each draw gives every eighth of its sorted errors, from a start of its own.
        joint = self.draws.joint
        check_reach(np.array([(1 - level) / 2]), joint.samples.shape[2])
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


@dataclass(frozen=True)
class StoredTreeFit(SampledFit):
    """A ``QuantileFit`` with those draws."""

    quantile: float
    smooth: bool
    draws: StoredTreeDraws

    title, shape, dependence = TITLE, None, None
    design, means, summary = QuantileFit.design, QuantileFit.means, QuantileFit.summary

    @property
    def facts(self) -> dict[str, object]:
        """What a summary says of the tree."""
        return tree_facts(self.smooth)

    def predictive(self, rows: NewRows, noise: Floats) -> TreePredictive:
        """Return the distribution of new targets, or of the quantile's line."""
        X = QuantileFit.design(cast(QuantileFit, self), rows)
        return TreePredictive(self.draws, X, None if noise.any() else self.quantile)
