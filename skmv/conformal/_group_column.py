"""The column that labels the groups, which the wrapped regressor sees only if it names it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np

from skmv._inputs._table import Table, as_table
from skmv._typing import Data
from skmv.shrinkage import ShrinkageRegressor

# The parameters by which an estimator, or a ColumnTransformer, names columns.
_NAMING = re.compile(r"(^|__)(formula|equations|random_slopes|passthrough|\w+_column)$")

# A formula's "." for every column.
_EVERY = re.compile(r"(?<![\w.`)\]])\.(?![\w.`])")


@dataclass(frozen=True)
class Withheld:
    """A column that is kept from the regressor, and its place among the ``width`` of ``fit``."""

    name: str
    position: int
    width: int
    named: bool

    @classmethod
    def of(cls, regressor: Any, X: Table, name: str, *, fitted: bool) -> Self | None:
        """Return None if the regressor is to see the column."""
        column = cls(name, X.position(name), len(X.names), X.named)
        if fitted and X.named and hasattr(regressor, "feature_names_in_"):
            return None if name in regressor.feature_names_in_ else column
        if fitted and hasattr(regressor, "n_features_in_"):
            return None if regressor.n_features_in_ == column.width else column
        references = list(_references(_parameters(regressor)))
        texts = [own for own in references if isinstance(own, str)]
        places = [own for own in references if not isinstance(own, str)]
        word = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.])")
        from_end, from_start = column.position - column.width, column.position
        if any(map(word.search, texts)) or from_start in places or from_end in places:
            return None
        formula = getattr(regressor, "formula", None)
        if not X.named and isinstance(formula, str) and not _EVERY.search(formula):
            return None  # it picks its own columns, by names that must not shift
        later = X.names[column.position + 1 :] if not X.named else ()
        shifted = any(re.search(rf"\b{own}\b", text) for own in later for text in texts)
        if shifted or not all(from_end < j < from_start for j in places):
            raise ValueError(
                f"The estimator names columns by position, and those shift when group_column "
                f"{name!r} is taken out of X. Pass a frame, and name the columns by their labels."
            )
        return column

    def without(self, X: Data) -> Data:
        """Return X without the column, which it need not have."""
        table = as_table(X)
        if self.named and table.named:
            kept = [j for j, name in enumerate(table.names) if name != self.name]
        elif len(table.names) == self.width:
            kept = [j for j in range(self.width) if j != self.position]
        else:
            return X
        return nw.to_native(table.select(kept).values, pass_through=True)


def inner_group_column(regressor: Any, X: Data) -> str | int | None:
    """Return the ``group_column`` of a ShrinkageRegressor inside, if it is a column of X."""
    if isinstance(regressor, ShrinkageRegressor):
        return regressor.group_column
    inner = (own for own in _parameters(regressor).values() if isinstance(own, ShrinkageRegressor))
    names = [own.group_column for own in inner if isinstance(own.group_column, str)]
    return next((name for name in names if name in list(getattr(X, "columns", ()))), None)


def _parameters(regressor: Any) -> dict[str, Any]:
    return regressor.get_params() if hasattr(regressor, "get_params") else {}


def _references(parameters: Mapping[str, Any]) -> Iterator[str | int]:
    """Yield the formulas, names and positions of columns among some parameters."""
    for key, value in parameters.items():
        if _NAMING.search(key):
            yield from _flattened(value)
        elif key.endswith("transformers") and isinstance(value, list):
            yield from _flattened([columns for _, _, columns in value])
        elif key.endswith(("param_grid", "param_distributions")):
            for grid in [value] if isinstance(value, Mapping) else value:
                yield from _references(grid)


def _flattened(value: Any) -> Iterator[str | int]:
    if isinstance(value, str | int | np.integer) and not isinstance(value, bool):
        yield value if isinstance(value, str) else int(value)
    elif isinstance(value, slice):
        last = value.stop - 1 if isinstance(value.stop, int) else value.stop
        yield from _flattened([value.start, last])
    elif isinstance(value, Mapping):
        yield from _flattened([*value.values()])
    elif np.iterable(value):
        for own in value:
            yield from _flattened(own)
