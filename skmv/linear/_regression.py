"""The multivariate linear model."""

import zlib
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from skmv._arguments import as_generator, check_choice, check_count
from skmv._base._design_checks import identifiers, lost_to_rounding, saturated
from skmv._base._likelihood import aic, aicc, bic, gaussian_log_likelihood, linear_parameters
from skmv._base._regressor import by_blocks
from skmv._base._singular import why_singular
from skmv._inputs._limits import MAX_COLUMNS
from skmv._inputs._measurements import check_range
from skmv._inputs._recoding import recoding_matrix
from skmv._inputs._table import Table
from skmv._inputs._targets import (
    RowCounts,
    TrainingRows,
    read_weights,
    target_table,
    target_values,
)
from skmv._linalg._least_squares import LeastSquares
from skmv._linalg._moments import Moments
from skmv._linalg._multivariate_tests import four_tests
from skmv._linalg._normal import correlation
from skmv._linalg._triangular import column_norms, log_determinant
from skmv._messages import warn
from skmv._report._labels import RowLabels
from skmv._report._summary import Summary
from skmv._typing import Booleans, Data, Floats, Pass, Rows, Seed
from skmv.linear._bootstrap import BootstrapResult, batch_sizes, run_bootstrap
from skmv.linear._covariance import COV_TYPES, Sandwich
from skmv.linear._inference import LinearInference, tests_table
from skmv.linear._influence import cooks_distance, influence_columns, leverage_and_distance
from skmv.linear._nesting import compare_fits
from skmv.linear._predictive import StudentPredictive
from skmv.linear._resampling import Resampler
from skmv.linear._summary import summarise, undefined_errors

_GAP_REMEDY = (
    "The linear model's tests are exact only on complete rows. SURRegressor(method='ml') uses "
    "every observed target, and MultipleImputationRegressor imputes the gaps."
)


class MultivariateLinearRegression(LinearInference):
    """Linear regression of several correlated targets, with MANOVA and diagnostics.

    The model is Y = 1 b₀' + X B + E, where row i of E is normal with covariance Σ/wᵢ.
    Least squares gives the maximum-likelihood estimate of the coefficients.

    Parameters
    ----------
    formula : str, optional
        A right-hand side such as ``"rate * additive"``. By default each column of X is a
        term. A formula is evaluated as Python, so pass only one that you trust.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    cov_type : {"classical", "HC0", "HC1", "HC2", "HC3"}, default="classical"
        The covariance behind ``coef_table``, ``coef_covariance`` and ``wald_test``.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning.

    Attributes
    ----------
    coef_ : ndarray of shape (p, k), or (k,) for a 1-D y
        Coefficients of the design columns.
    intercept_ : ndarray of shape (p,), or float for a 1-D y
        Zero if the model has none.
    design_names_, target_names_ : list of str
        Names of the k design columns and the p targets.
    aliased_ : list of str
        Design columns that depend on earlier ones. Their coefficients are 0.
    covariance_, covariance_ml_, correlation_ : ndarray of shape (p, p)
        Of the residuals, with divisor ``df_resid_`` and ``n_samples_``.
    rank_, df_resid_, n_samples_ : int
        Rank of the design with its intercept, residual degrees of freedom, and rows of
        positive weight.
    r_squared_ : ndarray of shape (p,)
        As in R, measured against zero when there is no intercept.
    log_likelihood_, aic_, aicc_, bic_ : float
        NaN if the residual covariance is singular.
    n_parameters_ : int
        The coefficients and the distinct entries of Σ.
    leverage_, cooks_distance_ : ndarray of shape (n,)
        For each row passed to ``fit``. A fit in batches or on Dask does not set them.
    n_features_in_ : int
        Columns of X.
    feature_names_in_ : ndarray of str
        Their names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import MultivariateLinearRegression
    >>> X, y = load_linnerud(return_X_y=True, as_frame=True)
    >>> model = MultivariateLinearRegression(formula="Situps + Jumps").fit(X, y)
    >>> model.manova().xs("wilks", level="test")[["statistic", "p_value"]].round(3)
            statistic  p_value
    term
    Situps      0.413    0.003
    Jumps       0.694    0.130
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        fit_intercept: bool = True,
        cov_type: str = "classical",
        handle_unknown: str = "error",
    ) -> None:
        self.formula = formula
        self.fit_intercept = fit_intercept
        self.cov_type = cov_type
        self.handle_unknown = handle_unknown

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors. Text, Categorical and boolean columns are factors.
        y : array-like or frame of shape (n, p) or (n,)
            The targets, without gaps.
        sample_weight : array-like of shape (n,), optional
            Precisions of the rows, as in R's ``lm``. A row of weight 0 counts nowhere.

        Returns
        -------
        self
        """
        with self._fitting():
            table, data, rows, Y = self._start(X, y, sample_weight, in_batches=False)
            self._fit_moments(Moments.of(rows, Y, data.weights))
            self._check_design()
            self._diagnose_rows(table, data, rows, Y)
            self._fit_sandwich(lambda summarise, _: summarise(rows, Y, data.weights))
        return self

    def partial_fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Add a batch of rows. After the last, the result is that of ``fit`` on them all.

        Every level of a factor must appear in the first batch, or be declared by its
        Categorical dtype there.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors.
        y : array-like or frame of shape (n, p) or (n,)
            The targets, without gaps.
        sample_weight : array-like of shape (n,), optional
            Precisions of the rows.

        Returns
        -------
        self
        """
        self._check_parameters()
        if self.cov_type != "classical":
            raise ValueError(
                f"partial_fit cannot give cov_type={self.cov_type!r}, which needs a second pass "
                "over the rows. Use fit, or cov_type='classical'."
            )
        with self._fitting(afresh=False):
            if not self.__sklearn_is_fitted__():
                _, data, rows, Y = self._start(X, y, sample_weight, in_batches=True)
                self._fit_moments(Moments.of(rows, Y, data.weights))
            else:
                self._add_batch(X, y, sample_weight)
        return self

    def _start(
        self, X: Data, y: Data, sample_weight: Data, *, in_batches: bool
    ) -> tuple[Table, TrainingRows, Rows, Floats]:
        """Check the parameters and the first data, and learn the design."""
        self._check_parameters()
        table = self._training_table(X)
        targets, self._targets = target_table(y)
        data, Y = self._usable_rows(TrainingRows.of(table, targets, sample_weight))
        rows = self._learn_design(data.X, self.formula, self.fit_intercept, in_batches=in_batches)
        self._begin()
        self._count(RowCounts.of(table.n_rows, Y, data.weights))
        return table, data, rows, Y

    def _check_parameters(self) -> None:
        check_choice("cov_type", self.cov_type, COV_TYPES)

    @staticmethod
    def _usable_rows(data: TrainingRows) -> tuple[TrainingRows, Floats]:
        """Return the rows with their targets, which must be complete."""
        return data, target_values(data.y, gap_remedy=_GAP_REMEDY)

    def _begin(self) -> None:
        """Check the size of the design just learned, and start to count rows."""
        p = len(self._targets.names)
        size = (len(self._design.names) + 1) * p
        if p > MAX_COLUMNS or (self.cov_type != "classical" and size > MAX_COLUMNS):
            raise ValueError(
                f"{p:,} targets with {size:,} coefficients in all need a covariance "
                f"matrix past the limit of {MAX_COLUMNS:,} columns. Fit fewer targets at a time"
                + ("." if self.cov_type == "classical" else ", or use cov_type='classical'.")
            )
        self._cov_type, self._stated_as = self.cov_type, (self.formula, self.fit_intercept)
        self._weighted, self._n_weightless, self._totals = False, 0, np.zeros((4, p))

    def _count(self, counts: RowCounts) -> None:
        self._weighted |= counts.weighted
        self._n_weightless += counts.n_passed - counts.n_used
        self._totals = self._totals + counts.totals

    def _add_batch(self, X: Data, y: Data, sample_weight: Data) -> None:
        if (self.formula, self.fit_intercept) != self._stated_as:
            raise ValueError(
                "formula or fit_intercept has changed since the first batch. Start again with "
                "fit, or with a clone."
            )
        table, targets = self._paired(X, y)
        weights = read_weights(sample_weight, table.n_rows, table.index)
        if weights is not None and not weights.any():
            self._n_weightless += table.n_rows
            return
        data, Y = self._usable_rows(TrainingRows.of(table, targets, weights))
        design, rows = self._design.including(data.X)
        earlier = self._moments
        if design.names != self._design.names:
            earlier = earlier.recode(recoding_matrix(self._design, design)[:, 1:])
        self._design, self._cov_type = design, "classical"
        self._count(RowCounts.of(table.n_rows, Y, data.weights))
        self._fit_moments(earlier.merge(Moments.of(rows, Y, data.weights)))

    def _fit_moments(self, moments: Moments) -> None:
        """Finish the fit from the summary of [X Y]. Nothing here depends on n."""
        design, targets = self._design, self._targets.names
        check_range(moments.sizes(), design.names + targets)
        n, p = moments.n_rows, len(targets)
        fit = LeastSquares.solve(moments, p, design.intercept)
        self._moments, self._fit, self._sandwich = moments, fit, None
        for name in ("leverage_", "cooks_distance_", "_distance", "_row_labels", "_row_checksum"):
            self.__dict__.pop(name, None)

        self._caution_each(lost_to_rounding(design, moments, fit))
        self._store_coefficients(fit.coef)
        self.n_samples_, self.rank_, self.df_resid_ = n, fit.rank, n - fit.rank
        kept = set(fit.kept.tolist())
        self.aliased_ = [name for j, name in enumerate(design.names, 1) if j not in kept]
        self.covariance_ = self._residual_covariance()
        self.covariance_ml_ = fit.residual_products / n
        self.correlation_ = correlation(self.covariance_)
        self.r_squared_ = moments.r_squared(column_norms(fit.residual_root), design.intercept)

        self._singular = why_singular(fit, self.df_resid_, targets)
        log_det = np.nan if self._singular else log_determinant(fit.residual_root)
        self.log_likelihood_ = gaussian_log_likelihood(log_det, n, p, moments.log_weight)
        self.n_parameters_ = linear_parameters(fit.rank, p)
        self.aic_ = aic(self.log_likelihood_, self.n_parameters_)
        self.aicc_ = aicc(self.log_likelihood_, fit.rank, p, n)
        self.bic_ = bic(self.log_likelihood_, self.n_parameters_, n)

    def _check_design(self) -> None:
        """Warn of a design that the rows cannot support. A batch is too early to tell."""
        size = len(self._design.coefficient_names)
        self._caution_each(identifiers(self._design) or saturated(size, self.n_samples_))

    def _row_measures(
        self, table: Table, data: TrainingRows, rows: Rows, Y: Floats
    ) -> tuple[Floats, Floats]:
        leverage, distance = leverage_and_distance(
            self._fit, rows, Y, data.weights, self.df_resid_, self._singular is None
        )
        return data.spread(leverage, table.n_rows, 0.0), data.spread(distance, table.n_rows, np.nan)

    def _diagnose_rows(self, table: Table, data: TrainingRows, rows: Rows, Y: Floats) -> None:
        leverage, self._distance = self._row_measures(table, data, rows, Y)
        self.leverage_ = np.minimum(leverage, 1.0, out=leverage)
        self.cooks_distance_ = cooks_distance(self.leverage_, self._distance, self.rank_)
        self._row_labels = RowLabels.of(table.index, table.n_rows)
        # Tells `compare` whether two fits list their rows in the same order.
        self._row_checksum = zlib.crc32(np.ascontiguousarray(Y[:, 0]).data)

    def _fit_sandwich(self, over_rows: Pass) -> None:
        """Read the rows again, if ``cov_type`` needs them."""
        if self._cov_type == "classical":
            return
        part = partial(Sandwich.of, self._fit, self.n_samples_, self._cov_type)
        self._sandwich = over_rows(part, Sandwich.merge)
        if len(self._sandwich.blind) and self.df_resid_:
            warn(undefined_errors(self._cov_type, len(self._sandwich.blind)))

    def _extrapolates(self, X: Floats) -> Booleans:
        return self._fit.extrapolates(X)

    def _means(self, table: Table) -> Floats:
        return by_blocks(self._fit.predict, self._estimable_rows(table))

    def _covariance_root(self) -> Floats:
        return self._regular_root() / np.sqrt(self.df_resid_)

    def _predictive(self, table: Table, noise: Floats) -> StudentPredictive:
        rows = self._estimable_rows(table)
        return StudentPredictive(self._fit, self.df_resid_, self._regular_root, rows, noise)

    def compare(self, nested: "MultivariateLinearRegression") -> pd.DataFrame:
        """Test this model against a smaller one that is nested in it.

        Parameters
        ----------
        nested : MultivariateLinearRegression
            Fitted to the same rows, targets and weights.

        Returns
        -------
        DataFrame
            The columns of ``manova``, under the index ``test``.
        """
        self._check_fitted()
        if not isinstance(nested, MultivariateLinearRegression):
            raise TypeError(
                f"nested must be a fitted MultivariateLinearRegression, not {nested!r}."
            )
        nested._check_fitted()
        roots, q = compare_fits(self, nested)
        return tests_table(four_tests(roots, len(self.target_names_), q, self.df_resid_))

    def influence(self, X: Data = None, y: Data = None, sample_weight: Data = None) -> pd.DataFrame:
        """Return the leverage, residual distance and influence of training rows.

        Parameters
        ----------
        X, y, sample_weight : optional
            Rows that took part in the fit. By default, all those passed to ``fit``.

        Returns
        -------
        DataFrame
            Under the index of X: ``leverage``; ``studentized_internal`` and
            ``studentized_external``, which are squared distances; ``cooks_distance``; and
            the outlier test's ``outlier_p_value`` and ``outlier_p_bonferroni``.
        """
        self._regular_root()
        if X is None and y is None and sample_weight is None and hasattr(self, "leverage_"):
            leverage, distance = self.leverage_, self._distance
            index = self._row_labels.index()
        elif X is None or y is None:
            raise ValueError(
                "Pass both X and y. They can be left out only after fit: partial_fit and "
                "skmv.distributed.fit keep nothing about single rows."
            )
        else:
            leverage, distance, index = self._measure_again(X, y, sample_weight)
        p = len(self.target_names_)
        columns = influence_columns(leverage, distance, self.rank_, self.df_resid_, p)
        return pd.DataFrame(columns, index=index)

    def _training_rows(
        self, X: Data, y: Data, sample_weight: Data
    ) -> tuple[Table, TrainingRows, Rows, Floats]:
        """Read training rows that are passed again after the fit."""
        table, targets = self._paired(X, y)
        if self._weighted and sample_weight is None:
            warn(
                "The model was fitted with weights, and weight 1 is assumed for these rows. Pass "
                "their sample_weight."
            )
        data = TrainingRows.of(table, targets, sample_weight)
        Y = target_values(data.y, gap_remedy="Pass rows that took part in the fit.")
        return table, data, self._rows(data.X), Y

    def _measure_again(
        self, X: Data, y: Data, sample_weight: Data
    ) -> tuple[Floats, Floats, pd.Index | None]:
        table, data, rows, Y = self._training_rows(X, y, sample_weight)
        leverage, distance = self._row_measures(table, data, rows, Y)
        if (leverage > 1 + 1e-6).any() or (distance > self.df_resid_ * (1 + 1e-4)).any():
            raise ValueError(
                "These rows cannot all have taken part in the fit, and influence is defined for "
                "training rows only. Judge new rows by predict_region or log_density."
            )
        return np.minimum(leverage, 1.0), distance, table.index

    def bootstrap(
        self,
        X: Data,
        y: Data,
        sample_weight: Data = None,
        *,
        n_resamples: int = 2000,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> BootstrapResult:
        """Refit the model to resamples of whole rows, which assumes no normal errors.

        Factor levels and transforms stay as ``fit`` learned them. A resample that loses
        rank is drawn again.

        Parameters
        ----------
        X, y, sample_weight
            The training data. A row keeps its weight in every resample.
        n_resamples : int, default=2000
            Number of resamples.
        random_state : int, RandomState or Generator, optional
            The same value gives the same result, whatever ``n_jobs`` is.
        n_jobs : int, optional
            Threads to use; -1 for all cores.
        verbose : bool, default=False
            Whether to show a progress bar.

        Returns
        -------
        BootstrapResult
        """
        _, data, rows, Y = self._training_rows(X, y, sample_weight)
        n_resamples, rng = check_count("n_resamples", n_resamples, 2), as_generator(random_state)
        sizes = batch_sizes(n_resamples, len(Y), rows.shape[1] + Y.shape[1])
        resampler = Resampler(rows[:], Y, data.weights, self._design.intercept)
        if not np.array_equal(resampler.fit.kept, self._fit.kept):
            raise ValueError(
                "These rows do not estimate the same coefficients as the fit: a level is absent, "
                "or a column is aliased in one and not the other. Pass the training rows."
            )
        return run_bootstrap(resampler, self._design, self._targets, sizes, rng, n_jobs, verbose)

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        self._check_fitted()
        return summarise(self)
