"""Axes, colours and labels that all plots share."""

import math
import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from skmv._base._wrappers import unwrap
from skmv._typing import Data, Floats

#: matplotlib's axes, or an array of them. matplotlib is optional, so it is not named here.
Axes: TypeAlias = Any

#: Okabe and Ito's palette, which colour-blind readers can tell apart, without its yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED = COLOURS[:2]
GREY = "#777777"

_JOINTS = re.compile(r"(?<=[:_/,-])|(?=[\[(])")


def _new_figure(width: float, height: float) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "skmv.plots needs matplotlib. Install the extra skmv[plot], or matplotlib itself."
        ) from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def one_axes(ax: Axes, size: tuple[float, float] = (6.4, 4.8)) -> Axes:
    """Return the user's axes, or those of a new figure."""
    return _new_figure(*size).add_subplot() if ax is None else panels(ax, 1)[0]


def panels(
    ax: Axes,
    count: int,
    size: tuple[float, float] = (3.4, 3.0),
    n_columns: int = 4,
    margin: float = 0.0,
) -> Axes:
    """Return a flat array of ``count`` axes: the user's, or a new grid of panels of this size."""
    if ax is not None:
        axes = np.ravel(np.asarray(ax, dtype=object))
        if len(axes) < count or not all(hasattr(one, "plot") for one in axes):
            raise ValueError(
                f"This plot has {count} panel(s), so ax must hold that many matplotlib axes. Pass "
                f"the axes of plt.subplots(1, {count}), or leave ax out."
            )
        return axes[:count]
    n_rows = math.ceil(count / n_columns)
    n_columns = math.ceil(count / n_rows)
    figure = _new_figure(margin + size[0] * n_columns, size[1] * n_rows)
    return np.array([figure.add_subplot(n_rows, n_columns, j + 1) for j in range(count)])


def label(name: object, width: int = 30) -> str:
    """Return a user's name as text to draw: wrapped, and never read as mathematics.

    Lines break at spaces, else at the joints of a name such as ``a[T.b]:c_d``, and inside a word
    only if it is wider than two lines.
    """
    lines = [""]
    for word in re.findall(r"\S+\s*", str(name)):
        for piece in [word] if len(word.rstrip()) <= width else _JOINTS.split(word):
            for part in re.findall(f".{{1,{2 * width}}}", piece, re.DOTALL):
                if lines[-1] and len((lines[-1] + part).rstrip()) > width:
                    lines.append("")
                lines[-1] += re.sub(r"\s", " ", part)
    wrapped = "\n".join(line.rstrip() for line in lines)
    return wrapped.replace("$", r"\$")


def fitted_model(model: Any, needs: str, plot: str, X: Data = None) -> tuple[Any, Data]:
    """Return the model inside any wrappers, and X as it reaches that model."""
    if isinstance(model, BaseEstimator):
        check_is_fitted(model)
    model, X = unwrap(model, X)
    if not hasattr(model, needs):
        raise TypeError(f"{plot} does not apply to a {type(model).__name__}. See help({plot}).")
    return model, X


def draw_intervals(
    ax: Axes, table: Any, height: Any, marker_size: float = 5, zero: bool = True
) -> None:
    """Draw each row's estimate and interval at its height, against a line at ``zero``."""
    if zero:
        ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(height, table["lower"], table["upper"], color=BLUE, linewidth=marker_size / 3)
    ax.plot(table["estimate"].to_numpy(), height, "o", color=BLUE, markersize=marker_size)
    ax.locator_params(axis="x", nbins=5)


def draw_groups(ax: Axes, means: Mapping[str, Floats]) -> None:
    """Mark each group's mean, and name it unless there are too many to read."""
    if means:
        ax.scatter(*np.transpose(list(means.values())), color="black", s=18, zorder=3)
    # Neighbours in height take opposite sides, so that the names of close groups stay apart.
    for j, name in enumerate(sorted(means, key=lambda name: means[name][1]) * (len(means) <= 12)):
        side = {"xytext": (3, 4), "va": "bottom"} if j % 2 else {"xytext": (3, -4), "va": "top"}
        ax.annotate(label(name), means[name], textcoords="offset points", fontsize="small", **side)
