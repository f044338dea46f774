"""A regression that imputes, fits and pools."""

from typing import Any, Self

import pandas as pd
from sklearn.base import is_classifier
from sklearn.utils import Tags

from skmv._arguments import as_generator, check_choice, check_count
from skmv._base._estimator import Estimator, fit_of, keep_fit
from skmv._base._regressor import CoefficientMethods, RegressorMethods
from skmv._messages import warning_once
from skmv._parallel import count_threads
from skmv._typing import Data, Seed
from skmv.imputation._fit import ImputationSettings, ImputedFit, fit_imputed
from skmv.imputation._joint import read_joint
from skmv.linear import MultivariateLinearRegression
from skmv.normal import BayesianMVNImputer


class MultipleImputationRegressor(CoefficientMethods, RegressorMethods, Estimator[ImputedFit]):
    """Regression on data with gaps, with standard errors that allow for them.

    It imputes X and y together several times, fits a clone of the estimator to each
    completion, and pools the fits by Rubin's rules. Every column of X informs the
    imputations, also one that the estimator's formula does not use. ``MMRMRegressor`` and a
    ``HierarchicalRegressor`` with groups are fitted to the observed y alone, since their own
    likelihoods allow for its gaps.

    Parameters
    ----------
    estimator : estimator, optional
        Anything with ``coef_table`` and ``coef_covariance``. By default
        ``MultivariateLinearRegression()``.
    imputer : BayesianMVNImputer, optional
        It sees the columns of X, then those of y. By default ``BayesianMVNImputer()``, with the
        estimator's outermost group, subject or cluster as its ``group_column``.
    n_imputations : int, default=20
        Number of completions. Use at least 100 times the largest ``fmi``.
    compatible : "auto" or bool, default="auto"
        Whether the imputations follow the estimator's own model, with its factors, interactions,
        powers and varying slopes. ``"auto"`` does so wherever the imputer's additive model lacks
        one of those. False always takes the imputer's, which pulls such terms towards zero.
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
    >>> X = X[["bmi", "bp"]].assign(bmi=X["bmi"].mask(X.index % 4 == 0))
    >>> model = MultipleImputationRegressor(random_state=0).fit(X, y)
    >>> (model.term_tests()["p_value"] < 0.001).tolist()
    [True, True]
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        imputer: BayesianMVNImputer | None = None,
        n_imputations: int = 20,
        compatible: bool | str = "auto",
        random_state: Seed = None,
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.imputer = imputer
        self.n_imputations = n_imputations
        self.compatible = compatible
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
        count = check_count("n_imputations", self.n_imputations, 2)
        check_choice("compatible", self.compatible, ("auto", True, False))
        compatible = self.compatible if self.compatible == "auto" else bool(self.compatible)
        rng = as_generator(self.random_state)
        settings = ImputationSettings(*self._parts(), count, compatible, count_threads(self.n_jobs))
        with warning_once():
            return keep_fit(self, fit_imputed(read_joint(X, y), settings, rng))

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
        are_ours = isinstance(estimator, Estimator) and isinstance(imputer, BayesianMVNImputer)
        if self.compatible and self.compatible != "auto" and not are_ours:
            raise ValueError(
                "compatible=True needs one of skmv's regressors, whose model it can read, and a "
                "BayesianMVNImputer. For other models use compatible='auto'."
            )
        return estimator, self.imputer

    @property
    def aliased_(self) -> list[str]:
        """The design columns that some fit dropped, if the estimator is one that drops any."""
        return fit_of(self).aliased

    def term_tests(self) -> pd.DataFrame:
        """Test each term on all targets at once, by the pooled D1 statistic.

        As in a Type 2 analysis, a term is tested after all that do not contain it.

        Returns
        -------
        DataFrame
            Index ``term``; columns ``statistic`` (on the F scale), ``df, den_df, p_value``.
        """
        return fit_of(self).term_tests()
