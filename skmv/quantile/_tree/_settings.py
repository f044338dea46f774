"""The Pólya tree's parameters, checked against the targets."""

from typing import Any, NamedTuple, Self

from skmv._arguments import check_count, check_flag, check_probability
from skmv._inputs._schema import Schema
from skmv._inputs._targets import TrainingRows, target_values
from skmv._typing import Floats
from skmv.quantile._jitter import read_jitter
from skmv.quantile._reading import check_design

_MAX_TARGETS, _MAX_COEFFICIENTS = 6, 500


class TreeSettings(NamedTuple):
    """The quantile that is reported, the tree, and each target's rounding step, if given."""

    quantile: float
    smooth: bool
    depth: int
    jitter: Floats | None

    @classmethod
    def of(cls, estimator: Any, schema: Schema) -> Self:
        """Read them, and check that the tree can fit this design."""
        names = schema.targets.names
        q = len(schema.targets.names)
        check_design(schema, _MAX_COEFFICIENTS)
        depth, deepest = estimator.tree_depth, min(6, 15 // q)
        if isinstance(depth, str) and depth == "auto":
            depth = 3 if q <= 3 else 2
        elif (depth := check_count("tree_depth, unless 'auto',", depth)) > deepest:
            raise ValueError(f"tree_depth may be at most {deepest} for {q} target(s), not {depth}.")
        steps = read_jitter(estimator.jitter, names)
        quantile = check_probability("quantile", estimator.quantile, 0.5)
        return cls(quantile, check_flag("smooth", estimator.smooth), depth, steps)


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
