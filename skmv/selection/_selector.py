"""Stepwise and exhaustive selection as a scikit-learn transformer."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags

from skmv._arguments import check_choice, check_probability
from skmv._base._design_checks import identifiers
from skmv._base._estimator import Estimator
from skmv._base._singular import why_singular
from skmv._inputs._columns import as_numbers, kind_of, refuse_gaps
from skmv._inputs._design import Design, read_formula, refuse_non_finite
from skmv._inputs._measurements import check_range
from skmv._inputs._pairing import check_paired
from skmv._inputs._targets import target_table, target_values
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._messages import listing, warn
from skmv._report._tables import labelled_index
from skmv._typing import Booleans, Data
from skmv.selection._search import Step, best_of_each_size, by_criterion, by_p_value, lowest
from skmv.selection._subsets import Subsets

_MAX_EXHAUSTIVE = 18


class StepwiseSelector(SelectorMixin, Estimator):
    """Choose the columns of X for a linear model of several targets.

    Every model has an intercept, and a factor enters or leaves whole. The p-values and
    intervals of a model fitted to the chosen columns are too optimistic, since the same
    rows chose them. Put the selector in a ``Pipeline`` and cross-validate the whole.

    Parameters
    ----------
    criterion : {"aic", "aicc", "bic", "p_value"}, default="aic"
        What decides a step. ``"p_value"`` is that of Wilks' test.
    direction : {"both", "forward", "backward", "exhaustive"}, default="both"
        ``"backward"`` starts with every column, ``"forward"`` and ``"both"`` with none.
        ``"exhaustive"`` tries every subset of up to 18 columns.
    significance : float, default=0.05
        Under ``"p_value"``, a column enters below this and leaves at or above it.

    Attributes
    ----------
    support_ : ndarray of bool, shape (n_features,)
        The columns chosen.
    n_samples_, n_features_in_ : int
        Rows and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import StepwiseSelector
    >>> X, y = load_linnerud(return_X_y=True, as_frame=True)
    >>> StepwiseSelector(criterion="bic").fit_transform(X, y).columns.tolist()
    ['Situps']
    """

    _numeric: tuple[int, ...] = ()  # an earlier pickle has no record

    def __init__(
        self, *, criterion: str = "aic", direction: str = "both", significance: float = 0.05
    ) -> None:
        self.criterion = criterion
        self.direction = direction
        self.significance = significance

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Data, y: Data) -> Self:
        """Read the data once, and search.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The candidate columns. Text, Categorical and boolean ones are factors.
        y : array-like or frame of shape (n, p) or (n,)
            The targets, without gaps.

        Returns
        -------
        self
        """
        with self._fitting():
            table = self._training_table(X)
            self._check_parameters()
            targets, _ = target_table(y)
            check_paired(table, targets)
            Y = target_values(targets, gap_remedy="Selection needs complete rows: drop the others.")
            design, rows = Design.learn(table, read_formula(table, None, fit_intercept=True))
            moments = Moments.of(rows, Y)
            check_range(moments.sizes(), design.names + targets.names)
            self.n_samples_, p = Y.shape
            empty = LeastSquares.solve(moments.select(np.arange(-p, 0)), p, intercept=True)
            if reason := why_singular(empty, len(Y) - 1, targets.names):
                raise ValueError(f"No model can be scored on n_samples={len(Y)} rows. {reason}")

            self._caution_each(identifiers(design))
            groups = [[j - 1 for j in term.columns] for term in design.terms]
            path = self._search(Subsets(moments, groups, p))
            chosen = (lowest(path) if self.direction == "exhaustive" else path[-1]).subset
            self.support_ = np.isin(np.arange(self.n_features_in_), chosen.members)
            self._numeric = tuple(j for j, v in enumerate(design.variables) if v.levels is None)
            self._criterion = self.criterion
            self._steps = [(s.action, s.columns, len(s.subset.members), s.value) for s in path]
            if not chosen.members:
                warn(
                    f"No column was selected: none improves on the intercept by {self.criterion}. "
                    "transform will return no columns."
                )
            elif chosen.log_det == -np.inf:
                warn(
                    f"The columns {listing(table.names[j] for j in chosen.members)} fit a target, "
                    "or a combination of targets, exactly, so no criterion can judge the others. "
                    "Remove any copy of a target from X."
                )
            elif chosen.rank > max(len(Y) / 2, 3):
                warn(
                    f"The selection has {chosen.rank} coefficients for {len(Y)} rows, and probably "
                    "fits noise, so that intervals will be far too narrow. Criterion 'aicc' or "
                    "'bic' charges more for a column than 'aic'. If they choose too many as well, "
                    f"use criterion='p_value' with significance={0.05 / len(groups):.1g}, which "
                    "allows for the number of candidates."
                )
        return self

    def _check_parameters(self) -> None:
        check_choice("criterion", self.criterion, ("aic", "aicc", "bic", "p_value"))
        check_choice("direction", self.direction, ("both", "forward", "backward", "exhaustive"))
        check_probability("significance", self.significance, 0.05)
        if self.direction != "exhaustive":
            return
        if self.criterion == "p_value":
            raise ValueError(
                "An exhaustive search cannot rank subsets by p_value, since they are not nested. "
                "Use criterion='aic', 'aicc' or 'bic', or another direction."
            )
        if self.n_features_in_ > _MAX_EXHAUSTIVE:
            raise ValueError(
                f"An exhaustive search of {self.n_features_in_} columns would fit "
                f"2**{self.n_features_in_} models, and the limit is {_MAX_EXHAUSTIVE} columns. Use "
                "direction='both', 'forward' or 'backward'."
            )

    def _search(self, subsets: Subsets) -> list[Step]:
        if self.direction == "exhaustive":
            return best_of_each_size(subsets, self.criterion)
        start = subsets.fit(range(subsets.n_columns if self.direction == "backward" else 0))
        if np.isnan(start.log_det):
            raise ValueError(
                f"A backward search starts from every column, and {self.n_samples_} rows are too "
                f"few for those {start.rank} coefficients. Use direction='both' or 'forward'."
            )
        if self.criterion == "p_value":
            return by_p_value(subsets, start, self.significance, self.direction)
        return by_criterion(subsets, start, self.criterion, self.direction)

    @property
    def path_(self) -> pd.DataFrame:
        """The steps, under the index ``(step, action, column)``.

        The columns are ``n_selected`` and the criterion after the step. An exhaustive
        search lists the best subset of each size.
        """
        self._check_fitted()
        labels = [
            (step, action, " + ".join(self._column_names[j] for j in columns))
            for step, (action, columns, _, _) in enumerate(self._steps)
        ]
        index = labelled_index(labels, ["step", "action", "column"])
        return pd.DataFrame([s[2:] for s in self._steps], index, ["n_selected", self._criterion])

    def _get_support_mask(self) -> Booleans:
        self._check_fitted()
        return self.support_

    def transform(self, X: Data) -> Data:
        """Keep the chosen columns.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            With the columns of ``fit``.

        Returns
        -------
        array, sparse matrix or frame of shape (n, n_selected)
            A frame keeps its index and dtypes. If no column was chosen, a polars frame
            becomes an array without columns, which keeps the number of rows.
        """
        table, chosen = self._later_table(X), np.flatnonzero(self._get_support_mask())
        if table.is_numeric_matrix:
            refuse_non_finite(table, range(len(table.names)))
        else:
            for j in chosen:
                column = table.column(table.names[j])
                numeric = j in self._numeric or kind_of(column) == "number"
                (as_numbers if numeric else refuse_gaps)(column)
        return table.select(chosen.tolist()).values
