"""Roots of hypothesis matrices H: for the terms of a model, and for L B M = C."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from skmv._arguments import check_choice
from skmv._base._aliasing import aliased_columns
from skmv._inputs._design import Design, Term
from skmv._inputs._recoding import recoding_matrix
from skmv._linalg._least_squares import LeastSquares, rotate_onto
from skmv._linalg._moments import Moments
from skmv._messages import listing
from skmv._typing import Floats


def sequential_root(fit: LeastSquares, columns: range) -> Floats:
    """Return the root of H for adding these columns to those before them (Type 1)."""
    return fit.effects[(fit.kept >= columns.start) & (fit.kept < columns.stop)]


def partial_root(
    fit: LeastSquares, moments: Moments, columns: range, left_out: Sequence[int], intercept: bool
) -> Floats:
    """Return the root of H for adding these columns to all but ``left_out`` (Type 2)."""
    width = len(fit.coef)
    if fit.rank == width - 1 + intercept:
        # The rows of the whitener for some columns span what the other columns do not.
        directions = fit.whitener[[*left_out, *columns]].T
        basis = np.linalg.qr(directions)[0] if directions.size else directions
        return basis[:, len(left_out) :].T @ fit.effects
    # Leaving a term out can free a column that was aliased, so the rank is found anew.
    given = np.setdiff1d(np.arange(0 if intercept else 1, width), [*left_out, *columns])
    kept, rotated = rotate_onto(moments, np.concatenate([given, np.array(columns, dtype=np.intp)]))
    return rotated[: len(kept), width:][np.isin(kept, columns)]


def general_root(fit: LeastSquares, L: Floats, M: Floats, C: Floats) -> Floats:
    """Return the root of H for L B M = C. The rows of L must be independent.

    H = D'[L (X'X)⁻¹ L']⁻¹ D with D = L B M − C. If (L W)' = Q R for the whitener W, its
    root is R⁻ᵀ D.
    """
    if len(L) == 0:
        return np.empty((0, M.shape[1]))
    basis, upper = np.linalg.qr((L @ fit.whitener).T)
    return basis.T @ fit.effects @ M - solve_triangular(upper, C, trans="T")


def tested_terms(design: Design, ss_type: int) -> Sequence[Term]:
    """Return the rows of a table of terms. As in R, Type 2 has none for the intercept."""
    return design.terms if ss_type == 2 else design.all_terms()


def term_roots(
    design: Design, moments: Moments, fit: LeastSquares, terms: Sequence[Term], ss_type: int
) -> list[Floats]:
    """Return the root of each term's hypothesis matrix."""
    check_choice("ss_type", ss_type, (1, 2, 3))
    if ss_type == 3 and (aliased := aliased_columns(design, fit)):
        raise ValueError(
            f"Type 3 tests are not defined, because {listing(aliased)} is aliased: a cell is empty "
            "or a column depends on others. Use ss_type=2, or drop the term."
        )
    if ss_type == 1:
        return [sequential_root(fit, term.columns) for term in terms]
    if ss_type == 2:
        return _type_2_roots(design, moments, fit, terms)
    # Row j gives coefficient j under sum contrasts from the coefficients of the fit.
    to_sum_coding = recoding_matrix(design.with_sum_contrasts(), design)
    p = fit.coef.shape[1]
    return [
        general_root(fit, to_sum_coding[t.columns], np.eye(p), np.zeros((len(t.columns), p)))
        for t in terms
    ]


def term_hypotheses(
    design: Design, moments: Moments, fit: LeastSquares, terms: Sequence[Term], ss_type: int
) -> list[Floats]:
    """Return each term's hypothesis as orthonormal rows, which combine the effects Q′Y."""
    # With the basis Q as targets, a term's root is its hypothesis in that basis.
    k = len(design.names)
    with_basis = moments.select(np.arange(k)).recode(np.c_[np.eye(1 + k)[:, 1:], fit.whitener])
    on_basis = LeastSquares.solve(with_basis, fit.rank, design.intercept)
    return term_roots(design, with_basis, on_basis, terms, ss_type)


def _type_2_roots(
    design: Design, moments: Moments, fit: LeastSquares, terms: Sequence[Term]
) -> list[Floats]:
    interactions = [term for term in design.terms if len(term.variables) > 1]
    # Indicators stand in for a missing margin, which then belongs to whichever term came
    # first. Each comparison is coded anew, so that no order of terms or levels matters.
    recode = any(full for t in design.terms for product in t.products for _, full in product)
    roots = []
    for term in terms:
        others = interactions if term.variables else design.terms
        containing = [t for t in others if set(term.variables) < set(t.variables)]
        if recode and term.variables:
            order = [t.variables for t in design.terms if t not in (term, *containing)]
            last = Design.lay_out(design.variables, [*order, term.variables], design.intercept)
            recoded = moments.recode(recoding_matrix(design, last)[:, 1:])
            refit = LeastSquares.solve(recoded, fit.coef.shape[1], design.intercept)
            roots.append(sequential_root(refit, last.terms[-1].columns))
        else:
            left_out = [column for other in containing for column in other.columns]
            roots.append(partial_root(fit, moments, term.columns, left_out, design.intercept))
    return roots
