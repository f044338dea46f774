"""Reading the hypotheses that users pass: L, M and C, or restrictions for a Wald test."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from skmv._arguments import by_label, finite_array
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._design import Design
from skmv._inputs._restrictions import Restrictions, read_restrictions
from skmv._inputs._schema import Schema
from skmv._inputs._targets import Targets
from skmv._linalg._constraints import Constraints
from skmv._linalg._least_squares import LeastSquares
from skmv._messages import listing
from skmv._typing import Floats, Integers


def read_hypothesis(
    L: Any, M: Any, C: Any, design: Design, targets: Targets, fit: LeastSquares
) -> tuple[Floats, Floats, Floats]:
    """Return L, M and C as matrices, without the rows of L that repeat others."""
    L = _read_l(L, design, fit)
    if M is None and isinstance(C, pd.DataFrame | pd.Series):
        C = by_label(C.T, list(targets.names), "The columns of C").T
    M = _read_m(M, targets)
    shape = (len(L), M.shape[1])
    C = finite_array("C", 0.0 if C is None else C)
    if C.ndim == 0:
        C = np.full(shape, C)
    elif C.ndim == 1 and 1 in shape and C.size == max(shape):
        C = C.reshape(shape)
    if C.shape != shape:
        raise ValueError(
            f"C must have shape {shape}, a row for each row of L and a column for each column of "
            f"M, not {C.shape}."
        )
    tested = testable_rows(L[:, None, :], C, design, fit)
    return L[tested], M, C[tested]


def read_wald_hypothesis(
    restrictions: Restrictions | str, schema: Schema, fit: LeastSquares
) -> tuple[Floats, Floats]:
    """Return independent rows of R and q, for R β = q. A term's name stands for every target."""
    design, columns, p = schema.design, schema.equations[0], len(schema.equations)
    if isinstance(restrictions, str):
        rows = named_rows([restrictions], design, fit)[:, columns]
        weights, values = np.kron(np.eye(p), rows), np.zeros(p * len(rows))
    else:
        weights, values = read_restrictions(restrictions, schema.labels())
    padded = np.zeros((len(weights), p, 1 + len(design.names)))
    padded[:, :, columns] = weights.reshape(len(weights), p, -1)
    tested = testable_rows(padded, values, design, fit)
    return weights[tested], values[tested]


def leading_counts(n_restrictions: int, n_rows: int) -> Iterator[int]:
    """Yield how many of the first restrictions to try, where they far outnumber the rows.

    Their covariance is then seldom regular, and a singular part shows that at a part of the cost.
    """
    count = n_rows
    while 2 * count < n_restrictions:
        yield count
        count *= 2


def named_rows(names: list[str], design: Design, fit: LeastSquares) -> Floats:
    """Return the rows of L that pick the estimated coefficients of terms, or single ones."""
    columns: list[int] = []
    for name in names:
        is_coefficient = name in design.names and all(t.name != name for t in design.terms)
        wanted = [design.names.index(name) + 1] if is_coefficient else design.term(name).columns
        estimated = np.intersect1d(wanted, fit.kept).tolist()
        if not estimated:
            raise ValueError(
                f"{name!r} has no coefficient to test: it is constant or depends on earlier "
                "columns. Remove the columns that it repeats."
            )
        columns += estimated
    return (np.array(columns)[:, None] == np.arange(len(fit.coef))).astype(np.float64)


def testable_rows(weights: Floats, values: Floats, design: Design, fit: LeastSquares) -> Integers:
    """Return the restrictions that say something new, refusing those that cannot be tested.

    ``weights`` has shape (n_restrictions, n_targets or 1, 1 + k).
    """
    names = [INTERCEPT, *design.names]
    dropped = np.setdiff1d(np.arange(len(names)), fit.kept)
    flat = weights.reshape(-1, len(names))
    suspect = flat[flat[:, dropped].any(axis=1)]
    if not design.intercept and flat[:, 0].any():
        raise ValueError("The model has no intercept, so the first column of L must be zero.")
    if not fit.is_estimable(suspect).all():
        involved = [names[j] for j in dropped if suspect[:, j].any()]
        raise ValueError(
            f"The hypothesis cannot be tested, because {listing(involved)} is aliased and was not "
            "estimated. Leave it out of the hypothesis."
        )
    system = Constraints.of(weights[:, :, fit.kept].reshape(len(weights), -1), values)
    if len(system.contradictory):
        raise ValueError(
            f"The hypothesis contradicts itself: its row {listing(system.contradictory)} cannot "
            "hold together with the rows before it. Remove or correct that row."
        )
    if not len(system.independent):
        raise ValueError("The hypothesis restricts no coefficient. Give L a row that is not zero.")
    return system.independent


def _read_l(L: Any, design: Design, fit: LeastSquares) -> Floats:
    if isinstance(L, str):
        return named_rows([L], design, fit)
    if isinstance(L, list | tuple) and L and all(isinstance(name, str) for name in L):
        return named_rows(list(L), design, fit)
    names = [INTERCEPT, *design.names]
    if isinstance(L, pd.DataFrame | pd.Series):
        L = by_label(L.T, names, "The columns of L").T
    matrix = np.atleast_2d(finite_array("L", L))
    if not design.intercept and matrix.shape[1:] == (len(design.names),):
        matrix = np.pad(matrix, ((0, 0), (1, 0)))
    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise ValueError(
            f"L must have {len(names)} columns, for {listing(names, 30)}, but its shape is "
            f"{matrix.shape}."
        )
    return matrix


def _read_m(M: Any, targets: Targets) -> Floats:
    p = len(targets.names)
    if M is None:
        return np.eye(p)
    if isinstance(M, pd.DataFrame | pd.Series):
        M = by_label(M, list(targets.names), "The rows of M")
    matrix = finite_array("M", M)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != p or not matrix.size:
        raise ValueError(
            f"M must have {p} rows, for the targets {listing(targets.names, 30)}, and a column "
            f"for each combination of them, but its shape is {matrix.shape}."
        )
    return matrix
