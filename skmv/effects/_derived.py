"""Any function of the coefficients, by the delta method or over the posterior draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from skmv._base._estimator import fit_of
from skmv._base._protocols import DrawnFit
from skmv._base._wrappers import design_model
from skmv._typing import Floats
from skmv.effects._estimates import Estimates
from skmv.effects._quantities import Quantities, check_size, coefficient_values

# Differences step by this share of a standard error, or of a smaller coefficient itself.
_STEP = 1e-3


def derived(model: Any, function: Callable[[pd.Series], Any]) -> Estimates:
    """Return a function of the coefficients, with its uncertainty.

    A classical fit's comes from the delta method, which is poor for a ratio whose denominator may
    be near zero. A Bayesian fit's comes from the function's value at every draw.

    Parameters
    ----------
    model : fitted estimator
        Anything with ``coef_table``.
    function : callable
        Takes a Series under the index of ``coef_table``, and returns a number or a Series.

    Returns
    -------
    Estimates
        Under the index of the function's result. A value that uses an aliased coefficient is NaN.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import MultivariateLinearRegression
    >>> from skmv.effects import derived
    >>> model = MultivariateLinearRegression().fit(*load_linnerud(return_X_y=True, as_frame=True))
    >>> ratio = derived(model, lambda coef: coef["Weight", "Situps"] / coef["Waist", "Situps"])
    >>> float(ratio.table()["estimate"].iloc[0].round(1))
    5.4
    """
    fit = fit_of(inner := design_model(model))
    if not callable(function):
        raise TypeError(f"function must take a Series of coefficients, but is {function!r}.")
    table, coefficients = inner.coef_table(), coefficient_values(fit)
    index = _read(function(table["estimate"].copy())).index
    check_size(len(index), len(coefficients))

    def evaluate(at: Floats) -> Floats:
        with np.errstate(all="ignore"):
            result = _read(function(pd.Series(at, table.index, copy=True)))
        if not result.index.equals(index):
            raise ValueError(
                "The labels of function's result change with the coefficients. Return the same "
                "labels in the same order each time, without sorting or filtering by value."
            )
        return result.to_numpy()

    values = np.array(list(map(evaluate, coefficients)))
    gradient = np.zeros((len(index), len(table)))
    if not isinstance(fit, DrawnFit):
        errors = table["std_error"].to_numpy()
        gradient = _gradient(evaluate, coefficients[0], errors)
        aliased = np.isnan(errors) & (coefficients[0] == 0)
        values[:, gradient[:, aliased].any(axis=1)] = np.nan
    undefined = ~np.isfinite(values).all(axis=0) | ~np.isfinite(gradient).all(axis=1)
    values[:, undefined], gradient[undefined] = np.nan, 0.0
    return Estimates(index, Quantities.of(fit, values.T, sparse.csr_array(gradient), []))


def _read(result: object) -> pd.Series:
    """Return the function's result under named labels."""
    if isinstance(result, pd.Series | dict) or np.ndim(result) == 1:  # type: ignore[arg-type]
        values = pd.Series(result)
    else:
        values = pd.Series([result], ["value"])
    if values.dtype.kind not in "biuf" or values.empty or values.index.has_duplicates:
        raise ValueError(
            "function must return a number, or a Series of numbers with distinct labels, not "
            f"{result!r}. For a frame, return its stack()."
        )
    names = values.index.names
    unnamed = ["quantity"] if len(names) == 1 else [f"level_{j}" for j in range(len(names))]
    named = [name or default for name, default in zip(names, unnamed, strict=True)]
    return (values if named == names else values.rename_axis(named)).astype(np.float64)


def _gradient(evaluate: Callable[[Floats], Floats], estimate: Floats, errors: Floats) -> Floats:
    """Return the (m, K) derivatives, by central differences with Richardson's extrapolation."""
    scale = np.where(errors > 0, errors, np.where(estimate == 0, 1.0, np.abs(estimate)))
    steps = _STEP * np.clip(np.abs(estimate), 1e-3 * scale, scale)
    steps = np.maximum(steps, 1e-7 * np.abs(estimate))
    columns = []
    for j, step in enumerate(steps):
        move = step * (np.arange(len(steps)) == j)
        with np.errstate(invalid="ignore"):
            near, far = (
                evaluate(estimate + s * move) - evaluate(estimate - s * move) for s in (1, 2)
            )
            columns.append((8 * near - far) / (12 * step))
    return np.column_stack(columns)
