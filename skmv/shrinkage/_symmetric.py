"""A coding in which no level of a factor is special, and the way back to the user's.

Every level, and every cell of an interaction, has an indicator. The columns are then redundant,
which a penalty allows, and the levels are shrunk toward their common mean. Two levels need only one
column of −1 and 1, whose sign no penalty sees.

References
----------
Gelman, A. (2005). Analysis of variance: why it is more important than ever. Annals of Statistics
33, 1-53.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skmv._inputs._coding import Product, product_width
from skmv._inputs._design import Design, DesignRows, Term
from skmv._inputs._variables import Variable
from skmv._typing import Floats, Rows


def spans_constant(design: Design) -> bool:
    """Tell whether there is an intercept, or indicators that add up to one."""
    products = (product for term in design.terms for product in term.products)
    return design.intercept or any(all(full for _, full in product) for product in products)


def symmetric_rows(X: Rows) -> DesignRows | None:
    """Return the same rows in the symmetric coding, or None if they have no factor."""
    if not isinstance(X, DesignRows) or not any(v.levels for v in X.design.variables):
        return None
    variables = tuple(
        replace(v, contrasts=np.array([[-1.0], [1.0]])) if _n_levels(v) == 2 else v
        for v in X.design.variables
    )
    terms, start = [], 1
    for term in X.design.terms:
        # A pair of levels keeps both indicators where the model lacks the margin without it.
        lacking = {j for product in term.products for j, full in product if full}
        if len(term.variables) == 1:
            lacking = set()
        elif len(term.products) > 1:
            lacking = set(term.variables)
        counts = {j: _n_levels(variables[j]) for j in term.variables}
        product = tuple((j, m > 2 or (m > 0 and j in lacking)) for j, m in counts.items())
        stop = start + product_width(product, variables)
        terms.append(Term(term.name, term.variables, (product,), range(start, stop)))
        start = stop
    names = tuple(term.name for term in terms for _ in term.columns)
    return replace(X, design=Design(variables, tuple(terms), names, intercept=True))


def restated(coefficients: Floats, symmetric: Design, design: Design) -> Floats:
    """Return the coefficients of the user's [1 X] that give the same predictions.

    A factor's indicators are the constant plus its contrasts. So each term falls into a piece for
    each subset of its factors, and each piece belongs to one of the user's products.
    """
    p, variables = coefficients.shape[1], design.variables
    pieces: dict[tuple[int, ...], Floats] = {(): coefficients[0]}
    for term in symmetric.terms:
        (product,) = term.products
        shape = [len(variables[j].suffixes) + full for j, full in product]
        cells = coefficients[term.columns].reshape(*shape, p, order="F")
        for axis, (j, full) in enumerate(product):
            if variables[j].levels:
                by_level = np.moveaxis(cells, axis, 0)
                if not full:
                    by_level = np.tensordot(symmetric.variables[j].coding(False), by_level, 1)
                cells = np.moveaxis(_by_contrast(variables[j], by_level), 0, axis)
        whole = tuple((j, bool(variables[j].levels)) for j in term.variables)
        for key, part in _pieces(whole, cells):
            pieces[key] = pieces.get(key, 0.0) + part

    found = [pieces[()][None] if design.intercept else np.zeros((1, p))]
    for product in (product for term in design.terms for product in term.products):
        cells = np.empty([len(variables[j].suffixes) + full for j, full in product] + [p])
        for key, part in _pieces(product, cells):
            part[...] = pieces[key]
        for axis, (j, full) in enumerate(product):
            if full:
                own = np.moveaxis(cells, axis, 0)
                by_level = own[0] + np.tensordot(variables[j].coding(False), own[1:], 1)
                cells = np.moveaxis(by_level, 0, axis)
        found.append(cells.reshape(-1, p, order="F"))
    return np.vstack(found)


def _n_levels(variable: Variable) -> int:
    return len(variable.levels.labels) if variable.levels else 0


def _by_contrast(factor: Variable, by_level: Floats) -> Floats:
    """Turn the levels' values, on the first axis, into the constant's and the contrasts'."""
    if factor.contrasts is None:
        return np.concatenate([by_level[:1], by_level[1:] - by_level[0]])
    basis = np.c_[np.ones(len(by_level)), factor.contrasts]
    return np.tensordot(np.linalg.inv(basis), by_level, 1)


def _pieces(product: Product, cells: Floats) -> Iterator[tuple[tuple[int, ...], Floats]]:
    """Yield each piece's variables in order, and a view of its coefficients with axes to match.

    The axis of a factor that has all its indicators starts with the constant.
    """
    choices: list[tuple[Any, ...]] = [
        (0, slice(1, None)) if full else (slice(None),) for _, full in product
    ]
    for index in itertools.product(*choices):
        kept = [j for (j, _), at in zip(product, index, strict=True) if at != 0]
        yield tuple(sorted(kept)), cells[index].transpose(*np.argsort(kept), len(kept))
