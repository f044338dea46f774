"""Groups and targets that do not suit the model."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from skmv._inputs._grouping import is_nested
from skmv._inputs._schema import Schema
from skmv._inputs._targets import TrainingRows
from skmv._inputs._training import Training, observed_rows
from skmv._messages import listing
from skmv._typing import Floats
from skmv.hierarchical._within_groups import disagreeing_slopes

# The coefficients that may vary by one factor, and those times the targets.
_MAX_VARYING, _MAX_EFFECTS = 20, 30

_NOT_CONTINUOUS = (
    "HierarchicalRegressor has normal errors, and skmv has no model of binary or ordered outcomes "
    "with groups. If each group has the same few occasions, give each a column of y in "
    "MultivariateProbitClassifier; else use lme4's glmer, ordinal's clmm or Bambi."
)


def continuous_rows(rows: TrainingRows) -> tuple[TrainingRows, Floats]:
    """Take the rows that have an observed target, and refuse a target of categories."""
    for name in rows.y.names:
        if isinstance(rows.y.column(name).dtype, pd.CategoricalDtype):
            raise ValueError(f"y must hold numbers, but {name!r} is categorical. {_NOT_CONTINUOUS}")
    return observed_rows(rows)


def check_sizes(schema: Schema) -> None:
    """Refuse more effects in a group than their covariance can be estimated for."""
    p = len(schema.targets.names)
    for grouping in schema.groupings:
        if (q := len(grouping.design.coefficient_names)) > _MAX_VARYING:
            raise ValueError(
                f"{q} coefficients would vary by group, and the limit is {_MAX_VARYING}. Let fewer "
                "vary, or merge the levels of a factor."
            )
        if p * max(q, 1) > _MAX_EFFECTS:
            raise ValueError(
                f"{p} targets with {q} varying coefficient(s) make {p * max(q, 1)} correlated "
                f"effects, and the limit is {_MAX_EFFECTS}. Let fewer vary, or fit fewer targets."
            )


def check_levels(data: Training) -> list[str]:
    """Refuse levels of a multilevel model that cannot be told apart. Describe lesser faults."""
    schema = data.schema
    if not schema.level_names:
        return []
    cautions: list[str] = []
    levels = list(zip(schema.groupings, data.grouped, strict=True))
    for name, y in zip(schema.targets.names, data.Y.T, strict=True):
        if len(np.unique(y[~np.isnan(y)])) == 2:
            raise ValueError(f"The target {name!r} has two values. {_NOT_CONTINUOUS}")
    for (outer, above), (inner, below) in itertools.combinations(levels, 2):
        shared = set(outer.design.coefficient_names) & set(inner.design.coefficient_names)
        is_same = above.groups.max() == below.groups.max() and is_nested(below.groups, above.groups)
        if shared and is_same:
            raise ValueError(
                f"{outer.column!r} and {inner.column!r} divide the rows into the same groups, so "
                f"their effects on {listing(sorted(shared))} cannot be told apart. Keep one."
            )
    for grouping, _ in levels:
        if max(grouping.levels.counts) == 1 and grouping.design.intercept:
            raise ValueError(
                f"Every group of {grouping.column!r} has one row, so its effects cannot be told "
                "from the residual. Drop that term: a row's residuals are correlated already."
            )
        cautions += _too_few(str(grouping.column), grouping.levels.counts)

    # The comparison of slopes takes the groups as independent, as the outermost of a nesting are.
    if all(is_nested(rows.groups, levels[0][1].groups) for _, rows in levels):
        X, (outermost, (_, groups)) = data.X[:], levels[0]
        for name, y in zip(schema.targets.names, data.Y.T, strict=True):
            seen = ~np.isnan(y)
            prefix = f"In {name!r}: " * (len(schema.equations) > 1)
            own = (
                np.column_stack([X[seen], y[seen]]),
                np.unique(groups[seen], return_inverse=True)[1],
            )
            found = disagreeing_slopes(*own, schema.design.names, str(outermost.column))
            cautions += [prefix + caution for caution in found]
    return cautions


def _too_few(group: str, sizes: Sequence[int]) -> list[str]:
    """Describe groups that say nothing of their own variance."""
    cautions = []
    if len(sizes) == 1:
        cautions.append(
            f"{group!r} has one group, so its effects cannot be told from the fixed ones: "
            "group_sd_, and the intervals of the coefficients that vary, rest on the prior. Check "
            "the column, or fit without a group."
        )
    elif max(sizes) == 1:
        cautions.append(
            f"Every group of {group!r} has one row, as an id of rows has, so the groups' effects "
            "cannot be told from the errors: group_sd_ and sigma_ rest on the prior. Name a "
            "column that rows share, or fit without a group."
        )
    return cautions


def unsuited(group: str, sizes: Sequence[int], target: str, y: Floats) -> list[str]:
    """Describe those groups of a model with one term, and a yes/no target."""
    cautions = _too_few(group, sizes)
    if y.min() < y.max() and ((y == y.min()) | (y == y.max())).all():
        cautions.append(
            f"The target {target!r} has two values, and this model of normal errors is no model "
            "of a yes/no outcome: predictions can leave that range, and intervals and variances "
            "mislead. skmv has none with groups. If each group has the same few occasions, give "
            "each a column of y in MultivariateProbitClassifier; else use lme4's glmer or Bambi."
        )
    return cautions
