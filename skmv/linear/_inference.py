"""The linear model's tables and tests."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from skmv._arguments import check_choice, check_level
from skmv._base._weighted import WeightedGaussianRegressor
from skmv._inputs._design import Design, Term
from skmv._inputs._recoding import marginal_rows, recoding_matrix
from skmv._inputs._restrictions import Restrictions, read_restrictions
from skmv._linalg._constraints import wald_statistic
from skmv._linalg._least_squares import LeastSquares, dependent_targets
from skmv._linalg._moments import Moments
from skmv._linalg._multivariate_tests import COLUMNS, TESTS, eigenvalues, four_tests
from skmv._linalg._triangular import triangle
from skmv._messages import listing, warn
from skmv._report._results import TestResult
from skmv._report._tables import coefficient_index, labelled_index, square_table, wald_table
from skmv._typing import Floats
from skmv.linear._covariance import CoefficientCovariance, Sandwich
from skmv.linear._hypotheses import general_root, partial_root, sequential_root
from skmv.linear._hypothesis_inputs import named_rows, read_hypothesis, testable_rows

_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "holm-sidak", "hommel", "fdr_bh", "fdr_by", None)


class LinearInference(WeightedGaussianRegressor):
    """The methods that read a fitted linear model without any data."""

    df_resid_: int
    aliased_: list[str]
    _moments: Moments
    _fit: LeastSquares
    _sandwich: Sandwich | None
    _singular: str | None

    def _regular_root(self) -> Floats:
        """Return the root of E, or raise if E is singular."""
        self._check_fitted()
        if self._singular is not None:
            raise ValueError(self._singular)
        return self._fit.residual_root

    def _residual_covariance(self) -> Floats:
        return self._fit.residual_products / (self.df_resid_ or np.nan)

    def _reported(self) -> slice:
        """Return the rows of the (1 + k, p) coefficients that tables show."""
        return slice(0 if self._design.intercept else 1, None)

    def _coefficient_covariance(self) -> CoefficientCovariance:
        whitener = self._fit.whitener[self._reported()]
        return CoefficientCovariance(whitener, self._residual_covariance(), self._sandwich)

    def coef_table(
        self, confidence_level: float = 0.95, *, adjust: str | None = None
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
        index = coefficient_index(self._coefficient_labels())
        check_choice("adjust", adjust, (None, "bonferroni"))
        return wald_table(
            index,
            self._fit.coef[self._reported()].T.ravel(),
            np.sqrt(self._coefficient_covariance().variances()),
            self.df_resid_ or np.nan,
            check_level(confidence_level),
            len(self._targets.names) if adjust else 1,
        )

    def coef_covariance(self) -> pd.DataFrame:
        """Return the covariance of the coefficients under ``cov_type``.

        Returns
        -------
        DataFrame
            With the index of ``coef_table`` on both axes.
        """
        index = coefficient_index(self._coefficient_labels())
        return square_table(self._coefficient_covariance().matrix(), index)

    def wald_test(self, restrictions: Restrictions | str) -> TestResult:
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
        labels, p = self._coefficient_labels(), len(self._targets.names)
        reported = self._reported()
        if isinstance(restrictions, str):
            rows = named_rows([restrictions], self._design, self._fit)[:, reported]
            weights, values = np.kron(np.eye(p), rows), np.zeros(p * len(rows))
        else:
            weights, values = read_restrictions(restrictions, labels)
        padded = np.zeros((len(weights), p, len(self._fit.coef)))
        padded[:, :, reported] = weights.reshape(len(weights), p, -1)
        tested = testable_rows(padded, values, self._design, self._fit)
        weights, values = weights[tested], values[tested]

        departure = weights @ self._fit.coef[reported].T.ravel() - values
        wald = wald_statistic(
            *self._coefficient_covariance().whitened_contrasts(weights, departure)
        )
        if np.isnan(wald):
            self._regular_root()
            raise ValueError(
                f"The robust covariance of these {len(weights)} restriction(s) is singular or "
                "undefined: too few rows bear on them, or a row has leverage 1. Test fewer "
                "coefficients at once, merge rare levels, or use cov_type='classical'."
            )
        return TestResult._f(wald / len(weights), len(weights), self.df_resid_)

    def _term_roots(self, terms: Sequence[Term], ss_type: int) -> list[Floats]:
        """Return the root of each term's hypothesis matrix."""
        check_choice("ss_type", ss_type, (1, 2, 3))
        design, fit = self._design, self._fit
        if ss_type == 1:
            return [sequential_root(fit, term.columns) for term in terms]
        if ss_type == 2:
            return self._type_2_roots(terms)
        if self.aliased_:
            raise ValueError(
                f"Type 3 tests are not defined, because {listing(self.aliased_)} is aliased: a "
                "cell is empty or a column depends on others. Use ss_type=2, or drop the term."
            )
        # Row j gives coefficient j under sum contrasts from the coefficients of the fit.
        to_sum_coding = recoding_matrix(design.with_sum_contrasts(), design)
        p = len(self._targets.names)
        return [
            general_root(fit, to_sum_coding[t.columns], np.eye(p), np.zeros((len(t.columns), p)))
            for t in terms
        ]

    def _type_2_roots(self, terms: Sequence[Term]) -> list[Floats]:
        design, p = self._design, len(self._targets.names)
        interactions = [term for term in design.terms if len(term.variables) > 1]
        # Indicators stand in for a missing margin, which then belongs to whichever term came
        # first. Each comparison is coded anew, so that no order of terms or levels matters.
        recode = any(full for t in design.terms for product in t.products for _, full in product)
        roots = []
        for term in terms:
            others = interactions if term.variables else design.terms
            containing = [t for t in others if set(term.variables) < set(t.variables)]
            if recode and term.variables:
                order = [t.variables for t in design.terms if t not in (term, *containing)]
                last = Design.lay_out(design.variables, [*order, term.variables], design.intercept)
                moments = self._moments.recode(recoding_matrix(design, last)[:, 1:])
                refit = LeastSquares.solve(moments, p, design.intercept)
                roots.append(sequential_root(refit, last.terms[-1].columns))
            else:
                left_out = [column for other in containing for column in other.columns]
                roots.append(
                    partial_root(self._fit, self._moments, term.columns, left_out, design.intercept)
                )
        return roots

    def _tests(self, hypothesis_root: Floats, residual_root: Floats) -> Floats:
        roots = eigenvalues(hypothesis_root, residual_root)
        return four_tests(roots, len(residual_root), len(hypothesis_root), self.df_resid_)

    def manova(self, ss_type: int = 2) -> pd.DataFrame:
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
        residual_root = self._regular_root()
        terms = self._design.terms if ss_type == 2 else self._design.all_terms()
        tests = [self._tests(root, residual_root) for root in self._term_roots(terms, ss_type)]
        index = labelled_index([(t.name, test) for t in terms for test in TESTS], ["term", "test"])
        return pd.DataFrame(np.reshape(tests, (-1, len(COLUMNS))), index, list(COLUMNS))

    def hypothesis_matrices(self, term: str, ss_type: int = 2) -> tuple[pd.DataFrame, pd.DataFrame]:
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
        self._check_fitted()
        (root,) = self._term_roots([self._design.term(term)], ss_type)
        names = self._targets.names
        return square_table(root.T @ root, names), square_table(self._fit.residual_products, names)

    def linear_hypothesis(self, L: Any, M: Any = None, C: Any = None) -> pd.DataFrame:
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
        self._check_fitted()
        fit = self._fit
        residual_root = self._regular_root() if M is None else None
        L, M, C = read_hypothesis(L, M, C, self._design, self._targets, fit)
        if residual_root is None:
            residual_root = triangle(fit.residual_root @ M)
            if len(dependent_targets(residual_root, fit.residual_noise @ np.abs(M))):
                raise ValueError(
                    f"The {M.shape[1]} combination(s) of targets in M have a singular residual "
                    f"covariance on {self.df_resid_} degrees of freedom. Drop the columns of M "
                    f"that depend on others. {self._singular or ''}".strip()
                )
        return tests_table(self._tests(general_root(fit, L, M, C), residual_root))

    def pairwise_contrasts(self, term: str, adjust: str | None = "holm") -> pd.DataFrame:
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
        residual_root, design, fit = self._regular_root(), self._design, self._fit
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
        means = marginal_rows(design, variable, self._moments.mean[: len(design.names)])
        pairs = list(itertools.combinations(range(len(labels)), 2))
        index = labelled_index([(labels[a], labels[b]) for a, b in pairs], ["level_a", "level_b"])

        p = len(residual_root)
        values = np.full((len(pairs), 5), np.nan)
        for i, (a, b) in enumerate(pairs):
            L = means[[a]] - means[[b]]
            if not self.aliased_ or fit.is_estimable(L)[0]:
                root = general_root(fit, L, np.eye(p), np.zeros((1, p)))
                values[i, :4] = self._tests(root, residual_root)[0, 1:5]
        tested = ~np.isnan(values[:, 3])
        if not tested.all():
            warn(
                f"The pairs {listing(index[~tested])} cannot be compared and are NaN, because "
                f"{listing(self.aliased_)} is aliased, as after an empty cell. Drop that term."
            )
        if tested.any():
            values[tested, 4] = _adjusted(values[tested, 3], adjust)
        return pd.DataFrame(values, index, ["f_value", "df", "den_df", "p_value", "p_adjusted"])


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


def tests_table(tests: Floats) -> pd.DataFrame:
    """Label the four tests of one hypothesis."""
    return pd.DataFrame(tests, pd.Index(TESTS, name="test"), list(COLUMNS))
