"""The folds from which a fit takes its errors on new rows."""

from typing import Any, TypeAlias

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, check_cv

from skmv._arguments import check_count
from skmv._typing import Data, Floats, Integers

#: The training rows and the test rows of each fold.
Folds: TypeAlias = list[tuple[Integers, Integers]]


def read_folds(cv: Any, X: Data, Y: Floats, groups: Data = None) -> Folds:
    """Split the rows so that each is tested once.

    A number of folds shuffles the rows, always in the same way, since they may come sorted.
    """
    if np.asarray(groups).dtype.kind == "f" and (np.asarray(groups) % 1 != 0).any():
        raise ValueError(
            "groups must label the rows, and has fractions or gaps. This estimator takes no "
            "weights. Pass whole numbers or text."
        )
    if hasattr(cv, "get_n_splits") or isinstance(cv, list | tuple):
        splitter = check_cv(cv)
    else:
        kind = KFold if groups is None else GroupKFold
        splitter = kind(check_count("cv", cv, 2), shuffle=True, random_state=0)
    folds = [(np.asarray(a), np.asarray(b)) for a, b in splitter.split(X, Y, groups)]
    tested = np.bincount(np.concatenate([test for _, test in folds]), minlength=len(Y))
    if len(folds) < 2 or (tested != 1).any():
        raise ValueError(
            "cv must hold out every row exactly once, in two folds or more. Pass a number of "
            "folds, or a splitter such as KFold or GroupKFold."
        )
    return folds
