"""Ids that were left in X, where they become factors with a level for each row or subject."""

from collections.abc import Callable, Sequence

import pandas as pd

from skmv._inputs._design import Design
from skmv._inputs._grouping import is_nested
from skmv._inputs._levels import Levels
from skmv._inputs._limits import MAX_ID_LEVELS, MAX_SMALL_LEVELS
from skmv._inputs._table import Table
from skmv._messages import warn

# A factor with more levels than this share of the rows is an id. Pairs of rows make a half.
_ID_SHARE = 0.75

# Levels are small if they have fewer rows on average.
_FEW_ROWS = 10

# With no more groups, a factor that tells them apart may be a treatment.
_FEW_GROUPS = 10


def _is_id(levels: Levels) -> bool:
    return len(levels.counts) > max(3, _ID_SHARE * sum(levels.counts))


def identifiers(design: Design) -> list[str]:
    """Describe the factors that have a level for nearly every row."""
    return [
        f"The factor {variable.source.label!r} has {len(levels.counts):,} levels in "
        f"{sum(levels.counts):,} rows, as an id has. It fits those rows exactly and takes the "
        "place of the real predictors, so the fit means nothing. Drop it from X, or leave it out "
        "of the formula."
        for variable in design.variables
        if (levels := variable.levels) and _is_id(levels)
    ]


def check_identifiers(
    design: Design,
    table: Table,
    is_named: Callable[[str], bool],
    groups: Sequence[str],
    least_squares: bool,
) -> None:
    """Refuse an id that no formula names, or warn of it, before any long work.

    ``groups`` are the columns whose groups the model allows for itself. A fit by ``least_squares``
    can afford the fixed effects of many small levels.
    """
    for variable in design.variables:
        if not (levels := variable.levels) or is_named(name := variable.source.columns[0]):
            continue
        count, n_rows = len(levels.counts), sum(levels.counts)
        start = f"The factor {name!r} has {count:,} levels in {n_rows:,} rows, as an id has"
        remedy = "Drop it from X. If you do want a coefficient for each, name it in a formula."
        for group in groups if count > _FEW_GROUPS else ():
            own, theirs = (pd.factorize(table.column(c))[0] for c in (name, group))
            if count == theirs.max() + 1 and is_nested(own, theirs):
                raise ValueError(
                    f"{start}. It labels the same groups as {group!r}, so its coefficients would "
                    f"take the place of every difference between them. {remedy}"
                )
        is_small = not least_squares and n_rows < _FEW_ROWS * count
        limit = MAX_ID_LEVELS if _is_id(levels) else MAX_SMALL_LEVELS if is_small else count
        if count > limit:
            raise ValueError(f"{start}, and the limit for such a factor is {limit:,}. {remedy}")
        if is_small and count > MAX_ID_LEVELS:
            warn(f"{start}, so the fit will be slow. {remedy}")
    for message in identifiers(design):
        warn(message)
