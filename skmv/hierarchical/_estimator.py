"""The hierarchical linear model."""

import itertools
from typing import Self

import pandas as pd
from sklearn.utils import Tags

from skmv._base._estimator import Estimator, fit_of, keep_fit
from skmv._base._regressor import CoefficientMethods, RegressorMethods
from skmv._base._unweighted import JointMethods
from skmv._inputs._priors import check_kind
from skmv._inputs._training import read_training
from skmv._mcmc._chains import Chains
from skmv._mcmc._posterior import draws_table
from skmv._report._tables import labelled_index
from skmv._typing import Data, Seed
from skmv.hierarchical._fit import HierarchicalFit, draw_hierarchical, one_target
from skmv.hierarchical._scaling import UserPriors
from skmv.priors import (
    LKJ,
    HalfCauchy,
    HalfNormal,
    InverseGamma,
    InverseWishart,
    LogNormal,
    MultivariateNormal,
    Normal,
)


class HierarchicalRegressor(
    CoefficientMethods, JointMethods, RegressorMethods, Estimator[HierarchicalFit]
):
    """Regression whose intercept and slopes vary by group, and are partly pooled.

    In group g, y = X β + Z b_g + e. The effects b_g are normal with a covariance that is
    estimated. The group is a column of X, so that cross-validation passes it to ``predict``.

    Parameters
    ----------
    formula : str, optional
        A right-hand side as in lme4, such as ``"Days + (Days | Subject)"``, with one
        grouping term.
    group_column : str or int, optional
        The other way to name the group. Without a formula, every other column is a fixed
        effect.
    random_slopes : list, optional
        With ``group_column``, the columns whose slopes vary, besides the intercept.
    fit_intercept : bool, default=True
        Whether there is a fixed intercept.
    coef_prior : Normal or MultivariateNormal, optional
        By default each coefficient of the whitened design has a standard deviation of 2.5
        times the target's, or that of the fitted X β if it is larger.
    covariance_prior : LKJ or InverseWishart, optional
        For the group effects. By default ``LKJ(1)`` with half-normal standard deviations,
        for the effects at the mean of the slopes' columns.
    sigma_prior : HalfCauchy, HalfNormal, LogNormal or InverseGamma, optional
        For the residual standard deviation. By default half-Cauchy, scaled to the target.
    handle_unknown : {"error", "warn"}, default="error"
        Whether a factor level unseen in ``fit`` raises, or is treated as the most
        frequent level under a warning. A new group is never an error.
    n_draws, n_warmup : int or "auto", default="auto"
        Draws that each chain keeps and discards: 1000 and 250, or fewer for large models.
    n_chains : int, default=4
        Number of chains.
    random_state : int, RandomState or Generator, optional
        The same value gives the same draws, whatever ``n_jobs`` is.
    n_jobs : int, optional
        Threads that run the chains; -1 for all cores.
    verbose : bool, default=False
        Whether to show a progress bar.

    Attributes
    ----------
    posterior_ : Posterior
        Draws of the parameters below.
    coef_ : ndarray of shape (k,)
        The fixed effects.
    intercept_, sigma_ : float
        The fixed intercept, and the residual standard deviation.
    groups_ : ndarray of shape (m,)
        The groups' labels.
    random_names_ : list of str
        The r coefficients that vary.
    group_effects_ : ndarray of shape (m, r)
        Each group's deviations from the fixed effects.
    group_sd_ : ndarray of shape (r,)
        The standard deviations of the effects in the population of groups.
    group_correlation_, group_covariance_ : ndarray of shape (r, r)
        Their correlations and covariances.
    design_names_, target_names_ : list of str
        Names of the k design columns and of the target.
    n_samples_, n_features_in_ : int
        Rows and columns of X.
    feature_names_in_ : ndarray of str
        The columns' names, if X was a frame.

    Examples
    --------
    >>> from statsmodels.datasets import grunfeld
    >>> from skmv import HierarchicalRegressor
    >>> firms = grunfeld.load_pandas().data
    >>> model = HierarchicalRegressor(formula="value + capital + (1 | firm)", random_state=0)
    >>> model.fit(firms, firms["invest"]).group_effects_.shape
    (11, 1)
    """

    def __init__(
        self,
        *,
        formula: str | None = None,
        group_column: str | int | None = None,
        random_slopes: list[str] | list[int] | None = None,
        fit_intercept: bool = True,
        coef_prior: Normal | MultivariateNormal | None = None,
        covariance_prior: LKJ | InverseWishart | None = None,
        sigma_prior: HalfCauchy | HalfNormal | LogNormal | InverseGamma | None = None,
        handle_unknown: str = "error",
        n_draws: int | str = "auto",
        n_warmup: int | str = "auto",
        n_chains: int = 4,
        random_state: Seed = None,
        n_jobs: int | None = None,
        verbose: bool = False,
    ) -> None:
        self.formula = formula
        self.group_column = group_column
        self.random_slopes = random_slopes
        self.fit_intercept = fit_intercept
        self.coef_prior = coef_prior
        self.covariance_prior = covariance_prior
        self.sigma_prior = sigma_prior
        self.handle_unknown = handle_unknown
        self.n_draws, self.n_warmup, self.n_chains = n_draws, n_warmup, n_chains
        self.random_state, self.n_jobs, self.verbose = random_state, n_jobs, verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def fit(self, X: Data, y: Data) -> Self:
        """Draw from the posterior.

        Parameters
        ----------
        X : array-like, sparse matrix or frame of shape (n, n_features)
            The predictors and the group.
        y : array-like of shape (n,)
            The target.

        Returns
        -------
        self
        """
        check_kind("coef_prior", self.coef_prior, (Normal, MultivariateNormal))
        check_kind("covariance_prior", self.covariance_prior, (LKJ, InverseWishart))
        check_kind(
            "sigma_prior", self.sigma_prior, (HalfCauchy, HalfNormal, LogNormal, InverseGamma)
        )
        priors = UserPriors(self.coef_prior, self.covariance_prior, self.sigma_prior)
        data = read_training(self, X, y, usable=one_target, flatten=True)
        return keep_fit(self, draw_hierarchical(data, priors, Chains.of(self)))

    def group_table(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return each group's deviations from the fixed effects, with central intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The posterior probability in each interval.

        Returns
        -------
        DataFrame
            Index ``(group, coefficient)``; columns ``estimate, std_error, lower, upper``.
        """
        fit = fit_of(self)
        if fit.grouping.column is None:
            raise ValueError("The model has no groups. Name them in formula or in group_column.")
        flat = (block.reshape(1, len(block), -1) for block in fit.effects.blocks())
        tables = [draws_table(d, pd.RangeIndex(d.shape[2]), confidence_level, ()) for d in flat]
        labels = list(
            itertools.product(fit.grouping.levels.labels, fit.grouping.design.coefficient_names)
        )
        return pd.concat(tables).set_axis(labelled_index(labels, ["group", "coefficient"]))
