"""A regression that imputes, fits and pools."""

from contextvars import copy_context
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.utils import Tags

from skmv._arguments import as_generator, check_count
from skmv._base._regressor import Regressor
from skmv._inputs._coding import INTERCEPT
from skmv._inputs._pairing import check_paired
from skmv._inputs._table import Table
from skmv._inputs._targets import refuse_unobserved, target_table, target_values
from skmv._inputs._variables import UndefinedTermError, one_basis
from skmv._messages import listing, warning_once
from skmv._parallel import count_threads
from skmv._report._summary import Summary, aliased, left_out
from skmv._report._tables import square_table
from skmv._typing import Data, Floats, Seed
from skmv.imputation._congeniality import blind_spots, curved_terms
from skmv.imputation._pooling import pool
from skmv.linear import MultivariateLinearRegression
from skmv.normal import BayesianMVNImputer


class MultipleImputationRegressor(Regressor):
    """Regression on data with gaps, with standard errors that allow for them.

    It imputes X and y together several times, fits a clone of the estimator to each
    completion, and pools the fits by Rubin's rules. Every column of X informs the
    imputations, also one that the estimator's formula does not use.

    Parameters
    ----------
    estimator : estimator, optional
        Anything with ``coef_table`` and ``coef_covariance``. By default
        ``MultivariateLinearRegression()``.
    imputer : BayesianMVNImputer, optional
        It sees the columns of X, then those of y. By default ``BayesianMVNImputer()``.
    n_imputations : int, default=20
        Number of completions. Use at least 100 times the largest ``fmi``.
    random_state : int, RandomState or Generator, optional
        The same value gives the same result, whatever ``n_jobs`` is.
    n_jobs : int, optional
        Threads that fit the clones; -1 for all cores.

    Attributes
    ----------
    coef_ : ndarray of shape (p, k), or (k,) for a 1-D y
        The mean over the fits.
    intercept_ : ndarray of shape (p,), or float for a 1-D y
        The mean over the fits.
    estimators_ : list
        The fitted clones.
    imputer_ : BayesianMVNImputer
        The fitted imputer.
    design_names_, target_names_ : list of str
        Names of the k design columns and the p targets.
    n_samples_, n_features_in_ : int
        Rows with an observed value, and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from skmv import MultipleImputationRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> X = X[["bmi", "bp"]].assign(bmi=X["bmi"].mask(X["bp"] > 0.02))
    >>> model = MultipleImputationRegressor(random_state=0).fit(X, y)
    >>> (model.term_tests()["p_value"] < 0.001).tolist()
    [True, True]
    """

    _n_left_out = 0  # an earlier pickle has no count

    def __init__(
        self,
        estimator: Any = None,
        *,
        imputer: BayesianMVNImputer | None = None,
        n_imputations: int = 20,
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.imputer = imputer
        self.n_imputations = n_imputations
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Data, y: Data) -> Self:
        """Impute, fit and pool.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors, with gaps.
        y : array-like or frame of shape (n, p) or (n,)
            The targets, with gaps.

        Returns
        -------
        self
        """
        with self._fitting(), warning_once():
            count, rng = (
                check_count("n_imputations", self.n_imputations, 2),
                as_generator(self.random_state),
            )
            estimator, imputer = self._parts()
            table = self._training_table(X)
            targets, self._targets = target_table(y)
            check_paired(table, targets)
            Y = target_values(targets, single_gaps=True)
            refuse_unobserved(targets.names, (~np.isnan(Y)).sum(axis=0))
            self._place_targets(table, Y)

            frame = self._joined(table, Y)
            # Imputing a blank row would add noise, and degrees of freedom that are not there.
            frame = frame[frame.notna().any(axis=1).to_numpy()]
            self._n_left_out = len(Y) - len(frame)
            self.imputer_ = _seeded(imputer, rng).fit(frame)
            completions = self.imputer_.sample_imputations(frame, count, rng)
            self.estimators_ = self._fit_each(estimator, completions, rng)
            mark = getattr(imputer, "missing_values", np.nan)
            gaps = frame.isna() if pd.isna(mark) else frame.isna() | frame.isin([mark])
            self._caution_each(blind_spots(self.estimators_[0], self.imputer_, gaps))
            self._pool(len(frame), int(gaps.any(axis=1).sum()))
        return self

    def _parts(self) -> tuple[Any, Any]:
        estimator = MultivariateLinearRegression() if self.estimator is None else self.estimator
        imputer = BayesianMVNImputer() if self.imputer is None else self.imputer
        if not (hasattr(estimator, "coef_table") and hasattr(estimator, "coef_covariance")):
            raise ValueError(
                f"estimator must have coef_table and coef_covariance, as skmv's regressors do, and "
                f"{type(estimator).__name__} has not. For another library's fits, use pool."
            )
        if is_classifier(estimator):
            raise ValueError(
                "estimator must be a regressor. For a classifier, fit it to each of "
                "BayesianMVNImputer.sample_imputations, and use pool."
            )
        if not hasattr(imputer, "sample_imputations") or getattr(imputer, "add_indicator", False):
            raise ValueError(
                "imputer must draw proper imputations and add no columns. Pass a "
                "BayesianMVNImputer without add_indicator."
            )
        if hasattr(imputer, "set_output"):  # its output is read here, and must stay pandas
            imputer = clone(imputer).set_output(transform="default")
        return estimator, imputer

    def _fit_each(
        self, estimator: Any, completions: list[pd.DataFrame], rng: np.random.Generator
    ) -> list[Any]:
        """Fit a clone to each completion, all in the basis that ``poly`` learns from one."""
        run = Parallel(count_threads(self.n_jobs), backend="threading")
        first, *others = ((_seeded(estimator, rng), *self._split(one)) for one in completions)
        with one_basis():
            fitted, context = _fit_completion(*first), copy_context()
            return [fitted, *run(delayed(context.copy().run)(_fit_completion, *o) for o in others)]

    def _place_targets(self, table: Table, Y: Floats) -> None:
        """Name the targets' columns in the joint frame. One that X holds too is imputed once."""
        self._target_columns = []
        for name, values in zip(self._targets.names, Y.T, strict=True):
            held = name in table.names and table.column(name).dtype.kind in "iuf"
            if not (held and np.array_equal(_floats(table.column(name)), values, equal_nan=True)):
                while name in table.names:
                    name += " (target)"
            self._target_columns.append(name)

    def _joined(self, table: Table, Y: Floats) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        for name in self._column_names:
            is_target = name in self._target_columns
            columns[name] = None if is_target else table.column(name).reset_index(drop=True)
        frame = pd.DataFrame(columns | dict(zip(self._target_columns, Y.T, strict=True)))
        return frame if table.index is None else frame.set_axis(table.index)

    def _split(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        y = frame[self._target_columns].set_axis(list(self._targets.names), axis=1)
        return frame[list(self._column_names)], y.iloc[:, 0] if self._targets.flat else y

    def _pool(self, n_rows: int, n_incomplete: int) -> None:
        first = self.estimators_[0]
        self._pooled = pool(
            [fit.coef_table()["estimate"] for fit in self.estimators_],
            [fit.coef_covariance() for fit in self.estimators_],
            df_complete=float(np.min(getattr(first, "_df", getattr(first, "df_resid_", 0))))
            or None,
        )
        self.coef_ = np.mean([fit.coef_ for fit in self.estimators_], axis=0)
        self.intercept_ = np.mean([fit.intercept_ for fit in self.estimators_], axis=0)
        self.design_names_ = list(getattr(first, "design_names_", self._column_names))
        self.target_names_ = list(self._targets.names)
        self.n_samples_, self._n_incomplete = n_rows, n_incomplete

    def _table(self, X: Data) -> Table:
        self._check_fitted()
        predictors = tuple(n for n in self._column_names if n not in self._target_columns)
        first = self.estimators_[0]
        by_name = getattr(first, "_matches_names", False) or len(predictors) < self.n_features_in_
        return self._later_table(X, predictors if by_name else None)

    def _means(self, table: Table) -> Floats:
        unknown = np.full((table.n_rows, len(self._target_columns)), np.nan)
        with config_context(transform_output="default"):
            X, _ = self._split(self.imputer_.transform(self._joined(table, unknown)))
        with warning_once():
            predictions = [fit.predict(X) for fit in self.estimators_]
        return np.mean(predictions, axis=0).reshape(unknown.shape)

    @property
    def aliased_(self) -> list[str]:
        """The design columns that some fit dropped, if the estimator is one that drops any."""
        self._check_fitted()
        return list(dict.fromkeys(name for fit in self.estimators_ for name in fit.aliased_))

    def coef_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the pooled coefficients.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate, std_error, lower, upper,
            statistic, p_value, df, riv, fmi``.
        """
        self._check_fitted()
        return self._pooled.table(confidence_level)

    def coef_covariance(self) -> pd.DataFrame:
        """Return the total covariance of the coefficients, within and between imputations.

        Returns
        -------
        DataFrame
            With the index of ``coef_table`` on both axes.
        """
        self._check_fitted()
        return square_table(self._pooled._within + self._pooled._between(), self._pooled._index())

    def term_tests(self) -> pd.DataFrame:
        """Test each term on all targets at once, by the pooled D1 statistic.

        As in a Type 2 analysis, a term is tested after all that do not contain it.

        Returns
        -------
        DataFrame
            Index ``term``; columns ``statistic`` (on the F scale), ``df, den_df, p_value``.
        """
        self._check_fitted()
        within, labels = self._pooled._within, self._pooled._index().get_level_values(-1)
        estimated, terms = np.diagonal(within) > 0, self._terms(labels)
        rows = {}
        for name, (variables, coefficients) in terms.items():
            containing = [c for others, own in terms.values() if variables < others for c in own]
            mine = np.flatnonzero(labels.isin(coefficients) & estimated)
            above = np.flatnonzero(labels.isin(containing) & estimated)
            if not len(mine):
                rows[name] = {"df": 0}
                continue
            sd = np.sqrt(np.diagonal(within)[above])
            scaled = within[np.ix_(above, above)] / np.outer(sd, sd)
            slopes = np.linalg.solve(scaled, (within[np.ix_(mine, above)] / sd).T).T / sd
            weights = np.hstack([np.eye(len(mine)), -slopes])
            rows[name] = asdict(self._pooled._test([*mine, *above], weights))
        columns = ["statistic", "df", "den_df", "p_value"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns, float)

    def _terms(self, labels: pd.Index) -> dict[str, tuple[set[Any], list[str]]]:
        """Return each term's variables and coefficients."""
        design = getattr(self.estimators_[0], "_design", None)
        if design is None:
            return {name: ({name}, [name]) for name in labels if name != INTERCEPT}
        terms: dict[str, tuple[set[Any], list[str]]] = {}
        for term in design.terms:
            names = terms.setdefault(term.name, (set(term.variables), []))[1]
            names += [design.names[j - 1] for j in term.columns]
        return terms

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        table = self.coef_table()
        facts = {
            "Targets": ", ".join(self.target_names_),
            "Estimator": type(self.estimators_[0]).__name__,
            "Rows used": f"{self.n_samples_}, of which {self._n_incomplete} have gaps",
            "Imputations": len(self.estimators_),
        }
        notes = left_out(self._n_left_out) + aliased(getattr(self, "aliased_", ()))
        notes += [*self._cautions, *getattr(self.imputer_, "_cautions", ())]
        notes += dict.fromkeys(c for fit in self.estimators_ for c in getattr(fit, "_cautions", ()))
        design = getattr(self.estimators_[0], "_design", None)
        if design is not None and self._n_incomplete and (curved := curved_terms(design)):
            notes.append(
                f"The imputations know no interactions or curves, which can pull {listing(curved)} "
                "towards zero."
            )
        if (fmi := table["fmi"].max()) > len(self.estimators_) / 100:
            notes.append(
                f"Up to {fmi:.0%} of the information is missing. For steady p-values, raise "
                f"n_imputations to {int(np.ceil(10 * fmi)) * 10}."
            )
        tables = {"Pooled coefficients, with 95% intervals": table}
        return Summary("Regression after multiple imputation", facts, tables, notes)


def _fit_completion(estimator: Any, X: pd.DataFrame, y: Any) -> Any:
    try:
        return estimator.fit(X, y)
    except UndefinedTermError as error:
        raise ValueError(
            f"{error} An imputed value can fall outside a column's range, so transform the "
            "column before the fit, and not in the formula."
        ) from error


def _floats(column: pd.Series) -> Floats:
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _seeded(estimator: Any, rng: np.random.Generator) -> Any:
    """Return a clone, which is given a seed if it takes one and has none."""
    fresh, seed = clone(estimator), int(rng.integers(2**31))
    if fresh.get_params().get("random_state", 0) is None:
        fresh.set_params(random_state=seed)
    return fresh
