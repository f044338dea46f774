"""Draws of the groups' effects, which are made again on request when they are too many to keep."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from skmv._mcmc._chains import MAX_BYTES
from skmv._typing import Floats

_KEPT_BYTES = 2e7


@dataclass(frozen=True)
class GroupEffects:
    """Stands for a (chain, draw, group, coefficient) array.

    Given the other parameters a group's effects are normal. Each block of groups has its own
    seed, so its draws are the same whenever they are asked for.

    Attributes
    ----------
    R, C : ndarray
        The reduced data, as in ``Reduced``.
    coef, lower, sigma : ndarray
        The pooled draws of β, L and σ on the sampler's scale.
    to_raw : ndarray of shape (q, q)
        Turns effects on that scale into the user's.
    kept : ndarray of shape (draw, group, coefficient) or None
        The draws themselves, if they are few.
    """

    shape: tuple[int, int, int, int]
    seed: int
    R: Floats
    C: Floats
    coef: Floats
    lower: Floats
    sigma: Floats
    to_raw: Floats
    kept: Floats | None = None

    def kept_if_small(self) -> Self:
        """Make the draws once and for all, if they take little room."""
        if 8 * np.prod(self.shape) > _KEPT_BYTES:
            return self
        return replace(self, kept=np.concatenate(np.asarray(self)))

    @property
    def block_size(self) -> int:
        """Groups in a block."""
        return self.R.shape[3]

    def block(self, index: int) -> Floats:
        """Return the (draw, group, coefficient) effects of one block."""
        start = index * self.block_size
        if self.kept is not None:
            return self.kept[:, start : start + self.block_size]
        from skmv.hierarchical._collapsed import draw_effects

        white = np.empty((len(self.sigma), self.shape[3], self.block_size))
        arrays = (self.R[index], self.C[index], self.coef, self.lower, self.sigma)
        R, C, coef, lower, sigma = (np.require(array, requirements=["C", "W"]) for array in arrays)
        draw_effects(np.random.default_rng([self.seed, index]), R, C, coef, lower, sigma, white)
        return (self.to_raw @ self.lower @ white).transpose(0, 2, 1)[:, : self.shape[2] - start]

    def blocks(self) -> Iterator[Floats]:
        """Yield every block in order."""
        return map(self.block, range(len(self.R)))

    def mean(self) -> Floats:
        """Return the (group, coefficient) posterior means."""
        return np.concatenate([block.mean(axis=0) for block in self.blocks()] or [np.empty((0, 0))])

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        if self.kept is not None:
            return self.kept.reshape(self.shape)
        if 8 * np.prod(self.shape) > MAX_BYTES:
            raise ValueError(
                f"The draws of {self.shape[2]:,} groups' effects would take over "
                f"{MAX_BYTES / 1e9:g} GB. Use group_table and group_effects_, or fewer draws."
            )
        draws = np.empty((len(self.sigma), *self.shape[2:]))
        for index, block in enumerate(self.blocks()):
            draws[:, index * self.block_size : (index + 1) * self.block_size] = block
        return draws.reshape(self.shape)
