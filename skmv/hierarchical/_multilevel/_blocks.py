"""The blocks of effects that are drawn together: chains of nested levels under the fixed effects.

A level's columns V are its own, those of each level above it in the chain, and the root's. The root
has the fixed design. It also takes in any small level in which the chain's leaf is almost nested,
since the two would otherwise hold each other still.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from skmv._inputs._grouping import is_nested, parents_of
from skmv._typing import Floats, Integers
from skmv.hierarchical._multilevel._rows import Cells, Level, ReducedRows

# A leaf is almost nested in a level if this share of rows lie in their group's commonest group of
# that. The root takes in at most so many effects, and at most so many multiplications for a sweep.
_ALMOST_NESTED, _MAX_GUESTS, _MAX_WORK = 0.9, 400, 3e8


@dataclass(frozen=True)
class Stage:
    """A level within a block.

    Attributes
    ----------
    level : int
        Which.
    cells, cell_of_row : Cells and ndarray
        Its cells.
    products : ndarray of shape (columns of V, q, cell)
        V′Z.
    parents : list of ndarray
        Each group's group at each later stage.
    """

    level: int
    cells: Cells
    cell_of_row: Integers
    products: Floats
    parents: list[Integers]


@dataclass(frozen=True)
class Block:
    """Stages from the leaf upwards, the levels in the root, and the root's V′V by pattern."""

    stages: list[Stage]
    guests: list[int]
    root_cells: Cells
    root_products: Floats


def find_blocks(rows: ReducedRows, groups: list[Integers]) -> list[Block]:
    """Return a block for each longest chain. ``groups`` are the data's, outer levels first."""
    above = [{j for j in range(i) if is_nested(own, groups[j])} for i, own in enumerate(groups)]

    def chains(level: int) -> Iterator[list[int]]:
        nearest = above[level].difference(*(above[j] for j in above[level]))
        yield from ([level, *rest] for j in sorted(nearest) for rest in chains(j))
        if not nearest:
            yield [level]

    leaves = sorted(set(range(len(groups))).difference(*above))
    return [
        _block(rows, groups, chain, _guests(rows, groups, leaf, above[leaf]))
        for leaf in leaves
        for chain in chains(leaf)
    ]


def _guests(rows: ReducedRows, groups: list[Integers], leaf: int, above: set[int]) -> list[int]:
    sizes = [len(rows.Y) * len(own.Z) * own.n_groups for own in rows.levels]
    guests: list[int] = []
    for j, other in enumerate(groups):
        width = sizes[j] + sum(sizes[k] for k in guests)
        is_small = width <= _MAX_GUESTS and sizes[leaf] * width**2 <= _MAX_WORK
        if j != leaf and j not in above and other.max() <= groups[leaf].max() and is_small:
            table = sparse.csr_array((np.ones(len(other)), (groups[leaf], other)))
            if table.max(axis=1).sum() > _ALMOST_NESTED * len(other):
                guests.append(j)
    return guests


def _block(rows: ReducedRows, groups: list[Integers], chain: list[int], guests: list[int]) -> Block:
    root = [sparse.csr_array(rows.X.T), *(_for_each_group(rows.levels[j]) for j in guests)]
    stages = []
    for at, j in enumerate(chain):
        own = [sparse.csr_array(rows.levels[k].Z.T) for k in chain[at:]]
        V = sparse.hstack(own + root, "csr")
        cells, of_row = rows.cells(rows.levels[j].groups)
        products = np.empty((V.shape[1], len(rows.levels[j].Z), len(cells.groups)))
        for a, z in enumerate(rows.levels[j].Z):
            products[:, a] = (sparse.csr_array((z, (of_row, np.arange(len(z))))) @ V).toarray().T
        parents = [parents_of(groups[j], groups[k]).astype(np.uint32) for k in chain[at + 1 :]]
        stages.append(Stage(j, cells, of_row, products, parents))

    V = sparse.hstack(root, "csr")
    cells, _ = rows.cells(np.zeros(rows.X.shape[1], dtype=np.intp))
    parts = (V[rows.patterns.starts[s] : rows.patterns.starts[s + 1]] for s in cells.patterns)
    products = np.empty((V.shape[1], V.shape[1], len(cells.patterns)))
    for s, part in enumerate(parts):
        products[:, :, s] = (part.T @ part).toarray()
    return Block(stages, guests, cells, products)


def _for_each_group(level: Level) -> sparse.csr_array:
    """Return a level's design with columns of its own for each group."""
    q, n = level.Z.shape
    columns = q * level.groups.astype(np.intp) + np.arange(q)[:, None]
    entries = level.Z.ravel(), (np.tile(np.arange(n), q), columns.ravel())
    return sparse.csr_array(entries, shape=(n, q * level.n_groups))
