"""The mixture's parameters, checked against the data."""

from typing import Any, NamedTuple, Self

from skmv._arguments import check_choice, check_count, check_probability
from skmv._inputs._schema import Schema
from skmv._messages import listing
from skmv._typing import Floats
from skmv.quantile._jitter import read_jitter
from skmv.quantile._reading import check_design

_MAX_COEFFICIENTS, _MAX_COMPONENTS = 1000, 100


class MixtureSettings(NamedTuple):
    """The quantile that is reported, the errors' kind and components, and any given steps."""

    quantile: float
    shared: bool
    n_components: int
    jitter: Floats | None

    @classmethod
    def of(cls, estimator: Any, schema: Schema) -> Self:
        """Read them, and check that the mixture can fit this design."""
        check_design(schema, _MAX_COEFFICIENTS)
        _check_groups(schema)
        check_choice("errors", estimator.errors, ("separate", "shared"))
        if (H := check_count("n_components", estimator.n_components)) > _MAX_COMPONENTS:
            raise ValueError(f"n_components may be at most {_MAX_COMPONENTS}, not {H:,}.")
        quantile = check_probability("quantile", estimator.quantile, 0.5)
        steps = read_jitter(estimator.jitter, schema.targets.names)
        return cls(quantile, estimator.errors == "shared", H, steps)


def _check_groups(schema: Schema) -> None:
    grouping, names = schema.grouping, schema.targets.names
    if grouping is None or grouping.column is None:
        return
    if len(names) > 1:
        raise ValueError(
            f"group_column={grouping.column!r} needs a single target, but y has {listing(names)}: "
            "the subject effect ties either a group's rows or a row's targets. Fit one target at a "
            "time, or drop the group's column if each row is one subject."
        )
    if schema.inner_groupings:
        raise ValueError(
            f"The formula has the grouping factors {listing(g.column for g in schema.groupings)}, "
            "and the quantile mixture takes one. For the mean, HierarchicalRegressor takes several."
        )
    if grouping.design.names:
        raise ValueError(
            f"The slope of {listing(grouping.design.names)} cannot vary by {grouping.column!r}: a "
            f"group has one effect here. Write (1 | group), or use HierarchicalRegressor for means."
        )
    if len(grouping.levels.labels) < 2:
        raise ValueError(
            f"The column {grouping.column!r} holds one group, whose effect cannot be told from the "
            "intercept. Drop the column, and leave group_column as None."
        )
