"""Reading yes/no targets as signs: +1, −1, or 0 at a gap."""

import numpy as np
import pandas as pd

from skmv._inputs._columns import as_numbers, first_offender, kind_of, refuse_gaps, refuse_misread
from skmv._inputs._table import Table
from skmv._messages import listing
from skmv._typing import Floats


def read_classes(column: pd.Series) -> np.ndarray:
    """Return the two classes of a single target, in sorted order."""
    refuse_gaps(column, "With a single label such a row says nothing: drop it.")
    if kind_of(column) == "number":
        values = as_numbers(column)
        if (fractional := values != np.round(values)).any() and len(np.unique(values)) > 2:
            raise ValueError(
                f"Unknown label type: y is continuous, with {first_offender(column, fractional)}. "
                "Use a regressor, or cut y at a threshold."
            )
    present = np.array(
        sorted(column.unique().tolist(), key=None if kind_of(column) != "text" else str)
    )
    classes = present.astype(object) if present.dtype.kind == "U" else present
    if len(classes) == 1 and classes[0] in (0, 1):
        return np.array([0, 1], dtype=classes.dtype)
    if len(classes) != 2:
        raise ValueError(
            f"Only binary classification is supported. The target {column.name!r} has "
            f"{len(classes)} class(es): {listing(classes)}. Give it two, or pass one 0/1 column "
            "for each label."
        )
    return classes


def reversed_orders(table: Table, classes: np.ndarray) -> list[str]:
    """Describe the ordered Categoricals whose higher level is not the positive one of (p, 2)."""
    cautions = []
    for name, (no, yes) in zip(table.names, classes.tolist(), strict=True):
        dtype = table.column(name).dtype
        order = list(dtype.categories) if getattr(dtype, "ordered", False) else []
        if no in order and yes in order and order.index(yes) < order.index(no):
            cautions.append(
                f"The label {name!r} is ordered {yes!r} < {no!r}, but classes are sorted as in "
                f"scikit-learn. So the model is of {yes!r}, and each coefficient has the sign "
                f"opposite to that order. To model {no!r}, pass y == {no!r}."
            )
    return cautions


def single_signs(column: pd.Series, classes: np.ndarray) -> Floats:
    """Return the (n, 1) signs of a single target."""
    no, yes = (column.eq(c).to_numpy(dtype=bool, na_value=False) for c in classes)
    if (other := ~(no | yes | column.isna().to_numpy())).any():
        raise ValueError(
            f"y has {first_offender(column, other)}, but the classes are {listing(classes)}."
        )
    return (yes * 1.0 - no)[:, None]


def multiple_signs(table: Table) -> Floats:
    """Return the (n, p) signs of columns that hold 0, 1, booleans or NaN."""
    signs = np.empty((table.n_rows, len(table.names)))
    for j, name in enumerate(table.names):
        column = table.column(name)
        refuse_misread(column, factor=False)
        no, yes = (
            column.astype(object if column.dtype.kind == "b" else column.dtype).isin([c])
            for c in (0, 1)
        )
        if (other := ~(no | yes | column.isna()).to_numpy()).any():
            recoded = (
                " cross_val_predict(method='predict_proba') recodes NaN as 2 before fit; with gaps "
                "in y, loop over the folds yourself."
            )
            raise ValueError(
                f"Labels must be 0, 1, booleans or NaN, but column {name!r} of y has "
                f"{first_offender(column, other)}. Recode it."
                + recoded
                * bool(column[other].isin([2]).all())
            )
        signs[:, j] = yes.to_numpy(dtype=float) - no.to_numpy(dtype=float)
    return signs
