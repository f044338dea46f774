"""Plots of quantile lines."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmv._base._estimator import fit_of
from skmv._base._wrappers import unwrap
from skmv._inputs._columns import as_numbers, kind_of
from skmv._inputs._table import as_table, is_frame
from skmv._inputs._targets import target_values
from skmv._typing import Data
from skmv.plots._canvas import COLOURS, GREY, Axes, fitted_model, label, panels


def plot_quantiles(
    model: Any,
    X: Data,
    y: Data,
    feature: str | int,
    *,
    ax: Axes = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
    confidence_level: float = 0.95,
) -> Axes:
    """Plot quantile lines with their bands over the data, in a panel for each target.

    The other columns are held at their middle or most frequent value, while the points are
    the data as they are.

    Parameters
    ----------
    model : PolyaTreeQuantileRegressor or MixtureQuantileRegressor
        A fitted model.
    X, y : array-like or frame
        The data.
    feature : str or int
        The numeric column of X on the horizontal axis.
    ax : array of Axes, optional
        One for each target.
    quantiles : list of float, default=(0.1, 0.5, 0.9)
        The lines.
    confidence_level : float, default=0.95
        The level of each band.

    Returns
    -------
    ndarray of Axes
    """
    inner, _ = fitted_model(model, "predict_quantiles", "plot_quantiles")
    table = as_table(X)
    Y = target_values(fit_of(inner).schema.targets.align(y))
    name = table.resolve(feature, "feature")
    values = as_numbers(table.column(name))
    grid = np.linspace(values.min(), values.max(), 60)
    columns = {other: _typical(table.column(other), len(grid)) for other in table.names}
    frame = pd.DataFrame(columns | {name: grid})
    _, rows = unwrap(model, frame if is_frame(X) and table.named else frame.to_numpy())
    shape = (len(grid), Y.shape[1], -1)
    lines = inner.predict_quantiles(rows, quantiles).reshape(shape)
    lower, upper = np.reshape(
        inner.predict_quantile_interval(rows, quantiles, confidence_level), (2, *shape)
    )

    axes = panels(ax, Y.shape[1], (4.6, 3.8), n_columns=3)
    for k, (panel, target) in enumerate(zip(axes, inner.target_names_, strict=True)):
        panel.scatter(values, Y[:, k], s=12, color=GREY, alpha=0.5, linewidths=0)
        for j, level in enumerate(quantiles):
            colour = COLOURS[j % len(COLOURS)]
            panel.fill_between(
                grid, lower[:, k, j], upper[:, k, j], color=colour, alpha=0.2, linewidth=0
            )
            panel.plot(grid, lines[:, k, j], color=colour, label=f"{level:g}")
        panel.set(xlabel=label(name, 45), ylabel=label(target, 40))
    axes[0].legend(title="Quantile", fontsize="small", reverse=True)
    return axes


def _typical(column: pd.Series, count: int) -> pd.Series:
    """Repeat a value that the column has, so that it is valid as a number or as a level."""
    codes = pd.factorize(column, sort=kind_of(column) == "number")[0]
    wanted = (
        np.sort(codes)[len(codes) // 2]
        if kind_of(column) == "number"
        else np.bincount(codes + 1).argmax() - 1
    )
    return column.iloc[[int(np.argmax(codes == wanted))] * count].reset_index(drop=True)
