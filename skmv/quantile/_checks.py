"""Signs that the data do not suit the model."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from skmv._messages import listing
from skmv._typing import Floats
from skmv.quantile._bootstrap import CAPPED_ROWS, MAX_LEAP, OUTER_PART
from skmv.quantile._layout import SCALE_FLOOR

CHECKED_LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])

_HEAVY_TIES, _FALSE_ALARMS, _LEAST_DEPARTURE, _LEAST_ROWS = 0.15, 0.005, 0.04, 20

# Rounding does not make a value this many times as common as its two neighbours together.
_POINT_MASS = 8


def ties(name: str, values: Floats, step: float) -> str | None:
    """Describe a target whose values are tied too heavily for a continuous model."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 2:
        return (
            f"The target {name!r} has two values, so its quantiles mean little. Use "
            "MultivariateProbitClassifier."
        )
    if counts.max() <= max(_HEAVY_TIES * len(values), 4):
        return None
    mode = distinct[counts.argmax()]
    found = f"{counts.max() / len(values):.0%} of the target {name!r} equals {mode:g}"
    if not step:
        return (
            f"{found}, and such ties can pull slopes to zero. If they come from rounding, set "
            "jitter to its step."
        )
    beside = (distinct != mode) & (np.abs(distinct - mode) < 1.5 * step)
    if counts.max() > _POINT_MASS * (1 + counts[beside].sum()):
        return (
            f"{found}, more than rounding to {step:g} explains, and such ties can pull slopes to "
            "zero. Check the step in jitter; for a point mass, use ordinary quantile regression."
        )
    return None


def outliers(name: str, errors: Floats, labels: pd.Index) -> str | None:
    """Describe the rows that a wide gap parts from the rest of either tail."""
    order, rows = errors.argsort(), list[int]()
    middle = errors[order[len(order) // 2]]
    for tail in (order, order[::-1]):
        sizes = np.abs(errors[tail[: len(order) // OUTER_PART + 1]] - middle)
        leaps = np.flatnonzero((sizes[1:] > 0) & (sizes[:-1] > MAX_LEAP * sizes[1:]))
        rows.extend(tail[: leaps.max(initial=-1) + 1])
    if not rows:
        return None
    return (
        f"The target {name!r} has an outlier in row {listing(labels[sorted(rows)])}: over "
        f"{MAX_LEAP} times as far out as the other errors. Up to {CAPPED_ROWS} on a side are "
        "capped, and more count in full; both distort the quantiles on that side. Check the values."
    )


def vanishing_spread(scales: Floats, targets: Sequence[str]) -> str:
    """Return a further sentence for the targets whose (row, target) scales press on the floor."""
    low = scales.min(axis=0) < 1.5 * SCALE_FLOOR
    if not low.any():
        return ""
    return (
        f" In some rows the spread of {listing(np.array(targets)[low])} is near its floor, "
        f"{SCALE_FLOOR:.0%} of the average: transform the target, or fit those rows apart."
    )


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
