"""Systems in which one equation's target is a regressor in another."""

from itertools import compress

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from skmv._inputs._schema import Schema
from skmv._linalg._mixtures import evenly
from skmv._linalg._triangular import column_norms
from skmv._messages import listing
from skmv._typing import Booleans, Floats, Rows

# Rows that show whether a column repeats a continuous target.
_ENOUGH_ROWS = 1000


def targets_as_regressors(schema: Schema, X: Rows, Y: Floats, discrete: bool) -> Booleans:
    """Flag (i, j) where equation j has a column that repeats target i, and equation i has not.

    Values decide and not names, since a lagged target may stand in X under the same name.
    """
    equations = schema.equations
    found = np.zeros((len(equations), len(equations)), dtype=bool)
    for i, (own, y) in enumerate(zip(equations, Y.T, strict=True)):
        if len(others := np.setdiff1d(np.concatenate(equations), [0, *own])):
            seen = np.flatnonzero(~np.isnan(y))
            rows = seen if discrete else evenly(seen, _ENOUGH_ROWS)
            copies = others[(_codes if discrete else _rescales)(X[rows][:, others - 1], y[rows])]
            found[i] = [np.isin(copies, equation).any() for equation in equations]
    return found


def _codes(columns: Floats, y: Floats) -> Booleans:
    """Flag the columns that vary between the levels of y, and not within them."""
    by_level = pd.DataFrame(columns).groupby(y)
    low, high = by_level.min(), by_level.max()
    return ((low == high).all() & (low.nunique() > 1)).to_numpy()


def _rescales(columns: Floats, y: Floats) -> Booleans:
    """Flag the columns that are y, in any units."""
    columns, y = columns - columns.mean(axis=0), y - y.mean()
    return np.abs(y @ columns) > (1 - 1e-9) * np.linalg.norm(y) * column_norms(columns)


def why_circular(schema: Schema, as_regressors: Booleans) -> str | None:
    """Describe targets that are regressors of each other, directly or through others."""
    _, circles = connected_components(as_regressors, connection="strong")
    if not (names := list(compress(schema.targets.names, np.bincount(circles)[circles] > 1))):
        return None
    return (
        f"The targets {listing(names)} are regressors in each other's equations. This model has "
        "no likelihood for simultaneous equations, so its estimates mean nothing. Take one "
        "of those regressors out, so that the equations can be put in an order."
    )
