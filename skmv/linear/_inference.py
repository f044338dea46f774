"""The linear model's tables and tests."""

import itertools
from typing import Any, cast

import numpy as np
import pandas as pd

from skmv._arguments import check_choice
from skmv._base._estimator import fit_of
from skmv._inputs._recoding import marginal_rows
from skmv._inputs._restrictions import Restrictions, read_restrictions
from skmv._linalg._constraints import wald_statistic
from skmv._linalg._least_squares import dependent_targets
from skmv._linalg._multivariate_tests import COLUMNS, TESTS, four_tests
from skmv._linalg._triangular import triangle
from skmv._messages import listing, warn
from skmv._report._results import TestResult, f_test
from skmv._report._tables import labelled_index, square_table
from skmv._typing import Floats
from skmv.linear._fit import LinearFit
from skmv.linear._hypotheses import general_root
from skmv.linear._hypothesis_inputs import named_rows, read_hypothesis, testable_rows
from skmv.linear._nesting import compare_fits

_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "holm-sidak", "hommel", "fdr_bh", "fdr_by", None)


class LinearInference:
    """The methods that read a ``LinearFit`` without any data."""

    def coef_table(
        self: Any, confidence_level: float = 0.95, *, adjust: str | None = None
    ) -> pd.DataFrame:
        """Return the coefficients with standard errors, intervals and t tests.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The coverage of the intervals.
        adjust : {None, "bonferroni"}, default=None
            Whether to widen each coefficient's intervals and p-values over the p targets.

        Returns
        -------
        DataFrame
            Index ``(target, coefficient)``; columns ``estimate, std_error, lower, upper,
            statistic, p_value``.
        """
        fit: LinearFit = fit_of(self)
        check_choice("adjust", adjust, (None, "bonferroni"))
        return fit.coefficients().table(
            confidence_level, len(fit.schema.targets.names) if adjust else 1
        )

    def wald_test(self: Any, restrictions: Restrictions | str) -> TestResult:
        """Test linear restrictions on the coefficients under ``cov_type``.

        Across several targets the F distribution is a large-sample one. With classical
        errors, prefer the exact tests of ``linear_hypothesis``.

        Parameters
        ----------
        restrictions : list of (dict, float), or str
            Pairs of weights, keyed by ``(target, coefficient)``, and the value of the
            weighted sum. A term's name tests that its coefficients are 0 for every target.

        Returns
        -------
        TestResult
            The Wald statistic divided by its degrees of freedom, against F.
        """
        fit: LinearFit = fit_of(self)
        design, columns, p = fit.schema.design, fit.schema.equations[0], len(fit.schema.equations)
        if isinstance(restrictions, str):
            rows = named_rows([restrictions], design, fit.least_squares)[:, columns]
            weights, values = np.kron(np.eye(p), rows), np.zeros(p * len(rows))
        else:
            weights, values = read_restrictions(restrictions, fit.schema.labels())
        padded = np.zeros((len(weights), p, 1 + len(design.names)))
        padded[:, :, columns] = weights.reshape(len(weights), p, -1)
        tested = testable_rows(padded, values, design, fit.least_squares)
        weights, values = weights[tested], values[tested]

        departure = weights @ fit.coefficients().estimate - values
        wald = wald_statistic(*fit.coef_covariance().whitened_contrasts(weights, departure))
        if np.isnan(wald):
            fit.regular_root()
            raise ValueError(
                f"The robust covariance of these {len(weights)} restriction(s) is singular or "
                "undefined: too few rows bear on them, or a row has leverage 1. Test fewer "
                "coefficients at once, merge rare levels, or use cov_type='classical'."
            )
        return f_test(wald / len(weights), len(weights), fit.df_resid)

    def manova(self: Any, ss_type: int = 2) -> pd.DataFrame:
        """Test each term on all targets at once.

        The tests are the classical ones whatever ``cov_type`` is. Roy's statistic is the
        largest eigenvalue of H E⁻¹; its F is an upper bound, and its p-value too small,
        when both the term and the targets have more than one dimension.

        Parameters
        ----------
        ss_type : {1, 2, 3}, default=2
            Test each term after the earlier ones (1), after all that do not contain it
            (2), or after all others under sum contrasts (3).

        Returns
        -------
        DataFrame
            Index ``(term, test)`` with the tests ``wilks, pillai, hotelling_lawley, roy``;
            columns ``statistic, f_value, df, den_df, p_value, partial_eta_squared``.
        """
        return fit_of(self).manova(ss_type)

    def hypothesis_matrices(
        self: Any, term: str, ss_type: int = 2
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the sums of squares and products of a term and of the residuals.

        Parameters
        ----------
        term : str
            The term's name.
        ss_type : {1, 2, 3}, default=2
            As in ``manova``.

        Returns
        -------
        H, E : DataFrame of shape (p, p)
        """
        fit: LinearFit = fit_of(self)
        (root,) = fit.term_roots([fit.schema.design.term(term)], ss_type)
        names = fit.schema.targets.names
        E = fit.least_squares.residual_products
        return square_table(root.T @ root, names), square_table(E, names)

    def linear_hypothesis(self: Any, L: Any, M: Any = None, C: Any = None) -> pd.DataFrame:
        """Test L B M = C, where B has a row for the intercept and for each design column.

        Parameters
        ----------
        L : array-like of shape (q, 1 + k), str or list of str
            Combinations of coefficients. Names of terms or of coefficients stand for
            those coefficients as the fit codes them.
        M : array-like of shape (p, m), optional
            Combinations of targets. By default, each target.
        C : array-like of shape (q, m), optional
            The values under the hypothesis. By default, zeros.

        Returns
        -------
        DataFrame
            The columns of ``manova``, under the index ``test``.
        """
        fit: LinearFit = fit_of(self)
        solved, residual_root = fit.least_squares, fit.regular_root() if M is None else None
        L, M, C = read_hypothesis(L, M, C, fit.schema.design, fit.schema.targets, solved)
        if residual_root is None:
            residual_root = triangle(solved.residual_root @ M)
            if len(dependent_targets(residual_root, solved.residual_noise @ np.abs(M))):
                raise ValueError(
                    f"The {M.shape[1]} combination(s) of targets in M have a singular residual "
                    f"covariance on {fit.df_resid} degrees of freedom. Drop the columns of M "
                    f"that depend on others. {fit.singular or ''}".strip()
                )
        return _tests_table(fit.tests(general_root(solved, L, M, C), residual_root))

    def pairwise_contrasts(self: Any, term: str, adjust: str | None = "holm") -> pd.DataFrame:
        """Compare each pair of a factor's levels by Hotelling's test.

        The means compared are marginal: the levels of other factors count equally, and
        numeric variables are held at their (weighted) means.

        Parameters
        ----------
        term : str
            The name of a factor that is a term of the model.
        adjust : str or None, default="holm"
            How to adjust for the number of pairs: ``"holm"``, ``"bonferroni"``,
            ``"sidak"``, ``"holm-sidak"``, ``"hommel"``, ``"fdr_bh"``, ``"fdr_by"`` or None.

        Returns
        -------
        DataFrame
            Index ``(level_a, level_b)``; columns ``f_value, df, den_df, p_value,
            p_adjusted``.
        """
        fit: LinearFit = fit_of(self)
        residual_root, design, solved = fit.regular_root(), fit.schema.design, fit.least_squares
        check_choice("adjust", adjust, _ADJUSTMENTS)
        factors = {
            t.name: (t.variables[0], levels.labels)
            for t in design.terms
            if len(t.variables) == 1 and (levels := design.variables[t.variables[0]].levels)
        }
        if (name := design.term(term).name) not in factors:
            raise ValueError(
                f"{term!r} is not a single factor, so it has no levels to compare. The model's "
                f"factors are: {listing(factors) or 'none'}. C(x) makes one of a numeric column."
            )
        variable, labels = factors[name]
        means = marginal_rows(design, variable, fit.moments.mean[: len(design.names)])
        pairs = list(itertools.combinations(range(len(labels)), 2))
        index = labelled_index([(labels[a], labels[b]) for a, b in pairs], ["level_a", "level_b"])

        p = len(residual_root)
        values = np.full((len(pairs), 5), np.nan)
        for i, (a, b) in enumerate(pairs):
            L = means[[a]] - means[[b]]
            if not fit.aliased or solved.is_estimable(L)[0]:
                root = general_root(solved, L, np.eye(p), np.zeros((1, p)))
                values[i, :4] = fit.tests(root, residual_root)[0, 1:5]
        tested = ~np.isnan(values[:, 3])
        if not tested.all():
            warn(
                f"The pairs {listing(index[~tested])} cannot be compared and are NaN, because "
                f"{listing(fit.aliased)} is aliased, as after an empty cell. Drop that term."
            )
        if tested.any():
            values[tested, 4] = _adjusted(values[tested, 3], adjust)
        return pd.DataFrame(values, index, ["f_value", "df", "den_df", "p_value", "p_adjusted"])

    def compare(self: Any, nested: Any) -> pd.DataFrame:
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
        fit: LinearFit = fit_of(self)
        if not isinstance(nested, LinearInference):
            raise TypeError(
                f"nested must be a fitted MultivariateLinearRegression, not {nested!r}."
            )
        roots, q = compare_fits(fit, fit_of(cast(Any, nested)))
        return _tests_table(four_tests(roots, len(fit.schema.equations), q, fit.df_resid))


def _adjusted(p_values: Floats, method: str | None) -> Floats:
    if method is None:
        return p_values
    if method == "holm":  # statsmodels' version collects garbage, which can take a second
        order = np.argsort(p_values)
        stepped = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
        return np.minimum(stepped, 1.0)[np.argsort(order)]
    from statsmodels.stats.multitest import multipletests

    with np.errstate(divide="ignore"):  # Šidák's rule takes log(1 − p)
        return multipletests(p_values, method=method)[1]


def _tests_table(tests: Floats) -> pd.DataFrame:
    return pd.DataFrame(tests, pd.Index(TESTS, name="test"), list(COLUMNS))
