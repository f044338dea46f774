"""What a system's fit keeps, and its report."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmv._base._aliasing import Aliasing, aliasing_of
from skmv._base._clustering import (
    cluster_facts,
    cluster_notes,
    warn_of_mean_errors,
)
from skmv._base._coefficients import WaldCoefficients
from skmv._base._design_checks import estimable
from skmv._base._likelihood import Likelihood
from skmv._inputs._schema import NewRows, Schema
from skmv._inputs._targets import RowCounts
from skmv._linalg._normal import correlation
from skmv._linalg._triangular import column_norms
from skmv._messages import Caution
from skmv._report._results import TestResult, chi_square_test
from skmv._report._summary import Summary, aliased
from skmv._report._tables import square_table
from skmv._typing import Floats
from skmv.sur._model import row_facts
from skmv.sur._predictive import NormalPredictive
from skmv.sur._system import Basis

# Rows below which z tests are visibly too liberal.
_SMALL_SAMPLE = 100


@dataclass(frozen=True)
class SystemFit:
    """A ``GaussianFit`` and ``LikelihoodFit``, as a correction δ to the equations' separate fits.

    Attributes
    ----------
    shift : ndarray of shape (K,)
        δ, in the coordinates of ``basis``.
    shift_root, table_root : ndarray
        Roots of its classical covariance, and of that under ``cov_type``.
    df : ndarray of shape (p,)
        Of each equation's t statistics.
    covariance : ndarray of shape (p, p)
        Of the final residuals.
    breusch_pagan : float
        That test's statistic.
    notes : list of str
        What the summary says of the method, beyond the ``cautions``.
    n_clusters, cluster_df : int and ndarray of shape (p,), or None
        Under clustered errors, whose t statistics have these df.
    """

    schema: Schema
    counts: RowCounts
    method: str
    cov_type: str
    basis: Basis
    shift: Floats
    shift_root: Floats
    table_root: Floats
    df: Floats
    covariance: Floats
    likelihood: Likelihood
    r_squared: Floats
    mcelroy_r_squared: float
    breusch_pagan: float
    n_restrictions: int
    n_iter: int
    cautions: list[Caution]
    notes: list[str]
    n_clusters: int | None = None
    cluster_df: Floats | None = None

    @cached_property
    def aliased(self) -> list[str]:
        """The design columns that some equation has dropped."""
        dropped = self.schema.cells()[1][~self.basis.to_coefficients.any(axis=1)]
        return [self.schema.design.names[j - 1] for j in np.unique(dropped)]

    @property
    def aliasing(self) -> Aliasing:
        """What the rows cannot estimate."""
        return aliasing_of(self.schema, (equation.fit for equation in self.basis.equations))

    def attributes(self) -> dict[str, Any]:
        """Return the estimator's fitted attributes."""
        matrix = np.zeros((len(self.df), 1 + len(self.schema.design.names)))
        matrix[self.schema.cells()] = self.basis.coefficients(self.shift)
        return {
            **self.schema.coefficient_attributes(matrix.T),
            **self.likelihood.attributes(),
            "aliased_": self.aliased,
            "covariance_": self.covariance,
            "correlation_": correlation(self.covariance),
            "r_squared_": self.r_squared,
            "mcelroy_r_squared_": self.mcelroy_r_squared,
            "n_iter_": self.n_iter,
        }

    def coefficients(self) -> WaldCoefficients:
        """Return the coefficients. An error is NaN if aliased, and 0 if restrictions fix it."""
        to_coefficients = self.basis.to_coefficients
        root = to_coefficients @ self.table_root
        size = column_norms(to_coefficients.T)
        root[column_norms(root.T) <= 1e-13 * size] = 0.0
        root[size == 0] = np.nan
        errors = np.where(size > 0, column_norms(root.T), np.nan)
        df = (self.df if self.cluster_df is None else self.cluster_df)[self.schema.cells()[0]]
        estimate = self.basis.coefficients(self.shift)

        def covariance_of(weights: Floats) -> Floats:
            own = (directions := weights @ to_coefficients) @ self.table_root
            own[column_norms(own.T) <= 1e-13 * column_norms(directions.T)] = 0.0
            return own @ own.T

        matrices = (lambda: root @ root.T), covariance_of
        return WaldCoefficients(
            self.schema.labels(), estimate, errors, df, *matrices, shows_df=bool(self.n_clusters)
        )

    def covariance_root(self) -> Floats:
        """Return a root of Σ, or raise if it is singular."""
        if self.likelihood.singular is not None:
            raise ValueError(self.likelihood.singular)
        return np.linalg.cholesky(self.covariance).T

    def predictive(self, rows: NewRows, noise: Floats) -> NormalPredictive:
        """Return the large-sample predictive distribution."""
        fitted = self.basis, self.shift, self.shift_root, self.covariance, self.covariance_root
        X = estimable(rows.X, self.aliased, self.basis.extrapolates)
        warn_of_mean_errors(self.n_clusters, noise)
        return NormalPredictive(*fitted, self.df, X, noise)

    def means(self, rows: NewRows) -> Floats:
        """Return the (n, p) predictions."""
        return self.predictive(rows, np.empty(0)).center

    def breusch_pagan_test(self) -> TestResult | None:
        """Return the test of uncorrelated errors, if it is defined."""
        n_pairs = math.comb(len(self.df), 2)
        defined = n_pairs and not np.isnan(self.breusch_pagan)
        return chi_square_test(self.breusch_pagan, n_pairs) if defined else None

    def summary(self) -> Summary:
        """Return the report."""
        names = self.schema.targets.names
        facts, notes = row_facts(self.schema, self.counts)
        iterated = f"maximum likelihood, {self.n_iter} iteration(s)"
        is_normal = np.isinf(self.df).all() and not self.n_clusters
        facts |= {
            "Method": iterated if self.method == "ml" else "two-step GLS",
            "Standard errors": f"{self.cov_type}, {'z' if is_normal else 't'} tests",
            **cluster_facts(self.schema, self.n_clusters),
            **self.likelihood.facts(),
            "McElroy's R²": self.mcelroy_r_squared,
        }
        if self.n_restrictions:
            facts["Restrictions"] = self.n_restrictions
        if test := self.breusch_pagan_test():
            facts["Uncorrelated errors"] = (
                f"Breusch-Pagan χ²({test.df}) = {test.statistic:.4g}, p = {test.p_value:.3g}"
            )
        sd = np.sqrt(np.diagonal(self.covariance))
        each = {"rows": self.counts.totals[0], "r_squared": self.r_squared, "residual_sd": sd}
        tables = {
            "Coefficients, with 95% intervals": self.coefficients().table(0.95),
            "Fit of each equation": pd.DataFrame(each, index=names),
        }
        if len(names) > 1:
            tables["Residual correlations"] = square_table(correlation(self.covariance), names)
        notes += [*self.cautions, *aliased(self.aliased), *filter(None, [self.likelihood.singular])]
        notes += cluster_notes(self.schema, self.n_clusters, self.cov_type)
        if is_normal and (fewest := int(self.counts.totals[0].min())) < _SMALL_SAMPLE:
            notes.append(
                f"The z tests hold in large samples. With {fewest} rows in an equation they reject "
                "too often: set df_correction=True. For repeated measures in a trial, use "
                "MMRMRegressor with df_method='kenward_roger'."
            )
        return Summary("Seemingly unrelated regressions", facts, tables, [*notes, *self.notes])
