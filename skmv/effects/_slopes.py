"""The derivative of the design in a covariate, through every term that reads it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skmv._inputs._design import DesignRows
from skmv._inputs._variables import UndefinedTermError, Variable
from skmv._messages import silenced
from skmv._typing import Floats, Integers
from skmv.effects._predictors import Predictors
from skmv.effects._probabilities import Slope
from skmv.effects._steps import difference_steps, find_jump


@dataclass(frozen=True)
class _ProductRule:
    """For each term, a product for each of its variables that is differentiated."""

    terms: list[list[DesignRows]]
    shape: tuple[int, int]

    def __getitem__(self, rows: slice | Integers) -> Floats:
        return np.hstack([sum(product[rows] for product in term) for term in self.terms])


def design_slope(predictors: Predictors, name: str) -> Slope:
    """Return the derivative at each row of X."""
    design = predictors.design
    table = predictors.table
    terms = []
    columns: list[int] = []
    slopes = {v.source: _variable_slope(predictors, v, name) for v in predictors.readers[name]}
    for term in predictors.terms_of(name):
        part = design.of_term(term)
        values = [variable.read(table, "error") for variable in part.variables]
        products = [
            DesignRows(part, [*values[:j], slopes[v.source], *values[j + 1 :]], table.n_rows)
            for j, v in enumerate(part.variables)
            if v.source in slopes and v.levels is None
        ]
        if products:
            terms.append(products)
            columns += term.columns
    return Slope(np.array(columns), _ProductRule(terms, (table.n_rows, len(columns))))


def _variable_slope(predictors: Predictors, variable: Variable, name: str) -> Floats:
    """Return the (columns, n) derivative of a variable: exactly 1, or by central differences."""
    x = predictors.numbers(name)
    if variable.source.code is None:
        return np.broadcast_to(1.0, (1, len(x)))
    step = difference_steps(x)

    def at(steps: int) -> Floats:
        moved = predictors.with_column(variable.source.columns, name, x + steps * step)
        return np.atleast_2d(np.array(variable.read(moved, "error"), dtype=np.float64))

    remedy = f"Use marginal_means with at={{{name!r}: [low, high]}}, and contrast the two."
    if variable.levels is not None:
        raise ValueError(f"{variable.source.label} jumps, so {name!r} has no slope. {remedy}")
    try:
        with silenced():  # the outermost rows step past a spline's knots
            far_below, below, above, far_above = map(at, (-2, -1, 1, 2))
    except UndefinedTermError as error:
        raise ValueError(
            f"{variable.source.label} has no slope at the edge of its domain, where some rows of "
            f"{name!r} lie. {remedy}"
        ) from error
    rise = np.abs(above - below)
    size = np.ptp(np.hstack([below, above]), axis=1, keepdims=True)
    # A smooth rise doubles with the step, and a jump does not.
    if (jumps := (rise > 0.75 * np.abs(far_above - far_below)) & (rise > 1e-3 * size)).any():
        where = pd.unique(x[jumps.any(axis=0)])[0]
        raise ValueError(
            f"{variable.source.label} jumps at {where:g}, so {name!r} has no slope there. {remedy}"
        )
    if (where := find_jump(predictors, variable, name)) is not None:
        raise ValueError(
            f"{variable.source.label} jumps at {where:g}, and a slope in {name!r} would leave that "
            f"out. {remedy}"
        )
    return (above - below) / ((x + step) - (x - step))
