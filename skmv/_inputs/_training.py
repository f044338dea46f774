"""The arguments of ``fit``, read once into one record."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from skmv._arguments import check_choice, check_flag
from skmv._inputs._clusters import OverClusters, by_cluster, read_ids, read_labels
from skmv._inputs._copies import own_regressors, refuse_copies
from skmv._inputs._design import Design, read_formula
from skmv._inputs._equations import read_equations
from skmv._inputs._formula import Formula
from skmv._inputs._grouping import GroupedRows, learn_groupings
from skmv._inputs._identifiers import check_identifiers
from skmv._inputs._mixed_formula import MixedFormula, read_mixed_formula
from skmv._inputs._schema import NewRows, Schema, read_features
from skmv._inputs._table import Table
from skmv._inputs._targets import (
    RowCounts,
    TrainingRows,
    flattened,
    group_sums,
    pairing_sums,
    refuse_unobserved,
    target_table,
    target_values,
)
from skmv._linalg._gaps import has_gaps
from skmv._typing import Data, Floats, Integers, Rows

#: A model's choice among the rows of positive weight, with their targets as numbers.
Usable: TypeAlias = Callable[[TrainingRows], tuple[TrainingRows, Floats]]

_T = TypeVar("_T")


def complete_rows(remedy: str, rows: TrainingRows) -> tuple[TrainingRows, Floats]:
    """Take every row, and refuse a gap in y with this remedy."""
    return rows, target_values(rows.y, gap_remedy=remedy)


def observed_rows(
    rows: TrainingRows, read: Callable[[Table], Floats] = target_values
) -> tuple[TrainingRows, Floats]:
    """Take the rows that have an observed target."""
    Y = read(rows.y)
    if has_gaps(Y) and not (some := ~np.isnan(Y).all(axis=1)).all():
        return rows.take(np.flatnonzero(some)), Y[some]
    return rows, Y


def handle_unknown(estimator: Any) -> str:
    """Return that parameter, checked. An estimator without it refuses unseen levels."""
    value = vars(estimator).get("handle_unknown", "error")
    check_choice("handle_unknown", value, ("error", "warn"))
    return value


def is_named(estimator: Any, column: str) -> bool:
    """Tell whether ``formula`` or ``equations`` spells out a column."""
    stated = (vars(estimator).get(name) for name in ("formula", "equations"))
    word = re.compile(rf"(?<!\w){re.escape(column)}(?!\w)")
    return any(word.search(str(own)) for own in stated if own is not None)


@dataclass(frozen=True)
class Terms:
    """A model's right-hand sides, as its parameters state them.

    Attributes
    ----------
    formulas : list of Formula
        One for each target of a system, else one for all.
    is_system : bool
        Whether they come from ``equations``.
    by_name : bool
        Whether the user has named the columns, so that later frames are matched by name.
    mixed : MixedFormula or None
        The groups and what varies by them.
    ids : tuple of pairs
        As in ``Schema``.
    """

    formulas: list[Formula]
    is_system: bool
    by_name: bool
    mixed: MixedFormula | None = None
    ids: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, estimator: Any, X: Table, y: Table) -> Self:
        """Read whichever an estimator has of ``formula``, ``equations`` and ``…_column``."""
        handle_unknown(estimator)
        parameters = vars(estimator)
        formula = parameters.get("formula")
        intercept = check_flag("fit_intercept", parameters.get("fit_intercept", True))
        ids = read_ids(estimator, X)
        reserved = tuple(name for _, name in ids[:1])
        if formula is not None and parameters.get("equations") is not None:
            raise ValueError(
                "formula and equations both state the regressors. Give formula if all targets "
                "share them, and else equations alone."
            )
        is_system = "equations" in parameters and "formula" not in parameters
        if is_system or parameters.get("equations") is not None:
            formulas = read_equations(estimator.equations, X, y, intercept, reserved)
            return cls(formulas, True, estimator.equations is not None or bool(ids), ids=ids)
        if "group_column" in parameters and "cv" not in parameters:
            groups = estimator.group_column, parameters.get("random_slopes")
            mixed = read_mixed_formula(X, formula, *groups, intercept)
            return cls([mixed.fixed], False, formula is not None, mixed)
        formulas = [read_formula(X, formula, intercept, reserved)]
        return cls(formulas, False, formula is not None or bool(ids), ids=ids)


class TrainingData(Protocol):
    """Training rows that may lie in partitions. ``counts`` is known after one pass."""

    @property
    def schema(self) -> Schema:
        """What was learned of them."""

    @property
    def counts(self) -> RowCounts:
        """How many rows there are."""

    def over_rows(
        self, summarise: Callable[[Rows, Floats, Floats | None], _T], merge: Callable[[_T, _T], _T]
    ) -> _T:
        """Apply ``summarise(X, Y, weights)`` to each partition, and ``merge`` the results."""

    def over_clusters(self, summarise: OverClusters) -> Iterator[Floats]:
        """Yield the clusters' summaries in blocks. Over partitions, a cluster's are added up."""


@dataclass(frozen=True)
class Training:
    """Training rows in memory.

    Attributes
    ----------
    schema : Schema
        What was learned of them.
    table : Table
        X as it was passed.
    rows : TrainingRows
        The rows that are used, with their weights.
    X, Y : matrices of shapes (n, k) and (n, p)
        Their design and their targets.
    grouped : list of GroupedRows
        For each of the schema's grouping factors.
    """

    schema: Schema
    table: Table
    rows: TrainingRows
    X: Rows
    Y: Floats
    grouped: Sequence[GroupedRows] = ()

    @property
    def groups(self) -> Integers:
        """The number of each row's group, at the outermost level."""
        return self.grouped[0].groups

    @cached_property
    def counts(self) -> RowCounts:
        """How many rows there are."""
        return RowCounts.of(self.table.n_rows, self.Y, self.rows.weights)

    @property
    def paired_counts(self) -> RowCounts:
        """Those counts, with the sums by which ``loo`` recognises X and the groups."""
        groups = [rows.groups for rows in self.grouped]
        return replace(
            self.counts,
            pairing=pairing_sums(self.X, self.Y, self.rows.weights),
            group_pairing=group_sums(groups, self.Y) if self.schema.level_names else None,
        )

    def every_row(self) -> NewRows:
        """Return all the rows that were passed, as rows to predict."""
        return NewRows(self.schema, self.table, "error")

    def over_rows(
        self, summarise: Callable[[Rows, Floats, Floats | None], _T], merge: Callable[[_T, _T], _T]
    ) -> _T:
        """Apply ``summarise(X, Y, weights)``."""
        return summarise(self.X, self.Y, self.rows.weights)

    def clusters(self) -> Integers:
        """Return the number of each row's cluster."""
        return read_labels(self.rows.X, self.schema.id_columns["cluster"], "cluster")[1]

    def over_clusters(self, summarise: OverClusters) -> Iterator[Floats]:
        """Yield the summaries of a few whole clusters at a time."""
        batches = by_cluster(summarise, self.X, self.Y, self.rows.weights, self.clusters())
        return (summaries for _, summaries in batches)


def read_training(
    estimator: Any,
    X: Data,
    y: Data,
    sample_weight: Data = None,
    *,
    usable: Usable,
    flatten: bool = False,
    in_batches: bool = False,
    constant: bool = False,
    least_squares: bool = False,
    renamed: bool = True,
) -> Training:
    """Check the data, and learn the design that the estimator's parameters state.

    ``flatten`` takes a single column of y as one-dimensional. ``in_batches`` refuses transforms
    that need all rows at once. ``constant`` gives every equation one, whatever its formula says.
    ``least_squares`` is as in ``check_identifiers``, and ``renamed`` as in ``own_regressors``.
    """
    (table, features), (y, targets) = read_features(X), target_table(y)
    rows, Y = usable(TrainingRows.of(table, y, sample_weight))
    if not len(Y) or has_gaps(Y):
        refuse_unobserved(targets.names, (~np.isnan(Y)).sum(axis=0))
    if flatten and len(targets.names) == 1:
        targets = flattened(targets)
    terms = Terms.of(estimator, table, y)
    if constant:
        terms = replace(terms, formulas=[replace(f, intercept=True) for f in terms.formulas])
    if terms.is_system:
        design, matrix, equations = Design.learn_union(rows.X, terms.formulas)
    else:
        design, matrix = Design.learn(rows.X, terms.formulas[0], in_batches=in_batches)
        equations = None
    learned = learn_groupings(terms.mixed.terms, rows.X) if terms.mixed else []
    groupings = [own for own, _ in learned]
    grouped = [own for _, own in learned]
    schema = Schema.of(features, targets, design, terms.by_name, equations, groupings, terms.ids)
    refuse_copies(own_regressors(schema, rows.X, matrix, Y, renamed))
    if not in_batches:
        groups = [own.columns[0] for own in groupings if len(own.columns) == 1]
        groups += [name for role, name in terms.ids if role == "subject"]
        check_identifiers(design, rows.X, partial(is_named, estimator), groups, least_squares)
    return Training(schema, table, rows, matrix, Y, grouped)
