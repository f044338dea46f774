"""Which factors of a term get contrasts and which indicators, and the columns' names."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeAlias

from skmv._inputs._limits import MAX_COLUMNS
from skmv._inputs._variables import Variable, too_wide
from skmv._messages import listing

INTERCEPT = "Intercept"

#: A product of variables: each one's position, and whether a factor gets all its indicators.
Product: TypeAlias = tuple[tuple[int, bool], ...]


def code_terms(
    terms: Sequence[tuple[int, ...]], variables: Sequence[Variable], intercept: bool
) -> list[tuple[Product, ...]]:
    """Return the products that make up each term."""
    for term in terms:  # with its margins a term spans every cell, however it is coded
        cells = product_width(tuple((j, bool(variables[j].levels)) for j in term), variables)
        if cells - intercept > MAX_COLUMNS:
            raise too_wide([variables[j] for j in term], cells - intercept)
    spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
    return [_code_term(term, variables, spanned) for term in terms]


def _code_term(
    term: tuple[int, ...], variables: Sequence[Variable], spanned: set[frozenset[int]]
) -> tuple[Product, ...]:
    """Code a term so that it adds to the earlier ones exactly what they do not span.

    A factor's indicators are the constant plus its contrasts. So a term spans one piece
    for each subset of its factors. The pieces that are new are joined again wherever two
    differ by one factor, which then gets its indicators. This is formulaic's coding.
    """
    choices = [(j, None) if variables[j].levels else (j,) for j in term]
    pieces = [frozenset(j for j in way if j is not None) for way in itertools.product(*choices)]
    new = [dict.fromkeys(piece, False) for piece in pieces if piece not in spanned]
    spanned.update(pieces)

    def join(pending: list[dict[int, bool]]) -> list[dict[int, bool]]:
        joined: list[dict[int, bool]] = []
        for piece in sorted(pending, key=len):
            for smaller in joined:
                extra = piece.items() - smaller.items()
                if len(piece) == len(smaller) + 1 and len(extra) == 1:
                    ((j, full),) = extra
                    if variables[j].levels and not full:
                        joined.remove(smaller)
                        joined = join([*joined, {**piece, j: True}])
                        break
            else:
                joined.append(piece)
        return joined

    return tuple(tuple((j, piece[j]) for j in term if j in piece) for piece in join(new))


def name_columns(
    terms: Sequence[tuple[int, ...]],
    products: Sequence[tuple[Product, ...]],
    variables: Sequence[Variable],
    intercept: bool,
) -> tuple[list[str], list[str]]:
    """Return distinct names for the terms and for the design columns."""
    constant = [INTERCEPT] * intercept
    for labels in _labellings(variables):
        names = [n for p in itertools.chain(*products) for n in _column_names(p, variables, labels)]
        term_names = {term: ":".join(labels[j] for j in term) for term in terms}
        clashes = _repeated(constant + names) + _repeated([*constant, *term_names.values()])
        if not clashes:
            return [term_names[term] for term in terms], names
    raise ValueError(
        f"Two design columns would both be named {listing(clashes)}. Rename one of the columns "
        "or levels behind them."
    )


def product_width(product: Product, variables: Sequence[Variable]) -> int:
    """Count a product's columns."""
    return math.prod(len(variables[j].suffixes) + full for j, full in product)


def _column_names(product: Product, variables: Sequence[Variable], labels: list[str]) -> list[str]:
    """Name a product's columns. As in R, the first variable varies fastest."""
    parts = [[labels[j] + s for s in variables[j].column_suffixes(full)] for j, full in product]
    return [":".join(reversed(way)) for way in itertools.product(*reversed(parts))]


def _labellings(variables: Sequence[Variable]) -> Iterable[list[str]]:
    """Yield the variables' labels, then the same with backticks to settle a clash."""
    sources = [variable.source for variable in variables]
    yield [source.label for source in sources]
    yield [
        f"`{s.label}`"
        if s.code is None and (s.label == INTERCEPT or set(s.label) & set(":[("))
        else s.label
        for s in sources
    ]


def _repeated(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]
