"""What the classical and the Bayesian system share: an equation for each target."""

from collections.abc import Sequence

import numpy as np

from skmv._arguments import check_flag
from skmv._base._design_checks import identifiers, lost_to_rounding
from skmv._base._regressor import Regressor
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._design import Design
from skmv._inputs._equations import Equations, read_equations
from skmv._inputs._formula import Formula
from skmv._inputs._limits import MAX_COLUMNS
from skmv._inputs._measurements import check_range
from skmv._inputs._table import Table
from skmv._inputs._targets import (
    RowCounts,
    TrainingRows,
    refuse_unobserved,
    target_table,
    target_values,
)
from skmv._linalg._gaps import has_gaps
from skmv._linalg._moments import Moments
from skmv._linalg._patterns import PatternRows
from skmv._report._summary import left_out
from skmv._typing import Data, Floats, Integers, Rows
from skmv.sur._system import Equation


class SystemModel(Regressor):
    """A regressor in which each target has its own columns of one design."""

    equations: Equations
    fit_intercept: bool

    def _read_system(
        self, X: Data, y: Data, sample_weight: Data = None
    ) -> tuple[Rows, Floats, Floats | None]:
        """Check the data, learn the design, and return the rows that have an observed target."""
        table = self._training_table(X)
        targets, self._targets = target_table(y)
        data, Y = self._usable_rows(TrainingRows.of(table, targets, sample_weight))
        counts = RowCounts.of(table.n_rows, Y, data.weights)
        refuse_unobserved(targets.names, counts.totals[0])
        formulas = self._read_equations(table, targets)
        self._design, rows, self._columns = Design.learn_union(data.X, formulas)
        self._count(counts)
        return rows, Y, data.weights

    @staticmethod
    def _usable_rows(data: TrainingRows) -> tuple[TrainingRows, Floats]:
        """Return the rows that have an observed target, with their targets."""
        Y = target_values(data.y)
        if has_gaps(Y) and not (some := ~np.isnan(Y).all(axis=1)).all():
            return data.take(np.flatnonzero(some)), Y[some]
        return data, Y

    def _read_equations(self, table: Table, targets: Table) -> list[Formula]:
        self._check_handle_unknown()
        self._matches_names = self.equations is not None
        intercept = check_flag("fit_intercept", self.fit_intercept)
        return read_equations(self.equations, table, targets, intercept)

    def _count(self, counts: RowCounts) -> None:
        """Record the rows, and check the size of the system."""
        p = len(self._columns)
        self.n_samples_, self._n_left_out = counts.n_used, counts.n_passed - counts.n_used
        self._n_gaps = p * counts.n_used - int(counts.totals[0].sum())
        size = sum(map(len, self._columns)) + (p * (p + 1) // 2 if self._n_gaps else 0)
        if size > MAX_COLUMNS:
            raise ValueError(
                f"The system has {size:,} parameters to estimate jointly, and the limit is "
                f"{MAX_COLUMNS:,}. Use fewer equations or columns, or MultivariateLinearRegression "
                "if all equations have the same columns."
            )

    def _equation_moments(self, data: PatternRows) -> list[Moments]:
        """Summarise each equation on the rows where its target is observed."""
        moments = [data.moments(columns, np.array([i])) for i, columns in enumerate(self._columns)]
        for target, columns, own in zip(self._targets.names, self._columns, moments, strict=True):
            check_range(own.sizes(), [*(self._design.names[j - 1] for j in columns if j), target])
        return moments

    def _design_cautions(self, equations: Sequence[Equation], moments: list[Moments]) -> list[str]:
        return identifiers(self._design) or [
            caution
            for e, own in zip(equations, moments, strict=True)
            for caution in lost_to_rounding(self._design, own, e.fit, [j for j in e.columns if j])
        ]

    def _never_together(self, data: PatternRows) -> str | None:
        """Name a pair of targets on whose covariance the data are silent, if there is one."""
        for first, second in np.argwhere(data.together() == 0):
            names = self._targets.names
            return (
                f"The targets {names[first]!r} and {names[second]!r} are never observed together, "
                "so the data cannot estimate their covariance."
            )
        return None

    def _coefficient_labels(self) -> list[tuple[str, str]]:
        self._check_fitted()
        names = [INTERCEPT, *self._design.names]
        pairs = zip(self._targets.names, self._columns, strict=True)
        return [(target, names[j]) for target, columns in pairs for j in columns]

    def _cells(self) -> tuple[Integers, Integers]:
        """Return where each row of ``coef_table`` stands in a (1 + k, p) matrix."""
        owner = np.repeat(np.arange(len(self._columns)), [len(c) for c in self._columns])
        return np.concatenate(self._columns), owner

    def _row_facts(self) -> tuple[dict[str, object], list[str]]:
        """Return what a summary says about the rows: facts and notes."""
        facts: dict[str, object] = {
            "Targets": ", ".join(self._targets.names),
            "Rows used": self.n_samples_,
        }
        if self._n_gaps:
            facts["Gaps in y"] = self._n_gaps
        return facts, left_out(self._n_left_out, "of weight 0 or with no observed target")
