"""Small stand-ins for long columns, which merge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from skmv._inputs._columns import count_values
from skmv._inputs._levels import Levels
from skmv._inputs._limits import MAX_COLUMNS
from skmv._typing import Integers

#: A tally keeps this many values: more than any factor may have.
MAX_TALLIED = 10 * MAX_COLUMNS

_SAMPLE_ROWS = 32


@dataclass(frozen=True)
class Tally:
    """A column's distinct values, and the rows at each.

    Attributes
    ----------
    values : Series
        In order of appearance, each under the label of its first row.
    repeats : ndarray
        The rows that each stands for.
    sorted_categories : bool
        Whether every partition is a Categorical that lists its categories in sorted order.
    """

    values: pd.Series
    repeats: Integers
    sorted_categories: bool

    @classmethod
    def of(cls, column: pd.Series, repeats: Integers | None = None) -> Self:
        """Count the values, without the gaps."""
        codes, _, counts = count_values(column, repeats)
        # Codes are given in order of appearance, so each first row raises their maximum.
        first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
        is_sorted = _is_categorical(column) and column.cat.categories.is_monotonic_increasing
        return cls(_detached(column.iloc[first[:MAX_TALLIED]]), counts[:MAX_TALLIED], is_sorted)

    def merge(self, other: Self) -> Self:
        """Return the tally of these rows followed by the other's."""
        values = _concatenate(self.values, other.values)
        merged = self.of(values, np.concatenate([self.repeats, other.repeats]))
        return replace(merged, sorted_categories=self.sorted_categories and other.sorted_categories)

    def levels(self) -> Levels:
        """Return the column's levels.

        Where Dask's categories are unknown, each partition sorts its own. They are then sorted
        as a whole, so that the reference level does not depend on the partitioning.
        """
        values = self.values
        if self.sorted_categories:
            values = values.cat.reorder_categories(values.cat.categories.sort_values())
        return Levels.of(values, self.repeats)


@dataclass(frozen=True)
class Sample:
    """A few rows of some columns: the first distinct ones, and the extremes of the numbers."""

    columns: list[pd.Series]

    @classmethod
    def of(cls, columns: Sequence[pd.Series]) -> Self:
        """Pick the rows, from columns without gaps."""
        head = pd.DataFrame({j: c.array[: 8 * _SAMPLE_ROWS] for j, c in enumerate(columns)})
        rows = set(np.flatnonzero(~head.duplicated())[:_SAMPLE_ROWS].tolist())
        for column in columns:
            if column.dtype.kind in "iuf":
                rows |= {int(column.argmin()), int(column.argmax())}
        return cls([_detached(column.iloc[sorted(rows)]) for column in columns])

    def merge(self, other: Self) -> Self:
        """Return a sample of the rows of both."""
        return self.of(list(map(_concatenate, self.columns, other.columns)))


def _detached(column: pd.Series) -> pd.Series:
    """Drop the labels of other rows, which a MultiIndex keeps after a selection."""
    if isinstance(column.index, pd.MultiIndex):
        return column.set_axis(column.index.remove_unused_levels())
    return column


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _concatenate(first: pd.Series, second: pd.Series) -> pd.Series:
    """Join columns as Dask does, with categories in order of appearance."""
    if _is_categorical(first) and _is_categorical(second):
        categories = first.cat.categories.union(second.cat.categories, sort=False)
        first, second = (part.cat.set_categories(categories) for part in (first, second))
    return pd.concat([part for part in (first, second) if len(part)] or [first])
