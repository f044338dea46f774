"""The numeric columns that take no more than two values, as an indicator does."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from skmv._inputs._columns import as_numbers, kind_of
from skmv._inputs._table import Table
from skmv._typing import Floats

#: The lowest and the highest value of each column that has no other.
TwoValues: TypeAlias = Mapping[str, tuple[float, float]]

# So many rows rule out nearly every continuous column.
_FIRST_ROWS = 16

_BLOCK_VALUES = 2**18


def two_values(
    table: Table, names: Sequence[str], read: Mapping[str, Floats], earlier: TwoValues | None
) -> TwoValues:
    """Find them among these columns, of which some have been ``read`` already.

    With ``earlier``, the rows follow those that gave it.
    """
    if earlier is not None:
        names = [name for name in names if name in earlier]
    if table.is_numeric_matrix:
        return _narrowed(table.values, {name: table.position(name) for name in names}, earlier)
    found: dict[str, tuple[float, float]] = {}
    for name in names:
        if (values := read.get(name)) is None:
            if kind_of(column := table.column(name)) != "number":
                continue
            values = as_numbers(column)
        if len(set(values[:_FIRST_ROWS].tolist())) <= 2:
            found |= _narrowed(values[:, None], {name: 0}, earlier)
    return found


def _narrowed(values: Floats, positions: Mapping[str, int], earlier: TwoValues | None) -> TwoValues:
    """Read blocks of an array or a sparse matrix, and drop each column at its third value."""
    names, columns = np.array([*positions], dtype=object), np.array([*positions.values()])
    ends = None if earlier is None else np.array([earlier[name] for name in names]).T
    start, length = 0, _FIRST_ROWS
    while len(names) and start < values.shape[0]:
        block = values[start : start + length][:, columns]
        block = np.asarray(block.toarray() if hasattr(block, "toarray") else block)
        low, high = block.min(axis=0), block.max(axis=0)
        if ends is None:
            ends = np.array([low, high], dtype=np.float64)
        low, high = np.minimum(low, ends[0]), np.maximum(high, ends[1])
        kept = np.all([((own == low) | (own == high)).all(axis=0) for own in (block, ends)], axis=0)
        names, columns, ends = names[kept], columns[kept], np.array([low[kept], high[kept]])
        start, length = start + length, max(256, _BLOCK_VALUES // max(1, len(names)))
    return {} if ends is None else dict(zip(names, map(tuple, ends.T.tolist()), strict=True))
