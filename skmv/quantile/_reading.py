"""Checks of the design, the targets and the arguments that both estimators take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmv._arguments import by_label, finite_array
from skmv._inputs._schema import Schema
from skmv._inputs._training import Training
from skmv._messages import listing, warn
from skmv._typing import Floats


def check_design(schema: Schema, max_coefficients: int) -> None:
    """Refuse a design without an intercept, or with too many coefficients over all targets."""
    if not schema.design.intercept:
        raise ValueError("The quantiles differ by their intercepts. Remove '0 +' or '- 1'.")
    if (size := sum(map(len, schema.equations))) > max_coefficients:
        raise ValueError(
            f"The model has {size:,} coefficients, and the limit is {max_coefficients:,}. Use "
            "fewer columns or targets, or ordinary quantile regression."
        )


def design_and_targets(data: Training) -> tuple[Floats, Floats]:
    """Return X and Y as arrays, and refuse a constant target."""
    # The chains would magnify the rounding errors that another memory layout brings.
    X, Y = np.ascontiguousarray(data.X[:]), np.ascontiguousarray(data.Y)
    is_flat = np.nanmin(Y, axis=0) == np.nanmax(Y, axis=0)
    if flat := np.array(data.schema.targets.names)[is_flat].tolist():
        raise ValueError(
            f"The target {listing(flat)} is constant where it is observed in these {len(Y)} "
            "sample(s), so it has no quantiles to fit. Drop it from y."
        )
    return X, Y


def per_target(name: str, value: Any, names: Sequence[str]) -> Floats:
    """Return an argument that has a number for each target. A Series is matched by name."""
    if isinstance(value, pd.Series):
        if unknown := [key for key in value.index if isinstance(key, str) and key not in names]:
            warn(
                f"{name} has the label {listing(unknown)}, which is no target, so it is read "
                f"by position, in the order {listing(names)}. Use those labels."
            )
        else:
            value = by_label(value, list(names), f"The labels of {name}")
    return finite_array(name, value)


def read_levels(quantiles: Any) -> Floats:
    """Return the argument ``quantiles``."""
    levels = np.atleast_1d(finite_array("quantiles", quantiles))
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(
            f"quantiles must lie strictly between 0 and 1, such as [0.1, 0.5], not {quantiles!r}."
        )
    return levels
