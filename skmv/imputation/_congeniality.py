"""What an analysis uses and its imputations did not know, which pulls estimates towards zero."""

import pandas as pd

from skmv._inputs._design import Design
from skmv._inputs._schema import Schema
from skmv._messages import listing
from skmv.normal._imputer_fit import ImputerFit


def blind_spots(schema: Schema, imputer: ImputerFit, gaps: pd.DataFrame) -> list[str]:
    """Describe the analysis's columns that the imputer left out, or took as mere numbers."""
    design, encoding = schema.design, imputer.encoding
    group = list(dict.fromkeys(name for own in schema.groupings for name in own.columns))
    factors = [v.source for v in design.variables if v.levels and len(v.levels.labels) > 2]
    used_as_levels = [column for source in factors for column in source.columns] + group
    as_numbers = [name for name in used_as_levels if name in imputer.names]
    if imputed := [name for name in as_numbers if gaps[name].any()]:
        raise ValueError(
            f"The estimator takes {listing(imputed)} as a factor, but its gaps were imputed as "
            "numbers. Make it an ordered Categorical, or list it in discrete_features."
        )
    modelled = {imputer.schema.names[j] for j in (*encoding.owners(), *encoding.fixed)}
    left_out = [name for name in (*design.columns_used, *group) if name not in modelled]
    cautions = []
    if as_numbers:
        cautions.append(
            f"The estimator takes {listing(as_numbers)} as labels and the imputer as numbers, "
            "which pulls their effects towards zero. Give the column a Categorical dtype."
        )
    if left_out:
        cautions.append(
            f"The estimator uses {listing(left_out)} and the imputer does not, which pulls its "
            "effects towards zero. Take it out of passthrough."
        )
    for role, name in schema.ids[:1]:
        if name not in modelled or name in imputer.names:
            cautions.append(
                f"The imputations ignore that the rows of a {role} in {name!r} are alike, so the "
                "standard errors may be too small."
            )
    return cautions


def curved_terms(design: Design) -> list[str]:
    """Name the interactions, and the transformations of numeric columns."""
    transformed = [v.source.code is not None and v.levels is None for v in design.variables]
    return [t.name for t in design.terms if len(t.variables) > 1 or transformed[t.variables[0]]]
