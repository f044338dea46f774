"""The rows that the sampler reads: reduced once, and in the order of their patterns of gaps."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from skmv._inputs._clusters import equal_clusters
from skmv._linalg._blocks import block_length
from skmv._linalg._triangular import triangle
from skmv._typing import Floats, Integers


class Level(NamedTuple):
    """A grouping factor's (q, n) varying design, and each row's group."""

    Z: Floats
    groups: Integers
    n_groups: int


class Cells(NamedTuple):
    """The combinations of a group and a pattern that have rows."""

    groups: Integers
    patterns: Integers


class Patterns(NamedTuple):
    """The S patterns of observed targets.

    Attributes
    ----------
    seen : ndarray of shape (p, S)
        1 where a pattern has a target, else 0.
    counts : ndarray of shape (S,)
        Its rows in the data.
    starts : ndarray of shape (S + 1,)
        Where its reduced rows begin.
    leftover : ndarray of shape (p, p, S)
        The cross-products of the part of y that the reduction took out.
    """

    seen: Floats
    counts: Floats
    starts: Integers
    leftover: Floats


@dataclass(frozen=True)
class ReducedRows:
    """The (P, n) fixed design, the (p, n) targets with 0 at the gaps, and the levels.

    Rows that share every label and a pattern are replaced by as many as the designs have
    independent columns, with the same cross-products.
    """

    X: Floats
    Y: Floats
    levels: list[Level]
    patterns: Patterns

    @classmethod
    def of(cls, X: Floats, Y: Floats, varying: list[tuple[Floats, Integers]]) -> Self:
        """Reduce (n, ·) matrices. ``varying`` has each level's design and groups."""
        bits = 2 ** np.arange(Y.shape[1])
        designs = [X, *(Z for Z, _ in varying)]
        codes, pattern = np.unique((~np.isnan(Y)) @ bits, return_inverse=True)
        seen = (codes[:, None] & bits) > 0
        keys = pd.DataFrame(dict(enumerate([pattern, *(groups for _, groups in varying)])))
        cells = keys.groupby(list(keys)).ngroup().to_numpy()
        rows, origins, leftover = _reduce(np.hstack(designs), np.nan_to_num(Y), cells, pattern)

        order = np.argsort(cells[origins], kind="stable")
        origins = origins[order]
        edges = np.cumsum([design.shape[1] for design in designs])
        X, *Zs, Y = np.split(np.ascontiguousarray(rows[order].T), edges)
        levels = [
            Level(Z, groups[origins].astype(np.uint32), int(groups.max()) + 1)
            for Z, (_, groups) in zip(Zs, varying, strict=True)
        ]
        starts = np.searchsorted(pattern[origins], np.arange(len(seen) + 1))
        counts = np.bincount(pattern).astype(np.float64)
        return cls(
            X, Y, levels, Patterns(seen.T.astype(float, order="C"), counts, starts, leftover)
        )

    def cells(self, groups: Integers) -> tuple[Cells, Integers]:
        """Return the cells of these groups, and each row's."""
        S = len(self.patterns.counts)
        starts = self.patterns.starts
        patterns = np.repeat(np.arange(S), np.diff(starts))
        keys, of_row = np.unique(S * groups.astype(np.intp) + patterns, return_inverse=True)
        return Cells(*np.array(divmod(keys, S), dtype=np.uint32)), of_row.astype(np.uint32)


def _reduce(
    V: Floats, Y: Floats, cells: Integers, pattern: Integers
) -> tuple[Floats, Integers, Floats]:
    """Return the reduced [V Y], a data row from the cell of each, and what is left of Y′Y."""
    _, sizes, axes = np.linalg.svd(triangle(V), full_matrices=False)
    axes = axes[sizes > 1e-10 * sizes.max(initial=0.0)]  # a varying column is often a fixed one too
    rank = len(axes)
    p = Y.shape[1]
    data = np.hstack([V @ axes.T, Y])
    kept = []
    origins = []
    leftover = np.zeros((pattern.max() + 1, p, p))
    for rows in equal_clusters(cells, 16 * block_length(data.shape[1])):
        own = data[rows]
        if rows.shape[1] > rank:
            own, rest = np.split(np.linalg.qr(own, mode="r"), [rank], axis=1)
            np.add.at(leftover, pattern[rows[:, 0]], rest[:, :, rank:].mT @ rest[:, :, rank:])
        kept.append(own.reshape(-1, data.shape[1]))
        origins.append(rows[:, :rank].ravel())
    data = np.vstack(kept)
    restored = np.hstack([data[:, :rank] @ axes, data[:, rank:]])
    return restored, np.concatenate(origins), leftover.transpose(1, 2, 0).copy()
