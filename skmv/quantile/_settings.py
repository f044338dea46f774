"""The Pólya tree's parameters and its methods' arguments, checked against the targets."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from skmv._arguments import by_label, check_count, check_flag, check_probability, finite_array
from skmv._inputs._schema import Schema
from skmv._inputs._targets import TrainingRows, target_values
from skmv._messages import listing, warn
from skmv._typing import Floats

_MAX_TARGETS, _MAX_COEFFICIENTS = 6, 500


class TreeSettings(NamedTuple):
    """The quantile that is reported, the tree, and each target's rounding step."""

    quantile: float
    smooth: bool
    depth: int
    jitter: Floats

    @classmethod
    def of(cls, estimator: Any, schema: Schema) -> Self:
        """Read them, and check that the tree can fit this design."""
        names, q = schema.targets.names, len(schema.targets.names)
        if not schema.design.intercept:
            raise ValueError("The quantiles differ by their intercepts. Remove '0 +' or '- 1'.")
        if (size := len(schema.equations[0]) * q) > _MAX_COEFFICIENTS:
            raise ValueError(
                f"The model has {size:,} coefficients, and the limit is {_MAX_COEFFICIENTS}. Use "
                "fewer columns or targets, or ordinary quantile regression."
            )
        depth, deepest, jitter = estimator.tree_depth, min(6, 15 // q), estimator.jitter
        if isinstance(depth, str) and depth == "auto":
            depth = 3 if q <= 3 else 2
        elif (depth := check_count("tree_depth, unless 'auto',", depth)) > deepest:
            raise ValueError(f"tree_depth may be at most {deepest} for {q} target(s), not {depth}.")
        steps = per_target("jitter", 0.0 if jitter is None else jitter, names)
        if steps.shape not in ((), (q,)) or (steps < 0).any():
            raise ValueError(
                f"jitter must be a rounding step, or {q} of them, not negative: {jitter!r}."
            )
        quantile = check_probability("quantile", estimator.quantile, 0.5)
        return cls(
            quantile, check_flag("smooth", estimator.smooth), depth, np.broadcast_to(steps, q)
        )


def usable_rows(rows: TrainingRows) -> tuple[TrainingRows, Floats]:
    """Take every row, and refuse targets that are too many, incomplete or constant."""
    if len(names := rows.y.names) > _MAX_TARGETS:
        raise ValueError(
            f"y has {len(names)} targets, and the tree takes at most {_MAX_TARGETS}. "
            "Fit them in smaller sets."
        )
    remedy = "The tree needs complete rows. BayesianSURRegressor uses every observed target."
    Y = target_values(rows.y, gap_remedy=remedy)
    if flat := [name for name, values in zip(names, Y.T, strict=True) if not np.ptp(values)]:
        raise ValueError(
            f"The target {listing(flat)} is constant in these {len(Y)} sample(s), so it has no "
            "quantiles to fit. Drop it from y."
        )
    return rows, Y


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
