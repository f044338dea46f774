"""The mixed model for repeated measures."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.utils import Tags

from skmv._base._estimator import Estimator, fit_of, keep_fit
from skmv._base._hypotheses import read_wald_hypothesis
from skmv._base._reading import counted_rows
from skmv._base._regressor import CoefficientMethods, RegressorMethods
from skmv._base._unweighted import JointMethods
from skmv._inputs._restrictions import Restrictions
from skmv._inputs._targets import target_values
from skmv._inputs._training import read_training
from skmv._report._results import TestResult
from skmv._typing import Data, Floats
from skmv.mmrm._fit import MMRMFit, MMRMSettings
from skmv.mmrm._fitting import fit_mmrm, observed_visits


class MMRMRegressor(CoefficientMethods, JointMethods, RegressorMethods, Estimator[MMRMFit]):
    """The mixed model for repeated measures, as used for trials with dropout.

    The data are long, with a row for each subject and occasion. A subject's responses are normal
    with mean Xβ and with the part of Σ that belongs to the occasions seen. Estimates are valid if
    missing a visit depends on the predictors and the visits seen, and not on the value missed.

    Parameters
    ----------
    formula : str, optional
        A right-hand side such as ``"baseline + arm * visit"``. By default each column of X but the
        subject's is a term. A formula is evaluated as Python, so pass only one that you trust.
    subject_column : str or int, optional
        The column of X that labels the subjects. Without it this is an ordinary regression.
    occasion_column : str or int, optional
        The column that labels the visits. They follow a Categorical's order, else they are sorted.
        ``"compound_symmetry"`` can do without it.
    covariance : str, default="unstructured"
        ``"unstructured"`` has a parameter for each entry of Σ, and ``"compound_symmetry"`` one
        variance and one correlation. Under ``"ar1"`` occasions d places apart have the correlation
        ρᵈ, and ``"heterogeneous_ar1"`` gives each its own variance. ``"toeplitz"`` has one
        variance, and a correlation for each d.
    method : {"reml", "ml"}, default="reml"
        Restricted or full maximum likelihood. Use ``"ml"`` to compare fixed effects by AIC.
    df_method : {"satterthwaite", "kenward_roger"}, default="satterthwaite"
        The degrees of freedom. Kenward and Roger also widen the standard errors for the error in Σ.
    fit_intercept : bool, default=True
        Whether the model has an intercept.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level or an occasion unseen in ``fit`` raises, or is treated as the most
        frequent one under a warning.

    Attributes
    ----------
    coef_ : ndarray of shape (k,)
        Coefficients of the design columns.
    intercept_ : float
        Zero if the model has none.
    design_names_, target_names_ : list of str
        Names of the k design columns and the target.
    aliased_ : list of str
        Design columns that depend on earlier ones. Their coefficients are 0.
    occasions_ : ndarray of shape (T,)
        The occasions that were observed, in order.
    covariance_, correlation_ : ndarray of shape (T, T)
        Among them.
    log_likelihood_, aic_, bic_ : float
        As in SAS and R's mmrm, BIC counts the subjects.
    n_parameters_ : int
        Those of Σ, and under ``"ml"`` the coefficients too.
    n_subjects_, n_samples_, n_iter_, n_features_in_ : int
        Subjects and rows with an observed target, steps of the search, and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from statsmodels.datasets import grunfeld
    >>> from skmv import MMRMRegressor
    >>> firms = grunfeld.load_pandas().data
    >>> model = MMRMRegressor(
    ...     formula="value + capital",
    ...     subject_column="firm",
    ...     occasion_column="year",
    ...     covariance="ar1",
    ... )
    >>> float(model.fit(firms, firms["invest"]).correlation_[0, 1].round(2))
    0.92
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        subject_column: str | int | None = None,
        occasion_column: str | int | None = None,
        covariance: str = "unstructured",
        method: str = "reml",
        df_method: str = "satterthwaite",
        fit_intercept: bool = True,
        handle_unknown: str = "error",
    ) -> None:
        self.formula = formula
        self.subject_column = subject_column
        self.occasion_column = occasion_column
        self.covariance = covariance
        self.method = method
        self.df_method = df_method
        self.fit_intercept = fit_intercept
        self.handle_unknown = handle_unknown

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def fit(self, X: Data, y: Data) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors, the subject and the occasion. The order of the rows does not matter.
        y : array-like of shape (n,)
            The response. NaN, like an absent row, is a missed visit.

        Returns
        -------
        self
        """
        settings = MMRMSettings.of(self)
        data = read_training(self, X, y, usable=observed_visits, flatten=True)
        return keep_fit(self, fit_mmrm(data, settings))

    def wald_test(self, restrictions: Restrictions | str) -> TestResult:
        """Test linear restrictions on the coefficients under ``df_method``.

        Parameters
        ----------
        restrictions : list of (dict, float), or str
            Pairs of weights, keyed by ``(target, coefficient)``, and the value of the weighted
            sum. A term's name tests that its coefficients, as the fit codes them, are 0.

        Returns
        -------
        TestResult
            On the F scale.
        """
        fit = fit_of(self)
        weights, values = read_wald_hypothesis(restrictions, fit.schema, fit.least_squares)
        coefficients = fit.coefficients()
        result = coefficients.test_of(weights, weights @ coefficients.estimate - values)
        if np.isnan(result.statistic):
            raise ValueError(
                f"The subjects are too few to test these {len(weights)} restrictions at once. Test "
                "fewer, or use a simpler covariance."
            )
        return result

    def anova(self, ss_type: int = 3) -> pd.DataFrame:
        """Test each term under ``df_method``.

        Parameters
        ----------
        ss_type : {1, 2, 3}, default=3
            Test each term after the earlier ones (1), after all that do not contain it (2), or
            after all others under sum contrasts (3).

        Returns
        -------
        DataFrame
            Index ``(target, term)``; columns ``df, den_df, f_value, p_value``.
        """
        return fit_of(self).anova(ss_type)

    def predict_conditional(self, X: Data, y: Data) -> Floats:
        """Predict each subject's missed visits from X and from the visits seen.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            A row for each visit, seen or missed. The subjects need not be those of ``fit``.
        y : array-like of shape (n,)
            The response, with NaN where it is not known.

        Returns
        -------
        ndarray of shape (n,)
            ``y`` with each NaN replaced by its conditional expectation under ``covariance_``.
        """
        rows, data = counted_rows(self, X, y)
        return fit_of(self).conditional_means(rows, target_values(data.y, single_gaps=True)[:, 0])
