"""The folds from which a fit takes its errors on new rows, and the groups that they keep whole."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, PredefinedSplit, check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from skmv._arguments import check_count
from skmv._inputs._clusters import read_labels
from skmv._inputs._grouping import is_nested
from skmv._inputs._table import Table
from skmv._typing import Data, Floats, Integers

#: The training rows and the test rows of each fold.
Folds: TypeAlias = list[tuple[Integers, Integers]]


def read_groups(groups: Data, n_rows: int, X: Table | None, column: str | None) -> Integers | None:
    """Return the number of each row's group, from ``groups`` or from a column of X.

    Of both, the coarser is taken, which keeps the groups of each whole.
    """
    found = [] if groups is None else [_passed_groups(groups, n_rows)]
    if X is not None and column is not None:
        read_labels(X, column, "group")
        found.append(pd.factorize(X.column(column).to_numpy(), sort=True)[0])
    if not found:
        return None
    coarser, finer = min(found, key=np.max), max(reversed(found), key=np.max)
    if not is_nested(finer, coarser):
        raise ValueError(
            f"groups and group_column={column!r} cross one another, so no folds can keep both "
            "whole. Give one of them. Under metadata routing, set_fit_request(groups=False) "
            "leaves groups to the outer folds."
        )
    if not coarser.any():
        raise ValueError(
            "All rows lie in one group, so the errors on a new group cannot be measured. Fit on "
            "several groups, or leave out groups and group_column to predict within this one."
        )
    return coarser


def _passed_groups(groups: Data, n_rows: int) -> Integers:
    labels = np.ravel(groups)
    if len(labels) != n_rows:
        raise ValueError(
            f"groups has {len(labels):,} labels, and X has {n_rows:,} rows. Pass a label for each "
            "row, or name a column of X as group_column."
        )
    if pd.isna(labels).any() or (labels.dtype.kind == "f" and (labels % 1 != 0).any()):
        raise ValueError(
            "groups must label the rows, and has fractions or missing values. This estimator takes "
            "no weights. Pass whole numbers or text."
        )
    return pd.factorize(labels, sort=True)[0]


def read_folds(
    cv: Any, X: Data, Y: Floats, groups: Integers | None = None, labels: Data = None
) -> Folds:
    """Split the rows so that each is tested once, and a group's rows together.

    A number of folds shuffles the rows, always in the same way, since they may come sorted. A
    splitter is given the groups' ``labels``, or else their numbers.
    """
    if not isinstance(cv, str) and (hasattr(cv, "split") or isinstance(cv, Iterable)):
        splitter = check_cv(cv)
    elif groups is None:
        splitter = KFold(check_count("cv", cv, 2), shuffle=True, random_state=0)
    else:
        count = min(check_count("cv", cv, 2), int(groups.max()) + 1)
        splitter = GroupKFold(count, shuffle=True, random_state=0)
    if groups is None and get_routing_for_object(splitter).consumes("split", ["groups"]):
        raise ValueError(
            f"cv={type(cv).__name__} needs groups, and fit received none. A search keeps its "
            "groups to itself by default. Put the labels in X, and name them as group_column."
        )
    if groups is not None and isinstance(splitter, KFold | LeaveOneOut):
        held_out = (np.isin(groups, test) for _, test in splitter.split(np.unique(groups)))
        folds = [(np.flatnonzero(~own), np.flatnonzero(own)) for own in held_out]
    else:
        labels, rows = groups if labels is None else labels, np.arange(len(Y))
        splits = splitter.split(X, Y, None if isinstance(splitter, PredefinedSplit) else labels)
        try:
            folds = [(rows[np.asarray(a)], rows[np.asarray(b)]) for a, b in splits]
        except IndexError as error:
            raise ValueError(
                f"The splits of cv must hold positions among the {len(Y):,} rows, or a mask of "
                "them. Inside a search, which fits fewer rows, pass a splitter."
            ) from error
    if not folds:
        raise ValueError(
            "cv gave no splits. A generator serves one fit only, so pass list(splits) to refit."
        )
    tested = np.bincount(np.concatenate([test for _, test in folds]), minlength=len(Y))
    if len(folds) < 2 or (tested != 1).any():
        raise ValueError(
            "cv must hold out every row exactly once, in two folds or more. Pass a number of "
            "folds, or a splitter such as KFold or GroupKFold."
        )
    if groups is not None and any(np.isin(groups[a], groups[b]).any() for a, b in folds):
        raise ValueError(
            "cv puts the rows of one group in different folds, so its errors are not those of a "
            "new group. Pass a number of folds, or a splitter such as GroupKFold."
        )
    return folds
