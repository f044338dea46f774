"""Estimators that relate targets to a design, and the regressors among them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from skmv._arguments import check_choice, check_flag
from skmv._base._estimator import Estimator
from skmv._inputs._design import Design, read_formula
from skmv._inputs._formula import Formula
from skmv._inputs._table import Table
from skmv._inputs._targets import Targets, TrainingRows, target_values
from skmv._linalg._blocks import block_length, row_blocks
from skmv._typing import Data, Floats, Rows


class DesignModel(Estimator):
    """An estimator with a design, named targets, and a coefficient for each pair of them."""

    handle_unknown: str
    _design: Design
    _targets: Targets
    _matches_names: bool

    def _check_handle_unknown(self) -> str:
        check_choice("handle_unknown", self.handle_unknown, ("error", "warn"))
        return self.handle_unknown

    def _learn_design(
        self, table: Table, formula: str | None, fit_intercept: bool, *, in_batches: bool = False
    ) -> Rows:
        """Learn the design of a single formula, and return the training rows under it."""
        parsed = self._read_formula(table, formula, fit_intercept)
        self._design, rows = Design.learn(table, parsed, in_batches=in_batches)
        return rows

    def _read_formula(self, table: Table, formula: str | None, fit_intercept: bool) -> Formula:
        self._check_handle_unknown()
        self._matches_names = formula is not None
        return read_formula(table, formula, check_flag("fit_intercept", fit_intercept))

    def _store_coefficients(self, coefficients: Floats) -> None:
        """Set the public attributes from a (1 + k, p) matrix with the intercept first."""
        self.design_names_ = list(self._design.names)
        self.target_names_ = list(self._targets.names)
        self.coef_ = self._targets.shaped(coefficients[1:].T.copy(), axis=0)
        self.intercept_ = self._targets.shaped(coefficients[0].copy(), axis=0)

    def _coefficient_labels(self) -> list[tuple[str, str]]:
        """Return ``(target, coefficient)`` for each row of ``coef_table``."""
        self._check_fitted()
        names = self._design.coefficient_names
        return [(target, name) for target in self._targets.names for name in names]

    def _correlation_names(self) -> list[str]:
        """Return the names on the axes of ``correlation_``."""
        return list(self._targets.names)

    def _table(self, X: Data) -> Table:
        self._check_fitted()
        return self._later_table(X, self._design.columns_used if self._matches_names else None)

    def _rows(self, table: Table) -> Rows:
        return self._design.matrix(table, self._check_handle_unknown())

    def _paired(self, X: Data, y: Data) -> tuple[Table, Table]:
        """Wrap a later X and y, with y in the order of the targets."""
        table = self._table(X)
        targets = self._targets.align(y)
        return table, targets

    def _counted_rows(self, X: Data, y: Data, sample_weight: Data = None) -> TrainingRows:
        """Return the rows of a later X and y that have a positive weight."""
        table, targets = self._paired(X, y)
        return TrainingRows.of(table, targets, sample_weight)


class Regressor(RegressorMixin, DesignModel):
    """A regressor for one or several targets."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _means(self, table: Table) -> Floats:
        """Return the (n, p) predictions."""
        raise NotImplementedError

    def predict(self, X: Data) -> Floats:
        """Predict the targets.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.

        Returns
        -------
        ndarray of shape (n, p), or (n,) after a fit to a 1-D y
        """
        table = self._table(X)
        return self._targets.shaped(self._means(table))

    def score(self, X: Data, y: Data, sample_weight: Data = None) -> float:
        """Return R², averaged over the targets.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            The true targets. Each is scored on the rows where it is not NaN; one with
            fewer than two such rows has no R² and is left out of the average.
        sample_weight : array-like of shape (n,), optional
            Weights of the rows.

        Returns
        -------
        float
        """
        data = self._counted_rows(X, y, sample_weight)
        Y, predicted = target_values(data.y), self._means(data.X)
        weights = np.ones(len(Y)) if data.weights is None else data.weights
        counted = ~np.isnan(Y)
        if not counted.any():
            raise ValueError("y has no observed value of positive weight to score.")
        enough = min(2, counted.sum(axis=0).max())
        scores = [
            r2_score(Y[rows, j], predicted[rows, j], sample_weight=weights[rows])
            for j, rows in enumerate(counted.T)
            if rows.sum() >= enough
        ]
        return float(np.mean(scores))


def by_blocks(function: Callable[[Floats], Any], X: Rows, width: int = 0) -> Floats:
    """Apply a row-wise function to blocks of X, so that X is never dense as a whole.

    ``width`` is how many values the function works on for each row, if more than X has.
    """
    length = block_length(max(X.shape[1], width))
    return np.concatenate([function(X[rows]) for rows in row_blocks(X.shape[0], length)])
