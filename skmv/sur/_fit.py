"""A system's fit by generalised least squares, from the summary of [X Y].

References
----------
Zellner, A. (1962). An efficient method of estimating seemingly unrelated regressions and tests
for aggregation bias. Journal of the American Statistical Association 57, 348-368.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from skmv._base._aliasing import Aliasing, aliasing_of
from skmv._base._clustering import (
    cluster_facts,
    cluster_notes,
    warn_of_mean_errors,
    without_variance,
)
from skmv._base._coefficients import WaldCoefficients
from skmv._base._design_checks import estimable, saturated
from skmv._base._likelihood import Likelihood
from skmv._inputs._schema import NewRows, Schema
from skmv._inputs._targets import RowCounts
from skmv._inputs._training import TrainingData
from skmv._linalg._gaps import Gaps
from skmv._linalg._normal import correlation
from skmv._linalg._triangular import column_norms
from skmv._messages import Caution
from skmv._report._results import TestResult, chi_square_test
from skmv._report._summary import Summary, aliased
from skmv._report._tables import square_table
from skmv._typing import Floats
from skmv.sur import _gls, _measures
from skmv.sur._model import design_cautions, never_together, row_facts, summarise_rows
from skmv.sur._predictive import NormalPredictive
from skmv.sur._restrictions import restate
from skmv.sur._sandwich import Scores, clustered_meat, sandwich_root
from skmv.sur._solving import SystemSettings, solve_alike, solve_jointly
from skmv.sur._system import Basis, Equation, System

# Residual degrees of freedom for each equation below which Σ is too noisy to be taken as known.
_FEW_ROWS = 5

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


def fit_system(data: TrainingData, settings: SystemSettings) -> SystemFit:
    """Fit each equation alone, and then all together. A sandwich reads the rows again."""
    rows, moments, pilots = summarise_rows(data)
    schema, counts, names = data.schema, data.counts, data.schema.targets.names
    if reason := never_together(rows, names):
        raise ValueError(f"{reason} Fit them in separate models.")
    units = [float(pilot.units[0]) if pilot.varies[0] else 1.0 for pilot in pilots]
    basis = Basis(tuple(map(Equation, schema.equations, [pilot.fit for pilot in pilots], units)))
    system = System(basis, *basis.restate(rows.rows, rows.origin), Gaps(rows.observed), rows.counts)

    weights = np.empty((0, len(basis.owner)))
    values = np.empty(0)
    within = np.array(0)
    is_empty = isinstance(settings.restrictions, list | tuple) and not settings.restrictions
    if settings.restrictions is not None and not is_empty:
        weights, values, within = restate(settings.restrictions, schema.labels(), basis)
    # As in systemfit, a restriction within one equation returns a degree of freedom to it.
    spare = counts.totals[0] - basis.membership.sum(axis=0) + within
    df_resid = np.where(spare > 0, spare, np.nan)
    # Without the correction it is 1, but still NaN where no residual is left.
    inflation = np.sqrt((counts.totals[0] if settings.corrected else df_resid) / df_resid)

    cautions, p = design_cautions(pilots), len(names)
    same_columns = len({frozenset(columns.tolist()) for columns in schema.equations}) == 1
    if is_least_squares := same_columns and not len(values) and not system.gaps.any:
        solution = solve_alike(rows, system, names, inflation)
        cautions = cautions or [
            *saturated(len(schema.equations[0]), int(basis.membership[:, 0].sum()), counts.n_used)
        ]
    else:
        feasible = _gls.Feasible.of(weights, values, basis.scale[basis.owner])
        solution = solve_jointly(rows, system, names, inflation, feasible, settings)
    estimate, shift, table_root = solution.estimate, solution.estimate.shift, solution.root
    if not estimate.converged:
        message = f"The fit did not converge in max_iter={settings.max_iter} steps. Raise max_iter."
        cautions.append(ConvergenceWarning(message))
    n_clusters, cluster_df = None, None
    precision, bread_root, adjustment = solution.scoring
    scores = Scores(basis, rows.origin, shift, precision, adjustment)
    if settings.cov_type == "HC0" and (spare > 0).all():
        table_root = sandwich_root(bread_root, data.over_rows(scores.products, np.add))
    elif settings.cov_type == "CR1" and (spare > 0).all():
        meat, n_clusters, cluster_df = clustered_meat(data, scores, len(shift) - len(values))
        table_root = sandwich_root(bread_root, meat)
        robust, classical = (
            column_norms((basis.to_coefficients @ r).T) for r in (table_root, solution.root)
        )
        unseen = schema.cells()[1][robust < 1e-7 * classical]
        cautions += without_variance(
            schema.design, np.isin(range(1 + len(schema.design.names)), unseen)
        )

    log_likelihood = mcelroy = np.nan
    if solution.singular is None:
        precision = np.linalg.inv(estimate.covariance)
        log_likelihood = _measures.log_likelihood(rows, system, shift, precision)
        mcelroy = _measures.mcelroy_r_squared(
            rows, system, shift, precision / np.outer(inflation, inflation)
        )
    n_parameters = len(shift) - len(values) + p * (p + 1) // 2
    norms = column_norms(system.residuals(shift)) * basis.scale
    r_squared = [m.r_squared(norms[[i]], 0 in schema.equations[i]) for i, m in enumerate(moments)]
    return SystemFit(
        schema,
        counts,
        settings.method,
        settings.cov_type,
        basis,
        shift,
        shift_root=solution.root,
        table_root=table_root,
        df=df_resid if settings.corrected else np.full(p, np.inf),
        cluster_df=cluster_df,
        n_clusters=n_clusters,
        covariance=estimate.covariance * np.outer(basis.scale * inflation, basis.scale * inflation),
        likelihood=Likelihood(log_likelihood, n_parameters, counts.n_used, solution.singular),
        r_squared=np.concatenate(r_squared),
        mcelroy_r_squared=mcelroy,
        breusch_pagan=_measures.breusch_pagan(rows, system),
        n_restrictions=len(values),
        n_iter=estimate.n_iter,
        cautions=cautions,
        notes=[
            *filter(None, [solution.caution]),
            *method_notes(counts, settings.method, spare, is_least_squares),
        ],
    )


def method_notes(
    counts: RowCounts, method: str, df_resid: Floats, is_least_squares: bool
) -> Iterator[str]:
    """Say what the method assumes that these data may not bear out."""
    if counts.n_gaps and method == "fgls":
        yield (
            "y has gaps, and the two-step fit is unbiased only if they are unrelated to the "
            "targets. method='ml' also allows gaps that depend on the observed targets."
        )
    if not is_least_squares and df_resid.min() < _FEW_ROWS * len(df_resid):
        yield (
            f"Rows are few for {len(df_resid)} equations. The standard errors take the residual "
            "covariance as known, so the intervals are too narrow. BayesianSURRegressor allows for "
            "its error."
        )
