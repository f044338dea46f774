"""The posterior of the errors' distribution, summarised so that no training row is needed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats

from skmv._linalg._blocks import row_patterns
from skmv._linalg._mixtures import log_mean_exp
from skmv._typing import Floats, Integers
from skmv.quantile._bootstrap import MEDIAN, Bootstrap, at_levels
from skmv.quantile._layout import errors_under, interleaving, mixing_matrix
from skmv.quantile._student import t4_cdf, t4_quantile

_N_TREES, _N_SAMPLES, _N_POINTS = 200, 2048, 16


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

    @classmethod
    def of(
        cls, bootstrap: Bootstrap, families: Integers, grids: Floats, rng: np.random.Generator
    ) -> Self:
        """Summarise pooled draws of θ, and of the errors' uncentred quantile functions."""
        data, thetas = bootstrap.data, bootstrap.thetas
        q, P = len(data.Y), len(data.X)
        draws = np.linspace(0, len(thetas) - 1, min(_N_TREES, len(thetas))).astype(int)
        depth, matrices, ratios, samples = min(5, 12 // q), [], [], []
        for draw in draws:
            matrix, errors = mixing_matrix(thetas[draw], q, P), errors_under(data, thetas[draw])
            leaves = _leaves((matrix @ errors).T, families[draw], depth)
            matrices.append(matrix)
            ratios.append(_relative_densities(leaves, 2**q, depth, np.exp(thetas[draw, -1])))
            # The copies of a row are ranked by noise that is correlated like the errors.
            noise = np.linalg.solve(matrix, rng.standard_normal((q, _N_SAMPLES)))
            picked = errors[:, bootstrap.rows(draw, leaves, _N_SAMPLES, rng)]
            ranks = np.lexsort((noise, picked)).argsort(axis=1)
            levels = (np.arange(_N_SAMPLES) + rng.uniform(0.001, 0.999)) / _N_SAMPLES
            values = at_levels(grids[draw], levels) - grids[draw][:, [MEDIAN]]
            samples.append(np.take_along_axis(values, ranks, axis=1))
        small = (np.array(arrays, dtype=np.float32) for arrays in (ratios, samples))
        offsets = grids[draws, :, MEDIAN]
        return cls(draws, families[draws], depth, np.array(matrices), offsets, *small)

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


def _relative_densities(
    leaves: Integers, n_children: int, depth: int, concentration: float
) -> Floats:
    """Return each leaf's posterior mean probability over its probability under G₀."""
    counts, ratios = np.bincount(leaves, minlength=n_children**depth), np.ones(1)
    for level in range(1, depth + 1):
        alpha = concentration * level**2 + counts.reshape(len(ratios), n_children, -1).sum(axis=2)
        ratios = (ratios[:, None] * alpha / alpha.mean(axis=1, keepdims=True)).ravel()
    return ratios


def _leaves(z: Floats, family: Integers, depth: int) -> Integers:
    u = np.where(family, t4_cdf(np.clip(z, -1e9, 1e9)), special.ndtr(z))
    axes = np.clip((u * 2**depth).astype(int), 0, 2**depth - 1)
    return interleaving(z.shape[-1], depth)[np.arange(z.shape[-1]), axes].sum(axis=-1)


def _log_pdf(z: Floats, family: Integers | int) -> Floats:
    return np.where(
        family, np.log(3 / 8) - 2.5 * np.log1p(z * z / 4), -(z * z + np.log(2 * np.pi)) / 2
    )
