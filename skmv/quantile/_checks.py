"""Signs that the data do not suit the model."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from skmv._typing import Floats

CHECKED_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])

_HEAVY_TIES, _FALSE_ALARMS, _LEAST_DEPARTURE, _LEAST_ROWS = 0.15, 0.005, 0.04, 20


def ties(name: str, values: Floats, jittered: bool) -> str | None:
    """Describe a target whose values are tied too heavily for a continuous model."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 2:
        return (
            f"The target {name!r} has two values, so its quantiles mean little. Use "
            "MultivariateProbitClassifier."
        )
    if not jittered and counts.max() > max(_HEAVY_TIES * len(values), 4):
        return (
            f"{counts.max() / len(values):.0%} of the target {name!r} equals "
            f"{distinct[counts.argmax()]:g}, and such ties can pull slopes to zero. If they come "
            "from rounding, set jitter to its step."
        )
    return None


def misfit(X: Floats, below: Floats, columns: Sequence[str], targets: Sequence[str]) -> str | None:
    """Describe where the share of rows under a fitted quantile is most clearly off, if it is.

    ``below`` (row, target, level) tells which rows lie under each of ``CHECKED_LEVELS``.
    """
    found, variance = [], CHECKED_LEVELS * (1 - CHECKED_LEVELS)
    for name, rows, where in _ranges(X, columns):
        shares = below[rows].mean(axis=0)
        departure = np.abs(shares - CHECKED_LEVELS)
        z = departure / np.sqrt(variance / rows.sum()) * (departure > _LEAST_DEPARTURE)
        k, level = np.unravel_index(z.argmax(), z.shape)
        found.append((z.max(), name, where, targets[k], CHECKED_LEVELS[level], shares[k, level]))
    if not found or max(found)[0] < -special.ndtri(
        _FALSE_ALARMS / (2 * len(found) * below[0].size)
    ):
        return None
    _, name, where, target, quantile, share = max(found)
    return (
        f"Where {name!r} is {where}, {share:.0%} of {target!r} lies under its fitted {quantile:g} "
        "quantile. The errors' shape seems to change with X, or a term is missing, so the "
        "quantiles there are wrong. Add terms, or use ordinary quantile regression."
    )


def _ranges(X: Floats, columns: Sequence[str]) -> Iterator[tuple[str, Floats, str]]:
    """Yield the rows in each quarter of each column."""
    for name, values in zip(columns, X.T, strict=True):
        quarters = np.searchsorted(np.unique(np.quantile(values, [0.25, 0.5, 0.75])), values)
        for quarter in np.unique(quarters):
            if (rows := quarters == quarter).sum() >= _LEAST_ROWS:
                yield name, rows, f"from {values[rows].min():.4g} to {values[rows].max():.4g}"
