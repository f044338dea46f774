"""Signs that the data do not suit the model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from skmv._inputs._training import Training
from skmv._linalg._blocks import with_constant
from skmv._messages import listing
from skmv._typing import Floats
from skmv.quantile._draws import SCALE_FLOOR, QuantileDraws
from skmv.quantile._misfit import worst_misfit

_HEAVY_TIES = 0.15

#: An outlier is over this many times as far out as the next row, in this outer part of a tail.
MAX_LEAP, OUTER_PART = 10, 8

# Rounding does not make a value this many times as common as its two neighbours together.
_POINT_MASS = 8

_ROUNDING = "If they come from rounding, set jitter to its step."


def check_fit(
    data: Training,
    completed: Floats,
    draws: QuantileDraws,
    exact: Sequence[int],
    jitter: Floats,
    effect_of_outliers: str,
) -> list[str]:
    """Describe all that is wrong with the targets, and with the quantiles that were fitted to them.

    ``completed`` holds one or more copies of the (n, q) targets as the sampler saw them, with the
    missing values drawn. Observed values alone would seem to misfit where being missing depends on
    other targets.
    """
    names, X = data.schema.targets.names, with_constant(data.X)
    labels = data.table.row_labels
    labels = labels if data.rows.positions is None else labels[data.rows.positions]
    scales = np.maximum(X @ draws.scale.mean(axis=0).T, SCALE_FLOOR)
    errors = (completed[0] - X @ draws.median.mean(axis=0).T) / scales
    notes: list[str | None] = []
    continuous = []
    for k, (name, seen) in enumerate(zip(names, ~np.isnan(data.Y.T), strict=True)):
        notes.append(tied := ties(name, data.Y[seen, k], jitter[k]))
        if k in exact:
            notes.append(f"X fits the target {name!r} exactly, so its spread means nothing.")
        elif not tied:
            notes.append(outliers(name, errors[seen, k], labels[seen], effect_of_outliers))
            continuous.append(k)
    if found := worst_misfit(data, completed, draws, continuous):
        k = found.target
        note = found.describe(names[k])
        if scales[:, k].min() < 1.5 * SCALE_FLOOR:
            note += (
                f" In some rows the spread of {names[k]!r} is near its floor, {SCALE_FLOOR:.0%} of "
                "the average: transform the target, or fit those rows apart."
            )
        commonest = np.unique(completed[0, :, k], return_counts=True)[1].max()
        if commonest > max(4, len(X) * abs(found.share - found.level)):
            note += f" Ties in {names[k]!r} could explain it too. {_ROUNDING}"
        notes.append(note)
    return list(filter(None, notes))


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
        return f"{found}, and such ties can pull slopes to zero. {_ROUNDING}"
    beside = (distinct != mode) & (np.abs(distinct - mode) < 1.5 * step)
    if counts.max() > _POINT_MASS * (1 + counts[beside].sum()):
        return (
            f"{found}, more than rounding to {step:g} explains, and such ties can pull slopes to "
            "zero. Check the step in jitter; for a point mass, use ordinary quantile regression."
        )
    return None


def outliers(name: str, errors: Floats, labels: pd.Index, effect: str) -> str | None:
    """Describe the rows that a wide gap parts from the rest of either tail."""
    order = errors.argsort()
    rows: list[int] = []
    middle = errors[order[len(order) // 2]]
    for tail in (order, order[::-1]):
        sizes = np.abs(errors[tail[: len(order) // OUTER_PART + 1]] - middle)
        leaps = np.flatnonzero((sizes[1:] > 0) & (sizes[:-1] > MAX_LEAP * sizes[1:]))
        rows.extend(tail[: leaps.max(initial=-1) + 1])
    if not rows:
        return None
    return (
        f"The target {name!r} has an outlier in row {listing(labels[sorted(rows)])}: over "
        f"{MAX_LEAP} times as far out as the other errors. {effect} Check the values."
    )
