"""Signs in their row labels that X and y, which are paired by position, hold different rows."""

import numpy as np
import pandas as pd

from skmv._inputs._table import Table
from skmv._messages import listing, warn

# Unrelated numberings list this many shared labels in one order once in 8! times.
_ENOUGH_SHARED = 8


def check_paired(X: Table, y: Table) -> None:
    """Check that X and y can be paired row by row."""
    if X.n_rows != y.n_rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {X.n_rows} rows against {y.n_rows}. "
            "Pass one row of y for each row of X."
        )
    warn_of_other_rows(X.index, y.index, "y")


def warn_of_other_rows(index: pd.Index | None, other: pd.Index | None, name: str) -> None:
    """Warn if the labels of X and of the data called ``name`` plainly belong to different rows."""
    if index is None or other is None or index.nlevels != other.nlevels or index.equals(other):
        return
    shared = index.isin(other)
    if index.is_unique and shared.all():
        warn(
            f"X and {name} have the same row labels in different orders. Rows are paired by "
            f"position; to pair them by label, pass {name}.loc[X.index]."
        )
    elif shared.any() and _one_labelling(index, other):
        codes, _ = pd.factorize(index.append(other))
        if len(differ := np.flatnonzero(codes[: len(index)] != codes[len(index) :])):
            own, beside = (listing(labels[differ[:1]]) for labels in (index, other))
            warn(
                f"X and {name} seem to hold different rows: rows are paired by position, and "
                f"{len(differ):,} pairs differ in their labels, such as {own} and {beside}. Drop "
                "or filter rows in one frame, and take both from it. If the pairs are right, call "
                "reset_index(drop=True) on both."
            )


def _one_labelling(first: pd.Index, second: pd.Index) -> bool:
    """Tell whether two indexes that share labels must mean the same rows by them.

    Integers need not: one index may have been reset, and then cut into folds like the other.
    """
    if not (first.dtype.kind in "iu" and second.dtype.kind in "iu"):
        return True
    if first.hasnans or second.hasnans or not (first.is_unique or second.is_unique):
        return True
    if not (first.is_unique and second.is_unique):
        return False
    if _could_number(first, second) or _could_number(second, first):
        return False
    shared = first[first.isin(second)]
    enough = len(shared) >= min(_ENOUGH_SHARED, len(first) - 2)
    return enough and shared.equals(second[second.isin(first)])


def _could_number(numbers: pd.Index, labels: pd.Index) -> bool:
    """Tell whether ``numbers`` could count the rows that ``labels`` name.

    Either they run from 0, or they fall behind the labels by the rows that a filter removed.
    """
    if numbers.equals(pd.RangeIndex(len(numbers))):
        return True
    removed = (labels.to_numpy(np.int64) - numbers.to_numpy(np.int64))[numbers.argsort()]
    return bool(removed[0] >= 0 and (np.diff(removed) >= 0).all())
