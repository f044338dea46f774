"""Seemingly unrelated regressions by generalised least squares."""

import numbers
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skmv._arguments import check_choice, check_count, check_level
from skmv._base._design_checks import saturated
from skmv._base._likelihood import aic, bic
from skmv._base._regressor import by_blocks
from skmv._base._weighted import WeightedGaussianRegressor
from skmv._inputs._equations import Equations
from skmv._inputs._restrictions import Restrictions
from skmv._inputs._table import Table
from skmv._inputs._targets import RowCounts
from skmv._linalg._gaps import Gaps
from skmv._linalg._moments import Moments
from skmv._linalg._normal import correlation
from skmv._linalg._patterns import PatternRows
from skmv._linalg._triangular import column_norms
from skmv._report._results import TestResult
from skmv._report._summary import Summary
from skmv._report._tables import coefficient_index, square_table, wald_table
from skmv._typing import Booleans, Data, Floats, Pass
from skmv.sur import _gls, _measures
from skmv.sur._information import sandwich_root, score_products
from skmv.sur._model import SystemModel
from skmv.sur._predictive import NormalPredictive
from skmv.sur._restrictions import restate
from skmv.sur._solving import solve_alike, solve_jointly
from skmv.sur._summary import summarise
from skmv.sur._system import Basis, Equation, System


class SURRegressor(SystemModel, WeightedGaussianRegressor):
    """Seemingly unrelated regressions: an equation for each target, with correlated errors.

    Target i is yᵢ = Xᵢ βᵢ + eᵢ, and a row's errors have covariance Σ/w. Where the
    equations differ, fitting them together is more precise than fitting each alone.

    Parameters
    ----------
    equations : dict or list, optional
        For each target (by name or position, or in the order of y), a formula or a list
        of columns. By default every target gets every column.
    method : {"fgls", "ml"}, default="fgls"
        Zellner's two steps, or iteration to the maximum of the likelihood.
    restrictions : list of (dict, float), optional
        Pairs of weights, keyed by ``(target, coefficient)``, and the value that the
        weighted sum must have.
    fit_intercept : bool, default=True
        Whether the equations have intercepts.
    cov_type : {"classical", "HC0"}, default="classical"
        The covariance behind ``coef_table``, ``coef_covariance`` and ``wald_test``.
    df_correction : bool or "auto", default="auto"
        True divides residual products by √((n − kᵢ)(n − kⱼ)) and uses t on n − kᵢ df.
        False divides by n and uses z. ``"auto"`` is True for ``"fgls"`` alone.
    max_iter : int, default=5000
        Most iterations of ``"ml"``, and of the estimate of Σ when y has gaps.
    tol : float, default=1e-10
        Iteration stops when Σ and the fitted values move less than this, relative to Σ.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning.

    Attributes
    ----------
    coef_ : ndarray of shape (p, k), or (k,) for a 1-D y
        Over the union of the design columns, with 0 where an equation lacks one.
    intercept_ : ndarray of shape (p,), or float for a 1-D y
        Zero where an equation has none.
    design_names_, target_names_ : list of str
        Names of the k design columns and the p targets.
    aliased_ : list of str
        Design columns that depend on earlier ones in some equation.
    covariance_, correlation_ : ndarray of shape (p, p)
        Of the final residuals.
    r_squared_ : ndarray of shape (p,)
        Of each equation.
    mcelroy_r_squared_ : float
        Of the system.
    log_likelihood_, aic_, bic_ : float
        At the fitted coefficients, with Σ at its maximum.
    n_parameters_ : int
        The free coefficients and the distinct entries of Σ.
    n_iter_, n_samples_, n_features_in_ : int
        Steps of GLS, rows with a positive weight and an observed target, and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from sklearn.datasets import load_linnerud
    >>> from skmv import SURRegressor
    >>> X, y = load_linnerud(return_X_y=True, as_frame=True)
    >>> equations = {"Weight": "Situps", "Waist": "Situps + Jumps", "Pulse": "1"}
    >>> SURRegressor(equations).fit(X, y).coef_table().loc["Waist"].index.tolist()
    ['Intercept', 'Situps', 'Jumps']
    """

    _method: str
    _cov_type: str
    _singular: str | None

    def __init__(
        self,
        equations: Equations = None,
        *,
        method: str = "fgls",
        restrictions: Restrictions | None = None,
        fit_intercept: bool = True,
        cov_type: str = "classical",
        df_correction: bool | str = "auto",
        max_iter: int = 5000,
        tol: float = 1e-10,
        handle_unknown: str = "error",
    ) -> None:
        self.equations = equations
        self.method = method
        self.restrictions = restrictions
        self.fit_intercept = fit_intercept
        self.cov_type = cov_type
        self.df_correction = df_correction
        self.max_iter = max_iter
        self.tol = tol
        self.handle_unknown = handle_unknown

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit the system.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors of all the equations.
        y : array-like or frame of shape (n, p) or (n,)
            The targets. NaN marks one that was not observed.
        sample_weight : array-like of shape (n,), optional
            Precisions of the rows. A row of weight 0 counts nowhere.

        Returns
        -------
        self
        """
        with self._fitting():
            self._check_parameters()
            rows, Y, weights = self._read_system(X, y, sample_weight)
            data = PatternRows.of(rows, Y, weights)
            self._fit_patterns(data, lambda summarise, _: summarise(rows, Y, weights))
        return self

    def _check_parameters(self) -> None:
        check_choice("method", self.method, ("fgls", "ml"))
        check_choice("cov_type", self.cov_type, ("classical", "HC0"))
        check_choice("df_correction", self.df_correction, ("auto", True, False))
        check_count("max_iter", self.max_iter)
        if not (isinstance(self.tol, numbers.Real) and 0 <= float(self.tol) < 1):
            raise ValueError(f"tol must be a small number such as 1e-10, not {self.tol!r}.")
        self._method, self._cov_type = self.method, self.cov_type

    def _count(self, counts: RowCounts) -> None:
        super()._count(counts)
        self._weighted, self._totals = counts.weighted, counts.totals

    def _fit_patterns(self, data: PatternRows, over_rows: Pass) -> None:
        """Finish the fit from the summary of [X Y]. HC0 reads the rows again."""
        if reason := self._never_together(data):
            raise ValueError(f"{reason} Fit them in separate models.")
        moments = self._equation_moments(data)
        basis = self._fit_separately(moments)
        system = System(
            basis, *basis.restate(data.rows, data.origin), Gaps(data.observed), data.counts
        )
        feasible = self._read_restrictions(basis)
        same_columns = len({frozenset(columns.tolist()) for columns in self._columns}) == 1
        self._least_squares = same_columns and not self._n_restrictions and not system.gaps.any

        corrected = self.method == "fgls" if self.df_correction == "auto" else self.df_correction
        df_resid = np.where(self._df_resid > 0, self._df_resid, np.nan)
        self._df = df_resid if corrected else np.full(len(df_resid), np.inf)
        inflation = np.sqrt(self._totals[0] / df_resid) if corrected else df_resid / df_resid
        problem = (data, system, self._targets.names, inflation)
        if self._least_squares:
            solution = solve_alike(*problem)
        else:
            iterated = self.method == "ml"
            solution = solve_jointly(
                *problem, feasible, iterated=iterated, max_iter=self.max_iter, tol=self.tol
            )

        self._shift, self._singular = solution.estimate.shift, solution.singular
        self._shift_root = self._table_root = solution.root
        if self.cov_type == "HC0" and not np.isnan(df_resid).any():
            precision, bread_root, adjustment = solution.scoring
            part = partial(score_products, basis, data.origin, self._shift, precision, adjustment)
            self._table_root = sandwich_root(bread_root, over_rows(part, np.add))
        self._store_results(data, system, moments, solution.estimate, inflation)
        too_wide = saturated(len(self._columns[0]), self.n_samples_) * self._least_squares
        self._caution_each(self._design_cautions(basis.equations, moments) or too_wide)
        self._cautions = [*self._cautions, *filter(None, [solution.caution])]
        if not solution.estimate.converged:
            message = f"The fit did not converge in max_iter={self.max_iter} steps. Raise max_iter."
            self._caution(message, ConvergenceWarning)

    def _fit_separately(self, moments: list[Moments]) -> Basis:
        names = self._design.names
        self._basis = Basis(tuple(map(Equation.of, self._columns, moments)))
        estimated = self._basis.to_coefficients.any(axis=1)
        self.aliased_ = [names[j - 1] for j in np.unique(self._cells()[0][~estimated])]
        return self._basis

    def _read_restrictions(self, basis: Basis) -> _gls.Feasible:
        weights, values, within = np.empty((0, len(basis.owner))), np.empty(0), np.array(0)
        if not (self.restrictions is None or self.restrictions in ([], ())):
            weights, values, within = restate(self.restrictions, self._coefficient_labels(), basis)
        self._n_restrictions = len(values)
        # As in systemfit, a restriction within one equation returns a degree of freedom to it.
        self._df_resid = self._totals[0] - basis.membership.sum(axis=0) + within
        return _gls.Feasible.of(weights, values, basis.scale[basis.owner])

    def _store_results(
        self,
        data: PatternRows,
        system: System,
        moments: list[Moments],
        estimate: _gls.Estimate,
        inflation: Floats,
    ) -> None:
        basis, shift, p = system.basis, estimate.shift, len(moments)
        coefficients = np.zeros((1 + len(self._design.names), p))
        coefficients[self._cells()] = self._estimates()
        self._store_coefficients(coefficients)
        units = basis.scale * inflation
        self.covariance_ = estimate.covariance * np.outer(units, units)
        self.correlation_ = correlation(self.covariance_)
        norms = column_norms(system.residuals(shift)) * basis.scale
        self.r_squared_ = np.concatenate(
            [own.r_squared(norms[[i]], 0 in self._columns[i]) for i, own in enumerate(moments)]
        )
        self.log_likelihood_ = self.mcelroy_r_squared_ = np.nan
        if self._singular is None:
            precision = np.linalg.inv(estimate.covariance)
            self.log_likelihood_ = _measures.log_likelihood(data, system, shift, precision)
            precision /= np.outer(inflation, inflation)
            self.mcelroy_r_squared_ = _measures.mcelroy_r_squared(data, system, shift, precision)
        self.n_parameters_ = len(shift) - self._n_restrictions + p * (p + 1) // 2
        self.aic_ = aic(self.log_likelihood_, self.n_parameters_)
        self.bic_ = bic(self.log_likelihood_, self.n_parameters_, self.n_samples_)
        self.n_iter_ = estimate.n_iter
        self._breusch_pagan = _measures.breusch_pagan(data, system)

    def _estimates(self) -> Floats:
        return self._basis.separate + self._basis.to_coefficients @ self._shift

    def _coefficient_root(self) -> Floats:
        """Return a root of the coefficients' covariance: NaN if aliased, 0 if fixed."""
        to_coefficients = self._basis.to_coefficients
        root, size = to_coefficients @ self._table_root, column_norms(to_coefficients.T)
        root[column_norms(root.T) <= 1e-13 * size] = 0.0
        root[size == 0] = np.nan
        return root

    def _extrapolates(self, X: Floats) -> Booleans:
        return np.any([e.fit.extrapolates(e.own(X)) for e in self._basis.equations], axis=0)

    def _means(self, table: Table) -> Floats:
        rows = self._estimable_rows(table)
        return by_blocks(lambda X: self._basis.predict(X, self._shift), rows)

    def _covariance_root(self) -> Floats:
        if self._singular is not None:
            raise ValueError(self._singular)
        return np.linalg.cholesky(self.covariance_).T

    def _predictive(self, table: Table, noise: Floats) -> NormalPredictive:
        fitted = self._basis, self._shift, self._shift_root, self.covariance_
        rows = self._estimable_rows(table)
        return NormalPredictive(*fitted, self._covariance_root, self._df, rows, noise)

    def coef_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each equation's coefficients with standard errors, intervals and tests.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate, std_error, lower, upper,
            statistic, p_value``. A coefficient that restrictions fix has no test.
        """
        index = coefficient_index(self._coefficient_labels())
        errors, df = column_norms(self._coefficient_root().T), self._df[self._cells()[1]]
        errors[~self._basis.to_coefficients.any(axis=1)] = np.nan
        return wald_table(index, self._estimates(), errors, df, check_level(confidence_level))

    def coef_covariance(self) -> pd.DataFrame:
        """Return the covariance of the coefficients under ``cov_type``.

        Returns
        -------
        DataFrame
            With the index of ``coef_table`` on both axes.
        """
        index, root = coefficient_index(self._coefficient_labels()), self._coefficient_root()
        return square_table(root @ root.T, index)

    def wald_test(self, restrictions: Restrictions) -> TestResult:
        """Test linear restrictions on the coefficients, within or across equations.

        Parameters
        ----------
        restrictions : list of (dict, float)
            Pairs of weights, keyed by ``(target, coefficient)``, and the value of the
            weighted sum.

        Returns
        -------
        TestResult
            On the chi-square scale.
        """
        weights, values, _ = restate(restrictions, self._coefficient_labels(), self._basis)
        directions, upper = np.linalg.qr(weights.T)
        departure = np.linalg.solve(upper.T, weights @ self._shift - values)
        axes, spread, _ = np.linalg.svd(np.nan_to_num(directions.T @ self._table_root), False)
        if len(spread) < len(values) or spread[-1] < 1e-7:
            raise ValueError(
                self._singular
                or "These restrictions have a singular covariance: the fit already imposes some "
                "of them, or too few rows bear on them. Test them on a fit without restrictions."
            )
        return TestResult._chi_square(np.sum((departure @ axes / spread) ** 2), len(values))

    def breusch_pagan_test(self) -> TestResult:
        """Test that the equations' errors are uncorrelated, so that separate fits lose nothing.

        Returns
        -------
        TestResult
            n Σ r² over the pairs of equations, from the residuals of separate,
            unrestricted fits. With gaps, each pair counts the rows that have both.
        """
        self._check_fitted()
        p = len(self._targets.names)
        if p < 2 or np.isnan(self._breusch_pagan):
            raise ValueError(
                "The Breusch-Pagan test needs at least two targets whose residuals vary. "
                + (self._singular or "Fit several equations.")
            )
        return TestResult._chi_square(self._breusch_pagan, p * (p - 1) // 2)

    def summary(self) -> Summary:
        """Return a report on the fit, to print or to show in a notebook."""
        self._check_fitted()
        return summarise(self)
