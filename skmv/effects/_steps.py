"""Numeric expressions that jump, such as ``np.where(age > 50, 1, 0)``. A slope misses the jump."""

import numpy as np
import pandas as pd

from skmv._inputs._variables import Variable
from skmv._messages import silenced
from skmv._typing import Floats, Integers
from skmv.effects._predictors import Predictors

# A central difference steps by this share of the covariate's spread, or of a value near zero.
_STEP = 1e-5

# The search for a jump halves so many intervals so often. A rise that keeps this share of the
# variable's range to the end is a jump.
_N_INTERVALS, _N_HALVINGS, _LEAST_JUMP = 1024, 100, 1e-7


def difference_steps(x: Floats) -> Floats:
    """Return the step of a central difference at each value."""
    spread = np.abs(x - np.median(x)).mean() or abs(x[0]) or 1.0
    # A logarithm bends over a distance like x itself, however wide the column is.
    step = np.clip(_STEP * np.where(x == 0, spread, np.abs(x)), 1e-11 * spread, _STEP * spread)
    return np.maximum(step, 1e3 * np.spacing(np.abs(x)))


def _values_at(
    predictors: Predictors, variable: Variable, name: str, rows: Integers, x: Floats
) -> Floats:
    """Return the variable's (columns, n) values, with the covariate set to x in these rows."""
    with silenced():
        return variable.numbers(
            predictors.at_rows(rows).with_column(variable.source.columns, name, x)
        )


def step_levels(predictors: Predictors, name: str) -> pd.Series | None:
    """Return a value of a covariate on each side of a single step, if it enters only so."""
    variable, *others = predictors.readers[name]
    source = variable.source
    if others or source.code is None or len(source.columns) > 1 or len(variable.suffixes) > 1:
        return None
    x, rows = np.unique(predictors.numbers(name), return_index=True)
    levels, first = np.unique(_values_at(predictors, variable, name, rows, x)[0], return_index=True)
    if len(levels) != 2:
        return None
    for step in (difference_steps(x), -difference_steps(x)):
        near, far = (_values_at(predictors, variable, name, rows, x + k * step) for k in (1, 2))
        if not np.array_equal(near, far, equal_nan=True):
            return None
    return pd.Series(x[first], [f"{level + 0.0:.12g}" for level in levels], name=name)


def find_jump(predictors: Predictors, variable: Variable, name: str) -> float | None:
    """Return a value within the covariate's range at which the variable jumps, by bisection."""
    x, n = predictors.numbers(name), predictors.table.n_rows
    # Where other columns take part, the jump's place and size can differ from row to row.
    n_rows = 1 if len(variable.source.columns) == 1 else min(n, 64)
    n_intervals = max(_N_INTERVALS // n_rows, 128)
    edges = np.unique(np.quantile(x, np.linspace(0, 1, n_intervals + 1), method="nearest"))
    if len(edges) < 2:
        return None
    rows = np.repeat(np.linspace(0, n - 1, n_rows).astype(np.intp), len(edges) - 1)
    low, high = np.tile(edges[:-1], n_rows), np.tile(edges[1:], n_rows)
    at_rows = _values_at(predictors, variable, name, np.arange(n), x)
    size = np.ptp(at_rows, axis=1, keepdims=True)

    def at(points: Floats) -> Floats:
        values = _values_at(predictors, variable, name, np.tile(rows, 3), points)
        return np.where(np.isfinite(values), values, np.nan) / np.where(size > 0, size, np.inf)

    least = max(_LEAST_JUMP, 1e3 * np.spacing(np.abs(x).max()) / np.ptp(x))
    for _ in range(_N_HALVINGS):
        middle = (low + high) / 2
        values = at(np.r_[low, middle, high]).reshape(len(size), 3, -1)
        left, right = np.abs(np.diff(values, axis=1)).max(axis=0)
        low, high = np.where(left > right, low, middle), np.where(left > right, middle, high)
        if not (steep := np.maximum(left, right) > least).any():
            return None
        rows, low, high = rows[steep], low[steep], high[steep]
    return float(high[0])
