"""A system of equations: a right-hand side for each target, over one shared design."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from skmv._inputs._design import read_formula
from skmv._inputs._formula import Formula, each_column
from skmv._inputs._table import Table
from skmv._messages import listing

Equations: TypeAlias = Mapping[Any, Any] | Sequence[Any] | None


def read_equations(
    equations: Equations, X: Table, y: Table, fit_intercept: bool, reserved: tuple[str, ...]
) -> list[Formula]:
    """Return each target's right-hand side. ``reserved`` is as in ``read_formula``."""
    if equations is None:
        return [read_formula(X, None, fit_intercept, reserved)] * len(y.names)
    return [
        _read_side(side, name, X, fit_intercept, reserved)
        for name, side in zip(y.names, _in_target_order(equations, y), strict=True)
    ]


def _in_target_order(equations: Any, y: Table) -> list[Any]:
    if isinstance(equations, list | tuple):
        if len(equations) != len(y.names):
            raise ValueError(
                f"equations has {len(equations)} entries, but y has {len(y.names)} targets: "
                f"{listing(y.names)}. Give one for each, in that order, or a dict by name."
            )
        return list(equations)
    if not isinstance(equations, Mapping):
        raise ValueError(
            "equations must be a dict such as {'y1': 'a + b', 'y2': ['a', 'c']}, a list in the "
            f"order of y, or None, not {equations!r}."
        )
    sides = {y.resolve(key, "equations"): side for key, side in equations.items()}
    if len(sides) < len(equations):
        raise ValueError("equations names a target twice, by name and by position. Keep one.")
    if absent := [name for name in y.names if name not in sides]:
        raise ValueError(
            f"equations has no entry for the target {listing(absent)}. Add one ('1' for an "
            "intercept alone), or drop the target from y."
        )
    return [sides[name] for name in y.names]


def _read_side(
    side: Any, target: str, X: Table, fit_intercept: bool, reserved: tuple[str, ...]
) -> Formula:
    if isinstance(side, str):
        return read_formula(X, side, fit_intercept, reserved)
    if not isinstance(side, list | tuple | range | np.ndarray | pd.Index):
        raise ValueError(
            f"The equation of {target!r} must be a formula or a list of columns, not {side!r}."
        )
    names = [X.resolve(column, f"The equation of {target!r}") for column in side]
    return each_column(tuple(dict.fromkeys(names)), fit_intercept)
