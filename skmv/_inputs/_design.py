"""The design of a model: its terms, how they are coded, and the columns that they give."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from skmv._inputs._columns import as_numbers
from skmv._inputs._formula import Formula, each_column, parse_formula
from skmv._inputs._table import MatrixRows, Table
from skmv._inputs._variables import MAX_COLUMNS, Variable, too_wide
from skmv._messages import listing
from skmv._typing import Floats, Rows

INTERCEPT = "Intercept"

#: A product of variables: each one's position, and whether a factor gets all its indicators.
Product: TypeAlias = tuple[tuple[int, bool], ...]


@dataclass(frozen=True)
class Term:
    """A term of the model.

    Attributes
    ----------
    name : str
        As formulaic spells it, such as ``rate:additive``.
    variables : tuple of int
        Positions in ``Design.variables``.
    products : tuple
        The products that make up its columns. There is one unless the term's margins
        are missing from the model.
    columns : range
        Its columns in [1 X], so that the first design column is 1.
    """

    name: str
    variables: tuple[int, ...]
    products: tuple[Product, ...]
    columns: range


@dataclass(frozen=True)
class Design:
    """How the columns of X become design columns. It holds no data."""

    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    names: tuple[str, ...]
    intercept: bool

    @classmethod
    def learn(
        cls, table: Table, formula: Formula, *, in_batches: bool = False
    ) -> tuple["Design", Rows]:
        """Learn the design from training rows, and return their design matrix too."""
        sources = dict.fromkeys(source for term in formula.terms for source in term)
        if table.is_numeric_matrix and formula is each_column(table.names, formula.intercept):
            design = _numeric_design(table.names, formula.intercept)
            return design, design.matrix(table, "error")
        learned = [Variable.learn(source, table, in_batches=in_batches) for source in sources]
        position = {source: j for j, source in enumerate(sources)}
        design = cls.lay_out(
            [variable for variable, _ in learned],
            [tuple(position[source] for source in term) for term in formula.terms],
            formula.intercept,
        )
        return design, DesignRows(design, [values for _, values in learned], table.n_rows)

    @classmethod
    def lay_out(
        cls, variables: Sequence[Variable], terms: Sequence[tuple[int, ...]], intercept: bool
    ) -> Self:
        """Choose each term's coding, and name its columns."""
        spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
        products = [_code_term(term, variables, spanned) for term in terms]
        widths = [sum(_width(product, variables) for product in term) for term in products]
        if sum(widths) > MAX_COLUMNS:
            widest = [variables[j] for j in terms[int(np.argmax(widths))]]
            counts = {v.source.label: len(v.levels.labels) for v in widest if v.levels}
            label = max(counts, key=counts.__getitem__, default="")
            raise too_wide(label, counts.get(label), sum(widths))

        for labels in _labellings(variables):
            names = [
                name
                for product in itertools.chain.from_iterable(products)
                for name in _column_names(product, variables, labels)
            ]
            term_names = [":".join(labels[j] for j in term) for term in terms]
            constant = [INTERCEPT] * intercept
            if not (clashes := _repeated(constant + names) + _repeated(constant + term_names)):
                break
        else:
            raise ValueError(
                f"Two design columns would both be named {listing(clashes)}. Rename one of the "
                "columns or levels behind them."
            )
        starts = itertools.accumulate(widths, initial=1)
        laid_out = tuple(
            Term(name, term, coded, range(start, start + width))
            for name, term, coded, start, width in zip(
                term_names, terms, products, starts, widths, strict=False
            )
        )
        return cls(tuple(variables), laid_out, tuple(names), intercept)

    @property
    def columns_used(self) -> tuple[str, ...]:
        """The columns of X that the design reads."""
        return tuple(dict.fromkeys(c for v in self.variables for c in v.source.columns))

    @property
    def coefficient_names(self) -> list[str]:
        """The design columns' names, after ``Intercept`` if there is one."""
        return [INTERCEPT] * self.intercept + list(self.names)

    def term(self, name: object) -> Term:
        """Return the term with this name. The intercept counts, and ``b:a`` finds ``a:b``."""
        terms = self.all_terms()
        for term in terms:
            if term.name == name:
                return term
        wanted = sorted(part.replace(" ", "") for part in str(name).split(":"))
        for term in terms:
            if sorted(part.replace(" ", "") for part in term.name.split(":")) == wanted:
                return term
        raise ValueError(
            f"The model has no term {name!r}. Its terms are {listing(t.name for t in terms)}."
        )

    def all_terms(self) -> list[Term]:
        """Return the terms, after one for the intercept if there is one."""
        return [Term(INTERCEPT, (), ((),), range(1))] * self.intercept + list(self.terms)

    def matrix(self, table: Table, handle_unknown: str) -> Rows:
        """Check rows and return their design matrix, without the constant."""
        if table.is_numeric_matrix and self._copies(table.names):
            refuse_non_finite(table)
            return MatrixRows(table.values)
        values = [variable.read(table, handle_unknown) for variable in self.variables]
        return DesignRows(self, values, table.n_rows)

    def including(self, table: Table) -> tuple["Design", Rows]:
        """Take in a further batch of training rows, which may give rows to more levels."""
        if table.is_numeric_matrix and self._copies(table.names):
            return self, self.matrix(table, "error")
        learned = [variable.including(table) for variable in self.variables]
        design = self.lay_out(
            [variable for variable, _ in learned],
            [term.variables for term in self.terms],
            self.intercept,
        )
        return design, DesignRows(design, [values for _, values in learned], table.n_rows)

    def with_sum_contrasts(self) -> Self:
        """Return the same model with every factor coded by sum contrasts."""

        def recoded(variable: Variable) -> Variable:
            if variable.levels is None:
                return variable
            m = len(variable.suffixes)
            return replace(variable, contrasts=np.vstack([np.eye(m), -np.ones((1, m))]))

        return replace(self, variables=tuple(map(recoded, self.variables)))

    def _copies(self, names: tuple[str, ...]) -> bool:
        """Tell whether the design columns are just these columns."""
        return (
            self.names == names
            and len(self.variables) == len(names)
            and all(v.source.code is None and v.levels is None for v in self.variables)
        )


@dataclass(frozen=True)
class DesignRows:
    """A design matrix that is built a block of rows at a time."""

    design: Design
    values: list[Any]
    n_rows: int

    @property
    def shape(self) -> tuple[int, int]:
        """Number of rows and of columns."""
        return self.n_rows, len(self.design.names)

    def __getitem__(self, rows: slice) -> Floats:
        # Filled transposed, so that each column is written in one stretch.
        block = np.empty((self.shape[1], len(range(*rows.indices(self.n_rows)))))
        at = 0
        for term in self.design.terms:
            for (first, full), *others in term.products:
                columns = self._columns(first, full, rows)
                for j, j_full in others:
                    columns = [
                        np.multiply(earlier, column, dtype=np.float64)
                        for column in self._columns(j, j_full, rows)
                        for earlier in columns
                    ]
                for column in columns:
                    block[at] = column
                    at += 1
        return block.T

    def _columns(self, j: int, full: bool, rows: slice) -> Any:
        variable, values = self.design.variables[j], self.values[j]
        if variable.levels is None:
            return [column[rows] for column in values]
        if full or variable.contrasts is None:
            return np.arange(0 if full else 1, len(variable.levels.labels))[:, None] == values[rows]
        return variable.contrasts[values[rows]].T


def read_formula(table: Table, formula: object, fit_intercept: bool) -> Formula:
    """Return the parsed ``formula`` parameter. None makes each column a term."""
    if formula is None:
        return each_column(table.names, fit_intercept)
    if not isinstance(formula, str) or not formula.strip():
        raise ValueError(
            f"formula must be None or a right-hand side such as 'a * b' or '1', not {formula!r}."
        )
    return parse_formula(formula, table.names, fit_intercept)


@lru_cache(maxsize=16)
def _numeric_design(names: tuple[str, ...], intercept: bool) -> Design:
    variables = [Variable(source) for (source,) in each_column(names, intercept).terms]
    return Design.lay_out(variables, [(j,) for j in range(len(names))], intercept)


def refuse_non_finite(table: Table) -> None:
    """Check a numeric matrix in one pass, and look for the culprit only if there is one."""
    values = table.values
    if values.dtype.kind != "f":
        return
    with np.errstate(all="ignore"):
        if np.isfinite((values.data if sparse.issparse(values) else values).sum()):
            return
        totals = np.asarray(values.sum(axis=0)).ravel()
    for j in np.flatnonzero(~np.isfinite(totals)):
        as_numbers(table.column(table.names[j]))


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


def _width(product: Product, variables: Sequence[Variable]) -> int:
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
