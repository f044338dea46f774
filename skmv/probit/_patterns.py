"""Probabilities of labels and of patterns of labels, averaged over draws of the parameters."""

from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Self

import numpy as np
from scipy import special, stats

from skmv._linalg._blocks import row_blocks
from skmv._linalg._mixtures import log_mean_exp, means_by_draw
from skmv._mcmc._chains import interruptibly
from skmv._typing import Floats

MAX_JOINT_LABELS = 25

# Patterns that may stay in the running for one row. Twelve labels never have more.
_MAX_CANDIDATES = 4096

# The search prunes by rough probabilities, so it keeps what comes within this factor of the best.
_SLACK = np.log(0.7)


@lru_cache(maxsize=8)
def _log_points(n_draws: int, n_labels: int, n_points: int) -> Floats:
    """Give each draw its own stretch of one fixed, scrambled Sobol sequence."""
    power = int(np.ceil(np.log2(n_draws * n_points)))
    points = stats.qmc.Sobol(n_labels, seed=0).random_base2(power)[: n_draws * n_points]
    points = np.clip(points, 1e-12, 1 - 1e-12).reshape(n_draws, n_points, n_labels)
    return np.ascontiguousarray(np.log(points).transpose(0, 2, 1))


@dataclass(frozen=True)
class Ensemble:
    """Values of the parameters, over which probabilities are averaged.

    Attributes
    ----------
    coef : ndarray of shape (draw, p, 1 + k)
        With the intercept first.
    correlation : ndarray of shape (draw, p, p)
        The latent correlations.
    n_points : int
        Integration points for each draw.
    """

    coef: Floats
    correlation: Floats
    n_points: int

    def thinned(self, n_draws: int, n_points: int) -> Self:
        """Keep evenly spaced draws, moved to the mean of all, and share the points among them."""
        count = min(n_draws, len(self.coef))
        at = np.linspace(0, len(self.coef) - 1, count).round().astype(int)
        coef = self.coef[at] + (self.coef.mean(axis=0) - self.coef[at].mean(axis=0))
        return type(self)(coef, self.correlation[at], -(-n_points // count))

    def means(self, X: Floats) -> Floats:
        """Return the latents' (row, draw, label) means."""
        return means_by_draw(X, self.coef)

    def probits(self, X: Floats) -> Floats:
        """Return Φ⁻¹ of each label's probability, computed from its smaller tail."""
        blocks = []
        for rows in row_blocks(len(X), max(16, 2**18 // self.coef[:, :, 0].size)):
            means = self.means(X[rows])
            centre = means.mean(axis=1)
            side = np.where(centre > 0, -1.0, 1.0)
            tail = special.ndtr(side[:, None] * means).mean(axis=1)
            blocks.append(np.where(tail > 1e-300, side * special.ndtri(tail), centre))
        return np.concatenate(blocks)

    def log_probability(self, X: Floats, signs: Floats) -> Floats:
        """Return the log probability of each row's signs: ±1, or 0 for either."""
        from skmv.probit._normal_tables import tables
        from skmv.probit._orthants import log_orthants

        (n_draws, p), k = self.coef.shape[:2], X.shape[1]
        distinct, where = np.unique(np.hstack([X, signs]), axis=0, return_inverse=True)
        fixed = (
            np.array(self.correlation, order="C"),
            _log_points(n_draws, p, self.n_points),
            tables(),
        )
        out = np.empty(len(distinct))
        for rows in row_blocks(len(out), max(16, 2**22 // (n_draws * self.n_points * p))):
            own = self.means(distinct[rows, :k]), np.array(distinct[rows, k:], order="C")
            weights = np.empty((len(own[0]), n_draws, self.n_points))
            interruptibly(partial(log_orthants, *own, *fixed, weights))
            out[rows] = np.minimum(log_mean_exp(weights.reshape(len(weights), -1), axis=1), 0.0)
        return out[where.ravel()]

    def conditional(self, X: Floats, signs: Floats) -> Floats:
        """Return each label's probability given the row's signs that are not 0."""
        result = (signs + 1) / 2
        nothing_known = np.count_nonzero(signs, axis=1) == 0
        if nothing_known.any():
            result[nothing_known] = special.ndtr(self.probits(X[nothing_known]))
        rows, labels = np.nonzero((signs == 0) & ~nothing_known[:, None])
        if len(rows):
            flip = np.eye(signs.shape[1])[labels]
            yes, no = (self.log_probability(X[rows], signs[rows] + s * flip) for s in (1, -1))
            result[rows, labels] = special.expit(yes - no)
        return result

    def most_probable(self, X: Floats) -> Floats:
        """Return the signs of each row's likeliest pattern.

        Labels are settled surest first. A partial pattern that is no likelier than a whole
        one cannot lead to the best, and is dropped.
        """
        distinct, where = np.unique(X, axis=0, return_inverse=True)
        rough = self.thinned(64, 128)
        best = [self._search(rough, distinct[rows]) for rows in row_blocks(len(distinct), 64)]
        return np.concatenate(best)[where.ravel()]

    def _search(self, rough: Self, X: Floats) -> Floats:
        probits = self.probits(X)
        n, p = probits.shape
        order, floor = np.argsort(-np.abs(probits), axis=1), np.full(n, -np.inf)
        for greedy in (True, False):  # the greedy pass supplies the whole pattern to beat
            owner, signs = np.arange(n), np.zeros((n, p))
            for depth in range(p):
                owner, signs = np.repeat(owner, 2), np.repeat(signs, 2, axis=0)
                signs[np.arange(len(owner)), order[owner, depth]] = np.resize(
                    [1.0, -1.0], len(owner)
                )
                chance = rough.log_probability(X[owner], signs)
                if greedy:
                    keep = 2 * np.arange(n) + chance.reshape(n, 2).argmax(axis=1)
                else:
                    if depth == p - 1:
                        np.maximum.at(floor, owner, chance)
                    keep = np.flatnonzero(chance >= floor[owner] + _SLACK)
                owner, signs, chance = owner[keep], signs[keep], chance[keep]
                if np.bincount(owner).max() > _MAX_CANDIDATES:
                    raise ValueError(
                        f"Over {_MAX_CANDIDATES:,} patterns of {p} labels are about as likely "
                        "as the best, so it cannot be found in good time and would mean little. "
                        "Use predict or sample_y."
                    )
            if greedy:
                floor, fallback = chance, signs
        owner, signs = np.r_[owner, np.arange(n)], np.vstack([signs, fallback])
        ranked = np.lexsort([-self.log_probability(X[owner], signs), owner])
        return signs[ranked[np.searchsorted(owner[ranked], np.arange(n))]]
