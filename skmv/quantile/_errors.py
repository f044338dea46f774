"""The posterior of the errors' distribution, summarised so that no training row is needed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats

from skmv._linalg._blocks import row_patterns
from skmv._typing import Floats, Integers
from skmv.quantile._layout import TreeData, interleaving, mixing_matrix, parts
from skmv.quantile._student import t4_cdf, t4_quantile

#: The levels at which each draw's quantile functions are stored.
GRID = np.r_[np.arange(1, 10) / 1000, np.arange(1, 100) / 100, np.arange(991, 1000) / 1000]
MEDIAN = len(GRID) // 2

_N_TREES, _N_SAMPLES, _N_POINTS = 200, 2048, 16


def at_levels(grids: Floats, levels: Floats) -> Floats:
    """Read quantile functions (the last axis) at any levels, linearly on the scale of t₄."""
    knots, x = special.stdtrit(4, GRID), special.stdtrit(4, levels)
    below = np.clip(np.searchsorted(knots, x) - 1, 0, len(GRID) - 2)
    share = (x - knots[below]) / (knots[below + 1] - knots[below])
    return grids[..., below] + share * (grids[..., below + 1] - grids[..., below])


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
    heights : ndarray of shape (S, leaves)
        Each leaf's posterior mean probability over its probability under G₀.
    samples : ndarray of shape (S, q, 2048)
        Errors from a draw of each tree, mapped by rank onto that draw's quantile functions.
    """

    draws: Integers
    families: Integers
    depth: int
    matrices: Floats
    offsets: Floats
    heights: Floats
    samples: Floats

    @classmethod
    def of(
        cls,
        data: TreeData,
        families: Integers,
        thetas: Floats,
        grids: Floats,
        rng: np.random.Generator,
    ) -> Self:
        """Summarise pooled draws of θ, and of the errors' uncentred quantile functions."""
        q, P = len(data.Y), len(data.X)
        draws = np.linspace(0, len(thetas) - 1, min(_N_TREES, len(thetas))).astype(int)
        depth, K, (location, scale, *_) = min(5, 12 // q), 2**q, parts(q, P)
        spread = interleaving(q, depth)
        axes = np.indices((2**depth,) * q).reshape(q, -1)
        corners = axes[:, np.argsort(np.take_along_axis(spread, axes, axis=1).sum(axis=0))]
        matrices, heights, samples = [], [], []
        for draw in draws:
            theta, family = thetas[draw], families[draw]
            scales = 1 + theta[scale].reshape(q, P - 1) @ data.X[1:]
            matrices.append(mixing_matrix(theta, q, P))
            z = matrices[-1] @ ((data.Y - theta[location].reshape(q, P) @ data.X) / scales)
            counts = np.bincount(_leaves(z.T, family, depth), minlength=K**depth)
            mean, drawn = np.ones(1), np.ones(1)
            for level in range(1, depth + 1):
                alpha = np.exp(theta[-1]) * level**2 + counts.reshape(K ** (level - 1), K, -1).sum(
                    axis=2
                )
                gammas = rng.standard_gamma(alpha) + 1e-300
                mean, drawn = (
                    (p[:, None] * a / a.sum(1, keepdims=True)).ravel()
                    for p, a in ((mean, alpha), (drawn, gammas))
                )
            heights.append(mean * len(mean))
            leaves = np.searchsorted(
                np.cumsum(drawn)[:-1], (np.arange(_N_SAMPLES) + 0.5) / _N_SAMPLES
            )
            u = (corners[:, leaves] + rng.uniform(1e-9, 1 - 1e-9, (q, _N_SAMPLES))) / 2**depth
            ranks = (
                np.linalg.solve(matrices[-1], _quantile(u, family)).argsort(axis=1).argsort(axis=1)
            )
            levels = (np.arange(_N_SAMPLES) + rng.uniform(0.001, 0.999)) / _N_SAMPLES
            values = at_levels(grids[draw], levels) - grids[draw][:, [MEDIAN]]
            samples.append(np.take_along_axis(values, ranks, axis=1))
        small = (np.array(arrays, dtype=np.float32) for arrays in (heights, samples))
        return cls(
            draws,
            families[draws],
            depth,
            np.array(matrices),
            grids[draws, :, MEDIAN],
            next(small),
            next(small),
        )

    def log_density(self, errors: Floats) -> Floats:
        """Return the (row, draw) log density of (row, draw, q) errors, with NaN integrated out."""
        densities, S = np.zeros(errors.shape[:2]), len(self.draws)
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
                points = _quantile(np.clip(sobol[:count], 1e-9, 1 - 1e-9), 1).reshape(
                    S, _N_POINTS, -1
                )
                z -= np.einsum("sim,sjm,rsj->rsi", plane, plane, z, optimize=True)
                values = self._log_density(z[:, :, None] + points @ plane.transpose(0, 2, 1))
                values -= _log_pdf(points, 1).sum(axis=2) + np.linalg.slogdet(upper)[1][:, None]
                densities[rows] = special.logsumexp(values, axis=2) - np.log(_N_POINTS)
        return densities

    def _log_density(self, z: Floats) -> Floats:
        """Return the errors' log density at (row, draw, point, q) values of z."""
        family = self.families[:, None, None]
        heights = self.heights[np.arange(len(self.draws))[:, None], _leaves(z, family, self.depth)]
        log_volume = np.linalg.slogdet(self.matrices)[1][:, None]
        return np.log(np.maximum(heights, 1e-37)) + _log_pdf(z, family).sum(axis=3) + log_volume


def _leaves(z: Floats, family: Integers, depth: int) -> Integers:
    u = np.where(family, t4_cdf(np.clip(z, -1e9, 1e9)), special.ndtr(z))
    axes = np.clip((u * 2**depth).astype(int), 0, 2**depth - 1)
    return interleaving(z.shape[-1], depth)[np.arange(z.shape[-1]), axes].sum(axis=-1)


def _log_pdf(z: Floats, family: Integers | int) -> Floats:
    return np.where(
        family, np.log(3 / 8) - 2.5 * np.log1p(z * z / 4), -(z * z + np.log(2 * np.pi)) / 2
    )


def _quantile(u: Floats, family: Integers | int) -> Floats:
    return t4_quantile(u) if family else special.ndtri(u)
