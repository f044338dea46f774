"""The Pólya tree's parameters, checked against the targets."""

from typing import Any, NamedTuple, Self

import numpy as np

from skmv._arguments import check_count, check_flag, check_probability
from skmv._inputs._schema import Schema
from skmv._inputs._targets import TrainingRows, target_values
from skmv._typing import Floats
from skmv.quantile._reading import check_design, per_target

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
        names = schema.targets.names
        q = len(schema.targets.names)
        check_design(schema, _MAX_COEFFICIENTS)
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
    """Take every row, and refuse targets that are too many or incomplete."""
    if len(names := rows.y.names) > _MAX_TARGETS:
        raise ValueError(
            f"y has {len(names)} targets, and the tree takes at most {_MAX_TARGETS}. "
            "Use MixtureQuantileRegressor, or fit them in smaller sets."
        )
    remedy = (
        "The tree needs complete rows. MixtureQuantileRegressor uses every observed target, and "
        "so does BayesianSURRegressor for means."
    )
    return rows, target_values(rows.y, gap_remedy=remedy)
